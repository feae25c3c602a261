"""This package holds the limited-area atmosphere: its domain, its dynamics, its physics and its nesting."""

from hybridvar.models.regional.model import Regional

__all__ = ["Regional"]
