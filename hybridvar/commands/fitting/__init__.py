"""Find the best values that a tuning configuration, or `auto`, asks for."""
