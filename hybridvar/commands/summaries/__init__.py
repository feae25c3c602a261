"""Sum up each kind of result in figures and warnings."""
