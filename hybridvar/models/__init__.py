"""This package holds the forecast models."""

from hybridvar.models.advection import Advection
from hybridvar.models.atmosphere import GlobalAtmosphere
from hybridvar.models.base import Model, Nest, forecast, settled
from hybridvar.models.kuramoto_sivashinsky import KuramotoSivashinsky
from hybridvar.models.lorenz63 import Lorenz63
from hybridvar.models.lorenz96 import Lorenz96, Lorenz96TwoScale
from hybridvar.models.regional import Regional
from hybridvar.models.shallow_water import LimitedArea, ShallowWater

# Each class holds a model's parameters, and its method `build` makes the model.
BUILT_IN = {
    "advection": Advection,
    "lorenz63": Lorenz63,
    "lorenz96": Lorenz96,
    "lorenz96_two_scale": Lorenz96TwoScale,
    "kuramoto_sivashinsky": KuramotoSivashinsky,
    "shallow_water": ShallowWater,
    "limited_area": LimitedArea,
    "atmosphere": GlobalAtmosphere,
    "regional": Regional,
}
