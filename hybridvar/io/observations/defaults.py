"""Supply the errors of reports for which none is given.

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
# Standard deviations in SI units, by quantity and by platform, and aloft at each of `LEVELS`.
# The first platform of each quantity stands for all that are not listed.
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
_BORROWS_FROM = {  # for a quantity that is not listed, the one whose errors it takes
    V: U,
    SPEED: U,
    VIRTUAL: TEMPERATURE,
    SEA_LEVEL: PRESSURE,
    GEOPOTENTIAL: HEIGHT,
    SPECIFIC: RELATIVE,
    MIXING_RATIO: RELATIVE,
}
_PLATFORMS = {  # by a word in the type, or by NCEP's number for it
    "aircraft": r"air(craft|ep)|amdar|acars|mode.?s|^[12]3\d$",
    "satellite": r"amv|satob|satwi?nd|^sat_|^2[45]\d$",
    "sea": r"ship|buoy|dribu|marine|^[12]8[02]$",
}
_USUAL_SURFACE_PRESSURE = 1e5  # Pa, for a report whose pressure is not known
_COLDEST_AIR = 100  # K: a background temperature is believed only above this
# These three are of the standard atmosphere.
_SEA_LEVEL_TEMPERATURE = 288.15  # K
_SEA_LEVEL_PRESSURE = 101325  # Pa
_TROPOPAUSE_TEMPERATURE = 216.65  # K


def has_default(quantity: str | None) -> bool:
    """Tell whether reports of a quantity have a default error, aloft or at the surface."""
    return quantity in (*ALOFT, *SURFACE, *_BORROWS_FROM)


def _platform(report_type: str) -> str:
    """Return 'aircraft', 'satellite' or 'sea' if a type of report is of such a platform, and else ''."""
    for platform, pattern in _PLATFORMS.items():
        if re.search(pattern, report_type, re.IGNORECASE):
            return platform
    return ""


def _saturation_humidity(atmosphere: Atmosphere, place: Array, aloft: bool) -> Array:
    """Return the specific humidity at saturation in the background, or else in the standard atmosphere.

    `place` has the y, x and pressure of each report. One that is not `aloft` is at the model's surface pressure.
    """
    y, x, pressure = place.T
    if not aloft:
        pressure = atmosphere.surface_pressure(y, x)
    pressure = np.where(pressure > 0, pressure, _USUAL_SURFACE_PRESSURE)
    background = atmosphere.temperature(y, x, pressure) if aloft else atmosphere.ground_temperature(y, x, pressure)
    standard = air.temperature_below(_SEA_LEVEL_TEMPERATURE, _SEA_LEVEL_PRESSURE, pressure)
    standard = np.maximum(standard, _TROPOPAUSE_TEMPERATURE)
    temperature = np.where(background > _COLDEST_AIR, background, standard)
    vapour = np.minimum(air.saturation(temperature), pressure / 10)  # high up it could exceed the air's own pressure
    return air.specific_humidity(vapour, pressure)


def default_errors(
    quantity: str | None,
    units: str,
    aloft: bool,
    types: Sequence[str],
    codes: Array,
    atmosphere: Atmosphere,
    place: Array,
) -> Array | None:
    """Return the default errors of reports of one quantity, in `units`, or None if there is no default for them.

    `codes` has the index of each report's type in `types`, and `place` has its y, x and pressure. Errors aloft are
    linear in ln p between the listed levels. A specific humidity or a mixing ratio takes the error of the relative
    humidity, times the humidity at saturation.
    """
    if quantity is None or not (units or quantity == SPECIFIC):
        return None
    listed_quantity = _BORROWS_FROM.get(quantity, quantity)
    by_platform: Any = (ALOFT if aloft else SURFACE).get(listed_quantity)
    if by_platform is None:
        return None
    try:
        if listed_quantity == HEIGHT:
            scale = GRAVITY / geopotential_scale(units)
        else:
            scale, _ = conversion(SI[quantity], units or "1")
    except InputError:
        return None

    for_other_platforms = next(iter(by_platform.values()))
    log_height = -np.log(np.fmax(place[:, 2], 1) / 100)  # −ln(p / hPa), which rises as `np.interp` needs
    error = np.zeros(len(codes))
    for code in np.unique(codes):
        listed = by_platform.get(_platform(types[code]), for_other_platforms)
        rows = codes == code
        error[rows] = np.interp(log_height[rows], -np.log(LEVELS), np.asarray(listed)) if aloft else listed
    if quantity in (SPECIFIC, MIXING_RATIO):
        return scale * error * _saturation_humidity(atmosphere, place, aloft)
    return scale * error
