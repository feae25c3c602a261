"""Give a report that senses a whole column one level, at which it is localised, thinned, checked and shown."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import REFERENCE_PRESSURE, Space, vertical
from hybridvar.observations.batch import Observations
from hybridvar.observations.derived import Derived, is_missing
from hybridvar.observations.parts import Part
from hybridvar.units import standard_pressure

_HEIGHTS = np.arange(1.5e5, -2e3, -500)  # m, downwards: those at which the standard atmosphere is inverted


def is_complete_in(operator: Derived, columns: Mapping[str, Array], count: int) -> Array:
    """Tell which of so many rows have a value in every column that an operator requires."""
    is_complete = np.ones(count, bool)
    for name in operator.required_columns:
        is_complete &= ~is_missing(columns[name])
    return is_complete


def _standard_height(pressure: Array) -> Array:
    """Return the height in m at which the standard atmosphere has this pressure."""
    return np.interp(np.log(pressure), np.log(standard_pressure(_HEIGHTS)), _HEIGHTS)


def with_nominal_levels(space: Space, operators: Sequence[Derived], reports: Observations) -> Observations:
    """Return the reports with the `nominal_pressure` of their operator as their pressure, if it has one.

    On levels of height it becomes the label of that pressure's height in the standard atmosphere.
    """
    for number, operator in enumerate(operators, len(space.variables)):
        if operator.nominal_pressure is None:
            continue
        rows = np.flatnonzero(reports.variable == number)
        if not len(rows) or not set(operator.table_columns) <= set(reports.columns):
            continue
        columns = {name: reports.columns[name][rows] for name in operator.table_columns}
        is_complete = is_complete_in(operator, columns, len(rows))
        if not is_complete.any():
            continue
        nominal = operator.nominal_pressure({name: values[is_complete] for name, values in columns.items()})
        coordinate = operator.deepest.coordinate
        if coordinate != vertical.PRESSURE:
            nominal = coordinate.label(_standard_height(nominal))
        pressure = reports.pressure.astype(float)
        pressure[rows[is_complete]] = nominal
        reports = replace(reports, pressure=pressure)
    return reports


def nominal_labels(part: Part, nominal: Array) -> Array:
    """Return the label at which a filter localises each row of a Part, from its nominal pressure.

    Sigma and hybrid levels are labelled as if the ground were at sea level, and so is a report among them.
    """
    deepest = part.derived.deepest
    if not deepest.sigma:
        return nominal
    top_down = np.argsort(deepest.pressure)
    log_labels = np.log(deepest.pressure)[top_down]
    log_levels = np.log(part.levels[:, top_down])
    # Each footprint's levels are moved to a stretch of their own, so that one interpolation serves all.
    stretch = (np.ptp(log_levels) + 1) * np.arange(len(log_levels))
    within_column = np.clip(np.log(nominal), log_levels[part.footprint, 0], log_levels[part.footprint, -1])
    along = (log_levels + stretch[:, None]).ravel()
    return np.exp(np.interp(within_column + stretch[part.footprint], along, np.tile(log_labels, len(log_levels))))


def localising_labels(part: Part, pressure: Array) -> Array | None:
    """Return the label at which a filter localises each row of a Part, or None if its operator gives it no level.

    `pressure` is that of each row, which is the nominal one if the operator has one.
    """
    if part.derived.nominal_pressure:
        return nominal_labels(part, pressure)
    if not part.derived.placed:
        return None
    site = part.site_without_levels
    return site.pressure * (REFERENCE_PRESSURE / site.surface if part.derived.deepest.sigma else 1)
