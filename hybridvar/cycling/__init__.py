"""Forecasts and analyses in turn: the loop, the twin experiment and its scores."""
