"""Decide which observations are withheld or excluded, and which belong to the time of the analysis."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, warn
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.radiances import rows_called
from hybridvar.observations import Observations
from hybridvar.observations.batch import bare_station

FAR_IN_TIME = 3 * 3600  # s
_SECOND = np.timedelta64(1, "s")
_PLACE_DECIMALS = 3  # positions on the grid that agree to these decimals are one place


def texts_of(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of text, or empty texts if the table has no such column."""
    return table[name] if name in table else pd.Series("", table.index, dtype=str)


def has_times(table: pd.DataFrame) -> bool:
    """Tell whether any row of a table has a time."""
    return "time" in table and bool(table["time"].notna().any())


def _scrambled(key: str) -> int:
    """Return a number of 32 bits that seems random, but depends on the key alone."""
    return np.random.SeedSequence(zlib.crc32(key.encode())).generate_state(1)[0]


def in_fraction(keys: Iterable[str], fraction: float) -> Array:
    """Tell which keys belong to a fixed fraction of all possible ones, whatever else is in the table."""
    return np.fromiter(map(_scrambled, keys), float) < fraction * 2**32


def sites(observations: Observations) -> Array:
    """Return the number of each report's site: its station, or its place if it has no name.

    The sites are numbered in order of y, so that near numbers are near in y.
    """
    y = np.nan_to_num(np.round(observations.y, _PLACE_DECIMALS), nan=-1)
    x = np.nan_to_num(np.round(observations.x, _PLACE_DECIMALS), nan=-1)
    is_unnamed = observations.station < 0
    identities = np.column_stack([observations.station, y * is_unnamed, x * is_unnamed])

    by_y = np.lexsort([x, y])
    _, first_report, site = np.unique(identities[by_y], axis=0, return_index=True, return_inverse=True)
    rank_of_site = np.argsort(np.argsort(first_report))
    numbers_by_y = rank_of_site[site.ravel()]
    return numbers_by_y[np.argsort(by_y)]


def _without_leading_zeros(column: pd.Series) -> pd.Series:
    """Return a column as texts in which a number has no leading zeros, so that the station 01001 matches 1001."""
    codes, distinct = pd.factorize(column.astype(str))
    return pd.Series(distinct.map(bare_station).take(codes))


def _is_among(column: pd.Series, wanted: Any) -> Array:
    """Tell which cells of a column have the wanted value, or one of a list of them."""
    values = pd.Series(np.atleast_1d(np.array(wanted, object)))
    if pd.api.types.is_numeric_dtype(column):
        return column.isin(pd.to_numeric(values, errors="coerce").dropna()).to_numpy()
    return _without_leading_zeros(column).isin(_without_leading_zeros(values)).to_numpy()


def matching(table: pd.DataFrame, rule: Mapping[str, Any] | None, key: str) -> Array:
    """Tell which rows have one of the listed values in each of the columns that a rule lists. No rule matches none.

    Messages name the rule as `observations.<key>`.
    """
    if not rule or table.empty:
        return np.zeros(len(table), bool)
    headings = {str(heading).lower(): heading for heading in table.columns}
    matches = np.ones(len(table), bool)
    for name, wanted in rule.items():
        if str(name).lower() not in headings:
            visible = [heading for heading in table.columns if heading != SOURCE]
            raise InputError(f"observations.{key}: there is no column '{name}'. {suggest(name, visible)}")
        is_listed = _is_among(table[headings[str(name).lower()]], wanted)
        if str(name).lower() == "variable":
            for variable in np.atleast_1d(wanted):
                is_listed = is_listed | rows_called(table, str(variable))
        matches &= is_listed
    if not matches.any():
        warn(f"observations.{key} matches no observation.")
    return matches


def withheld(table: pd.DataFrame, rule: Any, y: Array, x: Array) -> Array:
    """Tell which rows are withheld by a rule, which is a fraction of the stations or a mapping from columns to values.

    For a report without a station, its position (y, x) on the grid stands in.
    """
    if not rule or table.empty:
        return np.zeros(len(table), bool)
    if isinstance(rule, Mapping):
        return matching(table, rule, "withhold")
    y_text = pd.Series(np.round(y, _PLACE_DECIMALS), table.index).astype(str)
    x_text = pd.Series(np.round(x, _PLACE_DECIMALS), table.index).astype(str)
    places = (y_text + " " + x_text).fillna("")
    stations = texts_of(table, "station")
    codes, site_names = pd.factorize(stations.where(stations != "", places))
    is_withheld = in_fraction(site_names, rule)[codes]
    if not is_withheld.any():
        warn("observations.withhold matches no observation.")
    return is_withheld


def outside_window(table: pd.DataFrame, layout: Layout, window: float | None, in_series: bool) -> Array:
    """Tell which rows are more than `window` seconds from the valid time of the fields. Without a window, none is.

    In a series, a report on the late edge is left to the next date, so that it is not used twice.
    """
    valid_time = time_of(layout.background)
    if valid_time is None or "time" not in table:
        if window is not None:
            warn("observations.window is ignored: it needs a valid time in the fields and a 'time' column.")
        return np.zeros(len(table), bool)
    seconds_late = (table["time"].to_numpy() - valid_time) / _SECOND
    seconds_apart = np.abs(seconds_late)
    if window is None:
        far = np.sum(seconds_apart > FAR_IN_TIME)
        if far:
            warn(
                f"{far} observations are over 3 h from the fields' valid time. Set observations.window to reject them."
            )
        return np.zeros(len(table), bool)
    undated = np.isnan(seconds_apart).sum()
    if undated:
        warn(f"{undated} observations have no time, so observations.window keeps them, at every date.")
    is_outside = seconds_apart > (window or np.inf)
    if in_series:
        is_outside |= seconds_late == window
    return is_outside


def _seconds_after(times: Any, origin: np.datetime64) -> Array:
    """Return how many seconds each of these times is after the origin."""
    return (np.asarray(times, "datetime64[us]") - origin) / _SECOND


def slots(table: pd.DataFrame, layout: Layout, times: Sequence[np.datetime64]) -> tuple[Array, Array]:
    """Return the index of the nearest of the fields' `times` to each row, and which rows are outside them all.

    A row is outside if it lies more than half a step beyond the first time or the last. One without a time counts as
    valid at the time of the analysis.
    """
    valid_time = time_of(layout.background)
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


def lateness(table: pd.DataFrame, layout: Layout, times: Sequence[np.datetime64], slot: Array) -> Array:
    """Return how many seconds each row is after the time of its slot, with 0 for a row that has no time.

    If the fields have no time, the reports' median stands in.
    """
    if not has_times(table):
        return np.zeros(len(table))
    slot_time = np.array(times)[slot] if times else time_of(layout.background)
    if slot_time is None:
        slot_time = table["time"].median().to_datetime64()
    return np.nan_to_num((table["time"].to_numpy() - slot_time) / _SECOND)


def time_codes(table: pd.DataFrame, layout: Layout) -> Array:
    """Return a code for each row, which is the same for rows with the same time.

    A report without a time is taken to be at the valid time, or else at the commonest time.
    """
    if not has_times(table):
        return np.zeros(len(table), int)
    valid_time = time_of(layout.background)
    assumed_time = table["time"].mode()[0] if valid_time is None else valid_time
    codes, _ = pd.factorize(table["time"].fillna(assumed_time))
    return codes
