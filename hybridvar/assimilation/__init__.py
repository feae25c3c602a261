"""This package makes one analysis from arrays: the departures, their checks, the solve and the new members."""
