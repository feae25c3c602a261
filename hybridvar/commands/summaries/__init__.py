"""The figures and warnings that sum up each kind of result."""
