"""Find the reports that give no more than a lower limit, as "10 km or more" does."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest
from hybridvar.io.names import Names
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.formats.columns import AT_LEAST, SOURCE_STATUS
from hybridvar.io.observations.formats.weather_codes import is_obscured
from hybridvar.quantities import CLOUD, TABLE, VISIBILITY

_METAR_FIGURES = 9999  # for a visibility of the next or more
_METAR_LIMIT = 10000  # m
_ROUNDING = 1e-6  # relative, of a value that has been converted


def values_and_limits(
    table: pd.DataFrame, names: Names, upper_limits: Mapping[str, float], variable: Array, reported: Array
) -> tuple[Array, Array]:
    """Return the `reported` values with any codes read, and which of them are lower limits. An obscured sky is NaN.

    A report is a lower limit if its file says so, if it is METAR's 9999 m or an overcast sky, or if it reaches its
    variable's entry in `upper_limits`.
    """
    value = reported.copy()
    is_limit = (texts_of(table, SOURCE_STATUS) == AT_LEAST).to_numpy(copy=True)
    for index, target in enumerate(names.targets):
        row = TABLE.get(names.quantity_at(index) or "")
        if row is None or not row.is_often_censored or not row.is_measured_in(target.units):
            continue
        rows = variable == index
        scale, _ = row.conversion(target.units, row.units)
        in_si = scale * reported
        if row.name == VISIBILITY:
            is_metar = rows & (column_of(table, "value") == _METAR_FIGURES) & np.isclose(in_si, _METAR_FIGURES)
            value[is_metar] = _METAR_LIMIT / scale
            is_limit |= is_metar
        elif row.name == CLOUD:
            value[rows & is_obscured(in_si)] = np.nan
            is_limit |= rows & np.isclose(in_si, 1)
    for name, limit in upper_limits.items():
        index = names.index(name)
        if index < 0:
            advice = suggest(name, names.space.names)
            raise InputError(f"observations.upper_limits: '{name}' is not an analysed variable. {advice}")
        is_limit |= (variable == index) & (value >= limit - _ROUNDING * abs(limit))
    return value, is_limit
