"""One analysis, from arrays to arrays: departures, checks, the solve and the new members."""
