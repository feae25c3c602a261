"""This package reads the files of weather radars, and averages their gates into super-observations."""

from hybridvar.io.observations.formats.radar.cfradial import is_cfradial, read_cfradial
from hybridvar.io.observations.formats.radar.odim import is_odim, read_odim
from hybridvar.io.observations.formats.radar.superobs import Superobbing
