"""This package models microwave sounders in clear sky: the absorption, the transfer, the sea, and the operator."""
