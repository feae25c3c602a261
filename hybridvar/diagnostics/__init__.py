"""Statistics and self-tests."""
