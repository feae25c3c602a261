from hybridvar.cli import main

main()
