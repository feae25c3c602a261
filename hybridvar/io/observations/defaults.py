"""The errors of reports for which none is given.

Those of temperature, wind, pressure and relative humidity are NCEP's, as DART's `ncep_obs_err_mod.f90` lists them.
The others are worked out from those, as the manual says.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.observations import air
from hybridvar.quantities import (
    DEW_POINT,
    GEOPOTENTIAL,
    HEIGHT,
    MIXING_RATIO,
    PRESSURE,
    RELATIVE,
    SEA_LEVEL,
    SI,
    SPECIFIC,
    SPEED,
    TEMPERATURE,
    VIRTUAL,
    U,
    V,
)
from hybridvar.units import GRAVITY, conversion, geopotential_scale

LEVELS = 1000, 850, 700, 500, 400, 300, 250, 200, 150, 100, 50, 30, 10  # hPa
# In SI units. The first kind of each stands for all that are not listed.
ALOFT: dict[str, dict[str, Sequence[float]]] = {
    TEMPERATURE: {
        "sonde": (1.2, 0.8, 0.8, 0.8, 0.8, 0.9, 1.2, 1.2, 1.0, 0.8, 0.9, 1.0, 1.5),
        "aircraft": (1.5, 1.1, *[1.0] * 11),
    },
    U: {
        "sonde": (1.4, 1.5, 1.6, 2.1, 2.6, 3.0, 3.2, 2.7, 2.4, 2.1, 2.1, 2.1, 2.1),
        "aircraft": [2.5] * 13,
        "satellite": (1.8, 1.8, 1.9, 2.1, 4.0, 4.6, *[5.0] * 7),
    },
    RELATIVE: {"sonde": [0.2] * 13},
    DEW_POINT: {"sonde": [4.0] * 13},
    HEIGHT: {"sonde": (16, 16, 18, 23, 27, 32, 36, 41, 47, 56, 72, 84, 109)},
}
SURFACE: dict[str, dict[str, float]] = {
    TEMPERATURE: {"land": 2.5},
    U: {"land": 3.5, "sea": 2.5},
    RELATIVE: {"land": 0.2},
    DEW_POINT: {"land": 4.0},
    PRESSURE: {"land": 100, "sea": 160},
}
_LIKE = {V: U, SPEED: U, VIRTUAL: TEMPERATURE, SEA_LEVEL: PRESSURE, GEOPOTENTIAL: HEIGHT}
_LIKE |= dict.fromkeys([SPECIFIC, MIXING_RATIO], RELATIVE)
_KINDS = {  # by a word in the type, or by NCEP's number for it
    "aircraft": r"air(craft|ep)|amdar|acars|mode.?s|^[12]3\d$",
    "satellite": r"amv|satob|satwi?nd|^sat_|^2[45]\d$",
    "sea": r"ship|buoy|dribu|marine|^[12]8[02]$",
}


def has_default(quantity: str | None) -> bool:
    return quantity in (*ALOFT, *SURFACE, *_LIKE)


def _kind(name: str) -> str:
    return next((kind for kind, words in _KINDS.items() if re.search(words, name, re.IGNORECASE)), "")


def _saturated(atmosphere: Atmosphere, place: Array, aloft: bool) -> Array:
    """q at saturation in the background, or else in the standard atmosphere."""
    y, x, pressure = place.T
    pressure = pressure if aloft else atmosphere.surface_pressure(y, x)
    pressure = np.where(pressure > 0, pressure, 1e5)
    warmth = atmosphere.temperature(y, x, pressure) if aloft else atmosphere.ground_temperature(y, x, pressure)
    warmth = np.where(warmth > 100, warmth, np.maximum(air.temperature_below(288.15, 101325, pressure), 216.65))
    return air.specific_humidity(np.minimum(air.saturation(warmth), pressure / 10), pressure)


def default_errors(
    quantity: str | None,
    units: str,
    aloft: bool,
    types: Sequence[str],
    codes: Array,
    atmosphere: Atmosphere,
    place: Array,
) -> Array | None:
    """In these units, of rows whose `codes` index `types`; None if there is no default for them."""
    listed: Any = (ALOFT if aloft else SURFACE).get(like := _LIKE.get(quantity or "", quantity or ""))
    if listed is None or quantity is None or not (units or quantity == SPECIFIC):
        return None
    try:
        scale = GRAVITY / geopotential_scale(units) if like == HEIGHT else conversion(SI[quantity], units or "1")[0]
    except InputError:
        return None
    error, height = np.zeros(len(codes)), -np.log(np.fmax(place[:, 2], 1) / 100)
    for code in np.unique(codes):
        own, rows = listed.get(_kind(types[code]), next(iter(listed.values()))), codes == code
        error[rows] = np.interp(height[rows], -np.log(LEVELS), np.asarray(own)) if aloft else own
    return scale * error * (_saturated(atmosphere, place, aloft) if quantity in (SPECIFIC, MIXING_RATIO) else 1)
