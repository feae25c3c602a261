"""Each command has one file here, which reads the inputs, builds the objects, calls them and writes the results."""
