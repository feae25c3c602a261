"""Compare the times of reports with those of the fields: for the window, the slots and the duplicates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry import Space
from hybridvar.quantities import Medium, medium_of

_NEAR_HOURS = 3
_NEAR_HOURS_AT_SEA = 120  # half the time between two profiles of an Argo float
_SECOND = np.timedelta64(1, "s")


def has_times(table: pd.DataFrame) -> bool:
    """Tell whether any row of a table has a time."""
    return "time" in table and bool(table["time"].notna().any())


def near_hours(space: Space) -> int:
    """Return the hours within which a report counts as near the time of these fields. The sea changes slowly."""
    media = {medium_of(variable.quantity) for variable in space.variables}
    is_ocean = Medium.SEA in media and Medium.AIR not in media
    return _NEAR_HOURS_AT_SEA if is_ocean else _NEAR_HOURS


def outside_window(
    table: pd.DataFrame, space: Space, valid_time: np.datetime64 | None, window: float | None, in_series: bool
) -> Array:
    """Tell which rows are more than `window` seconds from the valid time of the fields. Without a window, none is.

    In a series, a report on the late edge is left to the next date, so that it is not used twice.
    """
    if valid_time is None or "time" not in table:
        if window is not None:
            warn("observations.window is ignored: it needs a 'time' column, and the fields' valid time or input.time.")
        return np.zeros(len(table), bool)
    seconds_late = (table["time"].to_numpy() - valid_time) / _SECOND
    seconds_apart = np.abs(seconds_late)
    if window is None:
        hours = near_hours(space)
        far = np.sum(seconds_apart > 3600 * hours)
        if far:
            warn(
                f"{far} observations are over {hours} h from the fields' valid time. "
                "Set observations.window to reject them."
            )
        return np.zeros(len(table), bool)
    undated = np.isnan(seconds_apart).sum()
    if undated:
        warn(f"{undated} observations have no time, so observations.window keeps them, at every date.")
    is_outside = seconds_apart > window
    if in_series:
        is_outside |= seconds_late == window
    return is_outside


def _seconds_after(times: Any, origin: np.datetime64) -> Array:
    """Return how many seconds each of these times is after the origin."""
    return (np.asarray(times, "datetime64[us]") - origin) / _SECOND


def slots(table: pd.DataFrame, valid_time: np.datetime64 | None, times: Sequence[np.datetime64]) -> tuple[Array, Array]:
    """Return the index of the nearest of the fields' `times` to each row, and which rows are outside them all.

    A row is outside if it lies more than half a step beyond the first time or the last. One without a time counts as
    valid at the time of the analysis.
    """
    if len(table) and not has_times(table):
        warn("The observations have no time, so all count as valid at the time of the analysis.")
    report_times = table["time"].fillna(valid_time).to_numpy() if "time" in table else np.full(len(table), valid_time)
    report_seconds = _seconds_after(report_times, times[0])
    field_seconds = _seconds_after(times, times[0])

    step_before = 2 * field_seconds[0] - field_seconds[1]
    step_after = 2 * field_seconds[-1] - field_seconds[-2]
    edges = np.convolve([step_before, *field_seconds, step_after], [0.5, 0.5], "valid")  # halfway between the times
    is_outside = (report_seconds < edges[0]) | (report_seconds > edges[-1])
    return np.searchsorted(edges[1:-1], report_seconds), is_outside


def lateness(
    table: pd.DataFrame, valid_time: np.datetime64 | None, times: Sequence[np.datetime64], slot: Array
) -> Array:
    """Return how many seconds each row is after the time of its slot, with 0 for a row that has no time.

    If the fields have no time, the reports' median stands in.
    """
    if not has_times(table):
        return np.zeros(len(table))
    slot_time = np.array(times)[slot] if times else valid_time
    if slot_time is None:
        slot_time = table["time"].median().to_datetime64()
    return np.nan_to_num((table["time"].to_numpy() - slot_time) / _SECOND)


def time_codes(table: pd.DataFrame, valid_time: np.datetime64 | None) -> Array:
    """Return a code for each row, which is the same for rows with the same time.

    A report without a time is taken to be at the valid time, or else at the commonest time.
    """
    if not has_times(table):
        return np.zeros(len(table), int)
    assumed_time = table["time"].mode()[0] if valid_time is None else valid_time
    codes, _ = pd.factorize(table["time"].fillna(assumed_time))
    return codes
