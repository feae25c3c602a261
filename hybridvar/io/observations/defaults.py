"""Supply the errors of reports for which none is given, from the table of quantities."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry.vertical import DEPTH, Coordinate
from hybridvar.io.fields.atmosphere import COLDEST_AIR, Atmosphere
from hybridvar.observations import air
from hybridvar.quantities import SPECIFIC, TABLE
from hybridvar.quantities.row import ERROR_DEPTHS, ERROR_LEVELS
from hybridvar.units import SEA_LEVEL_PRESSURE

_PLATFORMS = {  # by a word in the type, or by NCEP's number for it
    "aircraft": r"air(craft|ep)|amdar|acars|mode.?s|^[12]3\d$",
    "satellite": r"amv|satob|satwi?nd|^sat_|^2[45]\d$",
    "sea": r"ship|buoy|dribu|marine|^[12]8[02]$",
}
_USUAL_SURFACE_PRESSURE = 1e5  # Pa, for a report whose pressure is not known
# These three are of the standard atmosphere.
_SEA_LEVEL_TEMPERATURE = 288.15  # K
_TROPOPAUSE_TEMPERATURE = 216.65  # K


def has_default(quantity: str | None) -> bool:
    """Tell whether reports of a quantity have a default error, at any level. A remote one's may be its operator's."""
    return quantity in TABLE and (TABLE[quantity].errors is not None or TABLE[quantity].is_remote)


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
    standard = air.temperature_below(_SEA_LEVEL_TEMPERATURE, SEA_LEVEL_PRESSURE, pressure)
    standard = np.maximum(standard, _TROPOPAUSE_TEMPERATURE)
    temperature = np.where(background > COLDEST_AIR, background, standard)
    vapour = np.minimum(air.saturation(temperature), pressure / 10)  # high up it could exceed the air's own pressure
    return air.specific_humidity(vapour, pressure)


def errors_at_depth(quantity: str | None, units: str, labels: Array) -> Array | None:
    """Return a quantity's default errors in `units` at the depths with these labels, or None if it has none."""
    row = TABLE.get(quantity or "")
    if row is None or row.errors is None or not row.errors.at_depth or not row.is_measured_in(units):
        return None
    scale, _ = row.conversion(row.units, units)
    return scale * np.interp(DEPTH.value(np.fmax(labels, 1)), ERROR_DEPTHS, row.errors.at_depth)


def default_errors(
    quantity: str | None,
    units: str,
    coordinate: Coordinate | None,
    types: Sequence[str],
    codes: Array,
    atmosphere: Atmosphere,
    place: Array,
) -> Array | None:
    """Return the default errors of reports of one quantity, in `units`, or None if there is no default for them.

    `coordinate` is that of their variable's levels, or None if it has none. `codes` has the index of each report's
    type in `types`, and `place` has its y, x and pressure. Errors aloft are linear in ln p between the listed levels,
    and those in the sea are linear in depth.
    """
    row = TABLE.get(quantity or "")
    if quantity == SPECIFIC:
        units = units or "1"
    if row is None or row.errors is None or not row.is_measured_in(units):
        return None
    scale, _ = row.conversion(row.units, units)
    if coordinate == DEPTH:
        return errors_at_depth(quantity, units, place[:, 2])
    aloft = coordinate is not None
    by_platform: Any = row.errors.aloft if aloft else row.errors.surface
    if not by_platform:
        return None

    for_other_platforms = next(iter(by_platform.values()))
    log_height = -np.log(np.fmax(place[:, 2], 1) / 100)  # −ln(p / hPa), which rises as `np.interp` needs
    error = np.zeros(len(codes))
    for code in np.unique(codes):
        listed = by_platform.get(_platform(types[code]), for_other_platforms)
        rows = codes == code
        error[rows] = np.interp(log_height[rows], -np.log(ERROR_LEVELS), np.asarray(listed)) if aloft else listed
    if row.errors.times_saturation:
        return scale * error * _saturation_humidity(atmosphere, place, aloft)
    return scale * error
