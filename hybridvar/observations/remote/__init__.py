"""This package holds the operators of remote sensing, and the column of air that they share."""
