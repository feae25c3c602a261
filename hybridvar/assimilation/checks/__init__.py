"""This package holds the checks of the reports. Each is one step of a list, and `base.py` says what a step does."""
