"""The factories turn a configuration into objects. Each word of a configuration is one line in a table here."""
