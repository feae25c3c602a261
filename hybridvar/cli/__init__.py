"""The command line. Heavy imports wait until a command runs, so that `--help` answers at once."""

from hybridvar.cli.commands import app


def main() -> None:
    app(prog_name="hybridvar")
