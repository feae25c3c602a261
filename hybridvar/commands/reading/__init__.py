"""Read a command's configuration, fields and reports, into memory or for streaming."""
