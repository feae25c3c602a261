"""Objectives in observation space, their minimisation, and the ranking of a sweep."""
