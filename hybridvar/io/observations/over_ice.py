"""Bring reports of relative humidity, which are over water, to the definition of a field that is over ice."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import Names
from hybridvar.observations import Observations, air
from hybridvar.quantities import RELATIVE


def _temperature(atmosphere: Atmosphere, reports: Observations, aloft: bool) -> Array:
    """Return the background's temperature at reports that are all aloft or all at the surface, or NaN if unknown."""
    if aloft:
        return atmosphere.temperature(reports.y, reports.x, reports.pressure)
    return atmosphere.ground_temperature(reports.y, reports.x, atmosphere.surface_pressure(reports.y, reports.x))


def as_over_ice(table: pd.DataFrame, names: Names, atmosphere: Atmosphere, reports: Observations) -> Observations:
    """Return the reports with each value and error in the terms of its variable, at the background's temperature.

    A report that has the variable's own name, such as r, is taken to have its definition already.
    """
    factor = np.ones(len(reports))
    for index, variable in enumerate(names.space.variables):
        if variable.ice is None:
            continue
        is_over_water = (table["variable"] != variable.name).to_numpy() | (variable.name == RELATIVE)
        is_placed = np.isfinite(reports.y + reports.x) & ((reports.pressure > 0) | (not variable.pressure))
        rows = np.flatnonzero((reports.variable == index) & is_over_water & is_placed)
        if not len(rows):
            continue
        temperature = _temperature(atmosphere, reports[rows], aloft=bool(variable.pressure))
        if np.isnan(temperature).all():
            warn(
                f"'{variable.name}' is over ice in the cold, and its reports are over water. The fields have no "
                "temperature on its levels by which to convert them, so they will seem too dry below freezing."
            )
            continue
        factor[rows] = np.nan_to_num(
            air.saturation(temperature) / air.saturation_over(variable.ice, temperature), nan=1
        )
        if np.any(factor[rows] != 1):
            warn(f"'{variable.name}' is over ice in the cold, so its reports are converted from over water.")
    return replace(reports, value=factor * reports.value, error=factor * reports.error)
