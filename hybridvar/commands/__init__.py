"""One file for each command: read the inputs, build the objects, call them, and write the results."""
