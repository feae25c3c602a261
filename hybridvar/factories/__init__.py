"""From a configuration to objects. Each word of a configuration is one line in a table here."""
