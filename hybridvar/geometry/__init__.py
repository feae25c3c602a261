"""This package describes grids, levels, spectral transforms and the position of a point."""

from hybridvar.geometry.axis import Axis
from hybridvar.geometry.calculus import Calculus
from hybridvar.geometry.correlation import HALF_WIDTH, Correlation, Shape
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, Locator, rotate
from hybridvar.geometry.fitting import grid_through
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.latlon import latitude_longitude
from hybridvar.geometry.mesh import Mesh, mesh
from hybridvar.geometry.plane import Plane, plane, ring
from hybridvar.geometry.regridding import Regridding
from hybridvar.geometry.similarity import Similarity, Taper
from hybridvar.geometry.space import Coarse, Feature, Points, Space, Variable, Wind
from hybridvar.geometry.spectral import Basis, SpectralRoot
from hybridvar.geometry.vertical import REFERENCE_PRESSURE
