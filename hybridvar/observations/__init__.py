"""Observations, their operator and their checks."""

from hybridvar.observations.batch import Observations, Status
from hybridvar.observations.operator import Operator, interpolation
from hybridvar.observations.quality import QualityControl, screen

__all__ = ["Observations", "Operator", "QualityControl", "Status", "interpolation", "screen"]
