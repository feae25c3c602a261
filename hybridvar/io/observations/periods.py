"""Match the periods of reports, such as a gauge's six hours, with those of the fields."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import numbers
from hybridvar.io.observations.formats.columns import PERIOD
from hybridvar.io.observations.metadata import column_in_rows
from hybridvar.io.observations.tables import SourceTable
from hybridvar.quantities import TABLE
from hybridvar.units import conversion

_SLACK = 0.01  # two periods are the same if they differ by less than this share
_HOUR = 3600  # s


def _are_same(period: Array | float, other: Array | float) -> Array:
    """Tell which periods are the same. One that is not stated is the same as none."""
    return np.isclose(period, other, rtol=_SLACK)


def _in_hours(periods: Iterable[float]) -> str:
    """Word some periods, as in '1, 6 h'."""
    return ", ".join(f"{period / _HOUR:.3g}" for period in periods) + " h"


def _seconds(text: str) -> float:
    """Read a period that is written with its unit, as '6 h' and 'PT6H' are. A bare number is in s."""
    try:
        return float(text or "nan")
    except ValueError:
        duration = pd.to_timedelta(text, errors="coerce")
    if pd.isna(duration):
        raise InputError(f"the column '{PERIOD}' must hold durations, in s or as in '6 h', and has '{text}'.")
    return duration.total_seconds()


def _has_periods(names: Names, index: int) -> bool:
    """Tell whether the period matters to a target: it states one, or is by its nature a sum or an extreme."""
    row = TABLE.get(names.quantity_at(index) or "")
    return np.isfinite(names.period_at(index)) or (row is not None and row.is_over_a_period)


def with_given_period_units(table: SourceTable) -> SourceTable:
    """Return a user's table with its periods in s, if `observations.units` says what a bare heading's numbers are."""
    units = lookup(table.units, PERIOD, "")
    if not (units and table.has_users_columns and PERIOD in table.rows):
        return table
    with concerning(f"{table.label}: observations.units.{PERIOD}"):
        seconds = conversion(units, "s")[0] * numbers(table.rows[PERIOD], table.notation)
    return replace(table, rows=table.rows.assign(**{PERIOD: seconds}))


def periods_of(table: pd.DataFrame, names: Names) -> Array:
    """Return the period of each row in s, with NaN where it states none, or where its variable has no use for one."""
    spellings = [name for name in table["variable"].unique() if names.index(name) >= 0]
    with_periods = [name for name in spellings if _has_periods(names, names.index(name))]
    periods = column_in_rows(table, PERIOD, table["variable"].isin(with_periods).to_numpy())
    if periods.dtype.kind == "U":
        texts, codes = np.unique(periods, return_inverse=True)
        periods = np.array([_seconds(text) for text in texts])[codes]
    return np.where(periods == 0, np.nan, np.abs(periods))


def _namesakes(names: Names, index: int) -> list[int]:
    """Return the state's variables that hold the same quantity as this one, over other periods."""
    in_state = range(len(names.space.names))
    quantity = names.quantity_at(index)
    if index not in in_state or not quantity or not _has_periods(names, index) or names.has_levels(index):
        return []
    alike = [other for other in in_state if names.quantity_at(other) == quantity and not names.has_levels(other)]
    return [other for other in alike if names.differ_in_period([index, other])]


def index_for_period(names: Names, name: str, index: int, period: float) -> int:
    """Return the target for reports of a name and a period, if `index` is the one that their name leads to.

    That is the variable of the same quantity which has their period, if there is one. Reports without a period stay
    with a variable that they name, or else go to one that has no period either.
    """
    if np.isnan(period) and lookup(names.aliases, name, name).lower() == names.targets[index].name.lower():
        return index
    candidates = [index, *_namesakes(names, index)]
    matching = [other for other in candidates if _are_same(names.period_at(other), period)]
    unstated = [other for other in candidates if np.isnan(names.period_at(other))]
    return [*matching, *unstated, index][0]


def of_other_period(table: pd.DataFrame, names: Names, variable: Array, period: Array) -> Array:
    """Tell which reports are over another period than their variable, and warn where that leaves a doubt.

    A report without a period is, if its name does not say which of several variables it is of.
    """
    is_other = np.zeros(len(table), bool)
    for index in np.unique(variable[variable >= 0]):
        name = names.targets[index].name
        rows = variable == index
        stated = np.unique(period[rows & np.isfinite(period)])
        wanted = names.period_at(index)
        if np.isnan(wanted):
            if len(stated) > 1:
                warn(
                    f"'{name}' states no period, so reports over {_in_hours(stated)} are all compared with it. Leave "
                    f"out the wrong ones, as in observations.exclude: {{{PERIOD}: [{stated[0]:.0f}]}}."
                )
            continue
        is_other |= rows & np.isfinite(period) & ~_are_same(period, wanted)
        if len(stated) and is_other[rows].all():
            warn(f"'{name}' is over {_in_hours([wanted])}, and its reports over {_in_hours(stated)}, so none is used.")
        if not _namesakes(names, index):
            continue
        for spelling in table["variable"][rows & np.isnan(period)].unique():
            if lookup(names.aliases, spelling, spelling).lower() != name.lower():
                is_other |= rows & np.isnan(period) & (table["variable"] == spelling).to_numpy()
                warn(
                    f"The fields hold '{spelling}' over several periods, so its reports that state none are not used. "
                    f"Add a column '{PERIOD}', or say which they are, as in observations.names: {{{spelling}: {name}}}."
                )
    return is_other
