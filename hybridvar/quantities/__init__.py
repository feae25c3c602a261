"""This package holds the one table of physical quantities, and identifies fields and reports against it.

A new quantity is one row in `air.py`, `remote.py`, `sea.py` or `ground.py`.
A new name or unit for one is a word in its row.
"""

from hybridvar.quantities.air import (
    AIR_PRESSURE,
    CLOUD,
    DEW_POINT,
    DIRECTION,
    GEOPOTENTIAL,
    GUST,
    HEIGHT,
    HUMIDITIES,
    MIXING_RATIO,
    POTENTIAL,
    RELATIVE,
    SEA_LEVEL,
    SPECIFIC,
    SPEED,
    SURFACE_PRESSURE,
    TEMPERATURE,
    VAPOUR_PRESSURE,
    VIRTUAL,
    VISIBILITY,
    U,
    V,
)
from hybridvar.quantities.ground import OROGRAPHY, PRECIPITATION, SNOW_DEPTH, SOIL_TEMPERATURE
from hybridvar.quantities.identity import Identity, Stated, identify
from hybridvar.quantities.remote import (
    BENDING_ANGLE,
    BRIGHTNESS_TEMPERATURE,
    RADIAL_WIND,
    REFLECTIVITY,
    REFRACTIVITY,
    ZENITH_DELAY,
)
from hybridvar.quantities.row import Errors, Medium, Quantity, WithHeight
from hybridvar.quantities.table import (
    SI,
    TABLE,
    coded,
    is_same,
    medium_of,
    named,
    names_the_screen,
    quantity,
    with_standard_name,
)
