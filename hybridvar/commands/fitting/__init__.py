"""From a tuning configuration to the best values."""
