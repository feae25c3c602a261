"""This package computes scores and statistics, and runs the self-tests."""
