"""This package holds the observations of an analysis, their operator H and their checks."""

from hybridvar.observations.batch import Observations, Status
from hybridvar.observations.interpolating import interpolation
from hybridvar.observations.observables import Observables
from hybridvar.observations.observer import Observer, observer
from hybridvar.observations.operator import Operator
