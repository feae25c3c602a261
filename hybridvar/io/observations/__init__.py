"""This package takes reports in any format from a file to the arrays that an analysis needs."""
