"""Fit parameters to innovations by objectives in observation space, and rank the points of a sweep."""
