"""Find the reports that give one measurement in several forms, of which only one may count."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.names import Names
from hybridvar.observations import Observations, Status
from hybridvar.quantities import (
    BENDING_ANGLE,
    HUMIDITIES,
    REFRACTIVITY,
    SEA_LEVEL,
    SURFACE_PRESSURE,
    TEMPERATURE,
    VIRTUAL,
)

_FORMS = HUMIDITIES, (TEMPERATURE, VIRTUAL), (SURFACE_PRESSURE, SEA_LEVEL)  # each from the best form to the worst


def _is_outranked(names: Names, reports: Observations, rank: Array) -> Array:
    """Tell which reports share their station, time, place and level with another of a lower, and so better, rank."""
    has_levels = np.array([bool(target.pressure) for target in names.targets])
    level = np.where(has_levels[reports.variable], np.nan_to_num(reports.pressure), 0)
    ranks = pd.Series(rank)
    best = ranks.groupby([reports.station, reports.time, reports.y, reports.x, level]).transform("min")
    return (ranks > best).to_numpy()


def _made_from_bending(reports: Observations, quantities: Array, is_usable: Array) -> Array:
    """Tell which refractivities are of an occultation, known by its station and time, whose bending angles count."""
    is_named = is_usable & (reports.station >= 0)
    is_bending = is_named & (quantities == BENDING_ANGLE)
    if not is_bending.any():
        return is_bending
    has_bending = pd.Series(is_bending).groupby([reports.station, reports.time]).transform("any").to_numpy()
    return is_named & (quantities == REFRACTIVITY) & has_bending


def repeated_in_another_form(names: Names, reports: Observations) -> Array:
    """Tell which reports repeat a measurement that counts in another form, as a dew point does beside a humidity.

    The form that counts is one that the state holds, if there is one, and otherwise the best.
    Two temperatures or two pressures that are both analysed both count.
    """
    quantities = names.quantities(np.arange(len(names.targets)))
    is_complete = np.isfinite(reports.value + reports.y + reports.x) & (reports.error > 0)
    is_usable = (reports.status == Status.USED) & is_complete
    built_in = np.where(names.are_built_in(reports.variable), names.quantities(reports.variable), "")
    repeated = _made_from_bending(reports, built_in, is_usable)
    for forms in _FORMS:
        variable_ranks = [forms.index(quantity) if quantity in forms else -1 for quantity in quantities]
        rank = np.array([*variable_ranks, -1])[reports.variable]  # the last is for an unknown variable
        rows = np.flatnonzero(is_usable & (rank >= 0))
        if len(np.unique(rank[rows])) < 2:
            continue
        is_derived = reports.variable[rows] >= len(names.space.names)
        derived_last = rank[rows] + len(forms) * is_derived
        is_outranked = _is_outranked(names, reports[rows], derived_last)
        repeated[rows] = is_outranked if forms is HUMIDITIES else is_outranked & is_derived
    return repeated
