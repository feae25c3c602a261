"""Work out where a GRIB message's level or layer is, and what its parameter means there.

The key `level` of ecCodes will not do alone. It drops the fraction of a hPa, gives the top of a layer, and counts the
soil in cm in GRIB 1 and in m in GRIB 2.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from hybridvar.observations.soil import ECMWF_SOIL_EDGES
from hybridvar.quantities import SEA_LEVEL, SOIL_TEMPERATURE, SURFACE_PRESSURE

# The keys that `surface_of` takes, as floats. A message lacks those of the other edition.
SURFACE_KEYS = (
    "edition",
    "centre",
    "level",
    "topLevel",
    "bottomLevel",
    "scaleFactorOfFirstFixedSurface",
    "scaledValueOfFirstFixedSurface",
    "scaleFactorOfSecondFixedSurface",
    "scaledValueOfSecondFixedSurface",
)
ECMWF = 98  # its number as a centre
PRESSURE_LEVELS = "isobaricInhPa"
PRESSURE_LAYERS = "isobaricLayer"

_NUMBERED_SOIL_LAYERS = "soilLayer"
# The size in SI of the unit in which GRIB 1 counts each type of level that needs placing. GRIB 2 counts in SI.
_UNIT_IN_GRIB_1 = {"depthBelowLand": 0.01, "depthBelowLandLayer": 0.01, PRESSURE_LAYERS: 1000.0}
_PRESSURE_AT_ZERO = {
    "surface": SURFACE_PRESSURE,
    "heightAboveGround": SURFACE_PRESSURE,
    "meanSea": SEA_LEVEL,
    "heightAboveSea": SEA_LEVEL,
}
_DIGITS = 10  # to which a level is rounded, so that 7 cm is 0.07 m and no hair less


@dataclass(frozen=True)
class GribSurface:
    """A GribSurface is the level or the layer of one message."""

    type: str  # GRIB's typeOfLevel, with isobaricInhPa for all levels of pressure
    level: float  # in the units of its type. For a layer it is the top.
    middle: float | None = None  # in m or Pa, for the soil and for layers of pressure, if the message gives it


def _fixed_surface(keys: Mapping[str, float], which: str) -> float | None:
    """Return the value in SI of a message's 'First' or 'Second' fixed surface, or None if GRIB 2 does not give it."""
    value = keys.get(f"scaledValueOf{which}FixedSurface")
    if value is None:
        return None
    return round(value / 10 ** keys.get(f"scaleFactorOf{which}FixedSurface", 0), _DIGITS)


def _middle(level_type: str, keys: Mapping[str, float]) -> float | None:
    """Return the depth in m or the pressure in Pa of a level in the soil or of a layer's middle, if it is known."""
    if level_type == _NUMBERED_SOIL_LAYERS and keys.get("centre") == ECMWF:
        middles = [round((top + bottom) / 2, _DIGITS) for top, bottom in pairwise(ECMWF_SOIL_EDGES)]
        return dict(enumerate(middles, start=1)).get(int(keys.get("level", 0)))
    if level_type not in _UNIT_IN_GRIB_1:
        return None
    if keys["edition"] == 1:
        unit = _UNIT_IN_GRIB_1[level_type]
        edges = [keys[key] * unit if key in keys else None for key in ("topLevel", "bottomLevel")]
    else:
        edges = [_fixed_surface(keys, "First"), _fixed_surface(keys, "Second")]
    top = edges[0]
    bottom = edges[1] if level_type.endswith("Layer") else top
    if top is None or bottom is None:
        return None
    return round((top + bottom) / 2, _DIGITS)


def surface_of(level_type: str, keys: Mapping[str, float]) -> GribSurface:
    """Return the level or the layer of a message, from its typeOfLevel and those `SURFACE_KEYS` that have a value."""
    level = keys.get("level", 0.0)
    if not level_type.startswith("isobaricIn"):
        return GribSurface(level_type, level, _middle(level_type, keys))
    pascals = _fixed_surface(keys, "First")
    if pascals is None:
        pascals = level * 100 if level_type == PRESSURE_LEVELS else level
    return GribSurface(PRESSURE_LEVELS, pascals / 100)


def standard_name_at(short_name: str, level_type: str, levels: list[float]) -> str | None:
    """Return the CF standard name of a general parameter whose meaning is set by its level, and else None.

    GRIB has one code for every pressure and one for every temperature. ecCodes takes ECMWF's top layer of the soil for
    the surface, which it is not.
    """
    if short_name == "stl1":
        return "unknown"
    if short_name == "pres" and levels == [0]:
        return _PRESSURE_AT_ZERO.get(level_type)
    if short_name == "t" and level_type.startswith(("depthBelowLand", _NUMBERED_SOIL_LAYERS)):
        return SOIL_TEMPERATURE
    if short_name == "t" and level_type.startswith("depthBelowSea"):
        return "sea_water_temperature"
    return None
