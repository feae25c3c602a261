"""This package reads files through xarray into arrays, and writes arrays back."""
