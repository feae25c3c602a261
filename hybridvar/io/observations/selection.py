"""Which observations are withheld, and which belong to the time of the analysis."""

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
from hybridvar.observations import Observations
from hybridvar.observations.batch import bare_station

FAR_IN_TIME = 3 * 3600  # s


def texts_of(table: pd.DataFrame, name: str) -> pd.Series:
    return table[name] if name in table else pd.Series("", table.index, dtype=str)


def has_times(table: pd.DataFrame) -> bool:
    return "time" in table and bool(table["time"].notna().any())


def in_fraction(keys: Iterable[str], fraction: float) -> Array:
    """Which keys belong to a fixed fraction of all possible ones, whatever else is in the table."""
    scrambled = (np.random.SeedSequence(zlib.crc32(key.encode())).generate_state(1)[0] for key in keys)
    return np.fromiter(scrambled, float) < fraction * 2**32


def sites(observations: Observations) -> Array:
    """A number for each station, or for each place where reports have no name. Near numbers are near in y."""
    named = observations.station >= 0
    y, x = (np.nan_to_num(np.round(each, 3), nan=-1) for each in (observations.y, observations.x))
    keys = np.column_stack([observations.station, y * ~named, x * ~named])[order := np.lexsort([x, y])]
    _, first, code = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[code.ravel()][np.argsort(order)]


def _bare(texts: pd.Series) -> pd.Series:
    codes, own = pd.factorize(texts.astype(str))
    return pd.Series(own.map(bare_station).take(codes))


def matching(table: pd.DataFrame, rule: Mapping[str, Any] | None, key: str) -> Array:
    """The rows that have one of the listed values in each of the listed columns."""
    if not rule or table.empty:
        return np.zeros(len(table), bool)
    chosen, columns = np.ones(len(table), bool), {str(column).lower(): column for column in table.columns}
    for name, wanted in rule.items():
        if str(name).lower() not in columns:
            shown = [own for own in table.columns if own != SOURCE]
            raise InputError(f"observations.{key}: there is no column '{name}'. {suggest(name, shown)}")
        column, values = table[columns[str(name).lower()]], pd.Series(np.atleast_1d(np.array(wanted, object)))
        if pd.api.types.is_numeric_dtype(column):
            chosen &= column.isin(pd.to_numeric(values, errors="coerce").dropna()).to_numpy()
        else:
            chosen &= _bare(column).isin(_bare(values)).to_numpy()
    if not chosen.any():
        warn(f"observations.{key} matches no observation.")
    return chosen


def withheld(table: pd.DataFrame, rule: Any, y: Array, x: Array) -> Array:
    if not rule or table.empty or isinstance(rule, Mapping):
        return matching(table, rule or None, "withhold")
    stations = texts_of(table, "station")
    north, east = (pd.Series(np.round(own, 3), table.index).astype(str) for own in (y, x))
    codes, keys = pd.factorize(stations.where(stations != "", (north + " " + east).fillna("")))
    if not (chosen := in_fraction(keys, rule)[codes]).any():
        warn("observations.withhold matches no observation.")
    return chosen


def outside_window(table: pd.DataFrame, layout: Layout, window: float | None, in_series: bool) -> Array:
    """In a series, a report on the late edge is left to the next date, so that it is not used twice."""
    valid = time_of(layout.background)
    if valid is None or "time" not in table:
        if window is not None:
            warn("observations.window is ignored: it needs a valid time in the fields and a 'time' column.")
        return np.zeros(len(table), bool)
    offset = np.abs(late := (table["time"].to_numpy() - valid) / np.timedelta64(1, "s"))
    if window is None and (far := np.sum(offset > FAR_IN_TIME)):
        warn(f"{far} observations are over 3 h from the fields' valid time. Set observations.window to reject them.")
    if window is not None and (undated := np.isnan(offset).sum()):
        warn(f"{undated} observations have no time, so observations.window keeps them, at every date.")
    return (offset > (window or np.inf)) | (in_series & (late == window))


def slots(table: pd.DataFrame, layout: Layout, times: Sequence[np.datetime64]) -> tuple[Array, Array]:
    """The nearest of the fields' times, and which rows lie more than half a step beyond the first or the last."""
    valid = time_of(layout.background)
    if len(table) and not has_times(table):
        warn("The observations have no time, so all count as valid at the time of the analysis.")
    stamps = table["time"].fillna(valid).to_numpy() if "time" in table else np.full(len(table), valid)
    own, held = ((np.asarray(each, "datetime64[us]") - times[0]) / np.timedelta64(1, "s") for each in (stamps, times))
    edges = np.convolve([2 * held[0] - held[1], *held, 2 * held[-1] - held[-2]], [0.5, 0.5], "valid")
    return np.searchsorted(edges[1:-1], own), (own < edges[0]) | (own > edges[-1])


def lateness(table: pd.DataFrame, layout: Layout, times: Sequence[np.datetime64], slot: Array) -> Array:
    """In s after the time of each row's slot. If the fields have no time, the reports' median stands in."""
    if not has_times(table):
        return np.zeros(len(table))
    valid = np.array(times)[slot] if times else time_of(layout.background)
    late = table["time"].to_numpy() - (table["time"].median().to_datetime64() if valid is None else valid)
    return np.nan_to_num(late / np.timedelta64(1, "s"))


def time_codes(table: pd.DataFrame, layout: Layout) -> Array:
    """A report without a time is taken to be at the valid time, or else at the commonest time."""
    if not has_times(table):
        return np.zeros(len(table), int)
    valid = time_of(layout.background)
    return pd.factorize(table["time"].fillna(table["time"].mode()[0] if valid is None else valid))[0]
