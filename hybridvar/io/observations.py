"""From a table to the arrays that the analysis takes, and from its results to `feedback.nc`."""

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.geometry import Space, Variable
from hybridvar.io.datasets import time_of
from hybridvar.io.layout import Layout
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import reject
from hybridvar.units import conversion

_FILL_VALUES = [-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -888888, -32767, -32768, 999999, 2147483647]
_SURFACE = 5e4  # Pa: no station is higher
_FAR_IN_TIME = 3 * 3600  # s


@dataclass(frozen=True)
class Usage:
    """What the user said about the observations."""

    errors: Mapping[str, float] = field(default_factory=dict)
    error_factors: Mapping[str, float] = field(default_factory=dict)
    withhold: Any = None  # a fraction of the stations, or a mapping from columns to values
    window: float | None = None  # s either side of the valid time
    derived: Sequence[Variable] = ()  # what has an operator
    times: Sequence[np.datetime64] = ()  # of the fields, if they make a window

    def check(self, variables: Iterable[str], types: Iterable[str]) -> None:
        """Warn of an entry that matches no observation."""
        for key, entries, present in ("errors", self.errors, variables), ("error_factors", self.error_factors, types):
            known = sorted(set(present) - {""})
            for name in entries:
                if name.lower() not in {each.lower() for each in known}:
                    advice = suggest(name, known) if known else ""
                    warn(f"observations.{key}: no observation matches '{name}'. {advice}".strip())


def lookup(entries: Mapping[str, float], name: str, default: float) -> float:
    """An entry by its exact name, or else in any letter case."""
    return entries.get(name, {key.lower(): value for key, value in entries.items()}.get(name.lower(), default))


def variable_index(space: Space, name: str, aloft: bool = False, derived: Sequence[Variable] = ()) -> int:
    """By the variable's name, then in any letter case, then by its role; −1 if none fits.

    A role is matched to a variable with levels if the report is `aloft`, with a pressure, and else to one without.
    """
    roles = [*space.roles.items(), *(pair for wind in space.winds for pair in (("u", wind.u), ("v", wind.v)))]
    fitting = {
        role: space.index(own)
        for role, own in reversed(roles)
        if (not space.is_logarithmic(own) if role == "ps" else bool(space.variable(own).pressure) == aloft)
    }
    for preferred in False, True:
        numbered = reversed(list(enumerate(derived, len(space.names))))
        fitting |= {own.name: i for i, own in numbered if not preferred or bool(own.pressure) == aloft}
    return int(lookup(fitting | {own: i for i, own in enumerate(space.names)}, name, -1))


def _column(table: pd.DataFrame, name: str) -> Array:
    """Numbers, with NaN for fill values and for a column that is not there."""
    if name not in table:
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float, copy=True)
    if name not in ("x", "y"):
        values[np.isin(np.round(values, 3), _FILL_VALUES)] = np.nan
    values[~(np.abs(values) < 1e19)] = np.nan
    return values


def _texts(table: pd.DataFrame, name: str) -> pd.Series:
    return table[name] if name in table else pd.Series("", table.index, dtype=str)


def _positions(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array, Array]:
    """y, x, and which rows have no valid position. Latitude and longitude go before x and y."""
    frame = layout.frame
    latitude, longitude, y, x = (_column(table, name) for name in ("latitude", "longitude", "y", "x"))
    for name, values, direction in zip("xy", (x, y), reversed(frame.directions), strict=False):
        for unit in set(_texts(table, f"{name}_units")) - {""}:
            with concerning(f"the observations' column '{name}'"):
                values[table[f"{name}_units"] == unit] *= conversion(unit, direction.units)[0]
    valid = np.isfinite(x) & (np.isfinite(y) | (len(frame.directions) == 1))
    y, x = frame.locate(y, x)
    geographic = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 720)
    if geographic.any() and (frame.grid.earth or not valid.any()):
        with concerning("observations"):
            y[geographic], x[geographic] = frame.grid.locate(latitude[geographic], longitude[geographic])
        valid |= geographic
    return y, x, ~valid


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


def _withheld(table: pd.DataFrame, rule: Any, y: Array, x: Array) -> Array:
    if rule is None or table.empty:
        return np.zeros(len(table), bool)
    if isinstance(rule, Mapping):
        chosen = np.ones(len(table), bool)
        for name, wanted in rule.items():
            columns = {str(column).lower(): column for column in table.columns}
            if str(name).lower() not in columns:
                raise InputError(f"observations.withhold: there is no column '{name}'. {suggest(name, table.columns)}")
            column, values = table[columns[str(name).lower()]], pd.Series(np.atleast_1d(np.array(wanted, object)))
            numeric = pd.api.types.is_numeric_dtype(column)
            matches = column.isin(pd.to_numeric(values, errors="coerce").dropna()) if numeric else None
            chosen &= (column.astype(str).isin(values.astype(str)) if matches is None else matches).to_numpy()
    else:
        stations = _texts(table, "station")
        places = (
            pd.Series(np.round(y, 3), table.index).astype(str)
            + " "
            + pd.Series(np.round(x, 3), table.index).astype(str)
        )
        codes, keys = pd.factorize(stations.where(stations != "", places.fillna("")))
        chosen = in_fraction(keys, rule)[codes]
    if rule and not chosen.any():
        warn("observations.withhold matches no observation.")
    return chosen


def _outside_window(table: pd.DataFrame, layout: Layout, window: float | None) -> Array:
    valid = time_of(layout.background)
    if valid is None or "time" not in table:
        if window is not None:
            warn("observations.window is ignored: it needs a valid time in the fields and a 'time' column.")
        return np.zeros(len(table), bool)
    offset = np.abs((table["time"].to_numpy() - valid) / np.timedelta64(1, "s"))
    if window is None and (far := np.sum(offset > _FAR_IN_TIME)):
        warn(f"{far} observations are over 3 h from the fields' valid time. Set observations.window to reject them.")
    return offset > (window or np.inf)


def _slots(table: pd.DataFrame, layout: Layout, times: Sequence[np.datetime64]) -> tuple[Array, Array]:
    """The nearest of the fields' times, and which rows lie more than half a step beyond the first or the last."""
    valid = time_of(layout.background)
    if len(table) and ("time" not in table or table["time"].isna().all()):
        warn("The observations have no time, so all count as valid at the time of the analysis.")
    stamps = table["time"].fillna(valid).to_numpy() if "time" in table else np.full(len(table), valid)
    own, held = ((np.asarray(each, "datetime64[us]") - times[0]) / np.timedelta64(1, "s") for each in (stamps, times))
    edges = np.convolve([2 * held[0] - held[1], *held, 2 * held[-1] - held[-2]], [0.5, 0.5], "valid")
    return np.searchsorted(edges[1:-1], own), (own < edges[0]) | (own > edges[-1])


def _time_codes(table: pd.DataFrame, layout: Layout) -> Array:
    """A report without a time is taken to be at the valid time, or else at the commonest time."""
    if "time" not in table or table["time"].isna().all():
        return np.zeros(len(table), int)
    valid = time_of(layout.background)
    return pd.factorize(table["time"].fillna(table["time"].mode()[0] if valid is None else valid))[0]


def to_observations(table: pd.DataFrame, layout: Layout, usage: Usage) -> Observations:
    space, count = layout.space, len(table)
    variable, value, error = np.full(count, -1), _column(table, "value"), _column(table, "error")
    pressure = _column(table, "pressure")
    kinds = pd.DataFrame({"variable": table["variable"], "units": _texts(table, "units"), "aloft": pressure > 0})
    matched = set(table["variable"])
    for (name, units, aloft), rows in kinds.groupby(list(kinds)).indices.items():
        variable[rows] = index = variable_index(space, name, aloft, usage.derived)
        if index < 0:
            warn(f"Observations of '{name}' are not used: it is not an analysed variable. {suggest(name, space.names)}")
            continue
        target = [*space.variables, *usage.derived][index]
        matched.add(target.name)
        if aloft and index < len(space.names) and not target.pressure and pressure[rows].min() < _SURFACE:
            warn(f"'{target.name}' has no levels, so its reports from above 500 hPa count as surface reports.")
        if units and target.units:
            with concerning(f"observations of '{name}'"):
                scale, offset = conversion(units, target.units)
            value[rows], error[rows] = scale * value[rows] + offset, scale * error[rows]
        elif units:
            warn(f"'{target.name}' has no units in the fields, and is taken to be in {units}, like its observations.")
        if not np.isnan(override := lookup(usage.errors, name, lookup(usage.errors, target.name, np.nan))):
            error[rows] = override
        elif "error" not in table:
            raise InputError(f"observations of '{name}' have no error. Add a column 'error', or observations.errors.")
    codes, types = pd.factorize(_texts(table, "type"))
    error *= np.array([lookup(usage.error_factors, name, 1.0) for name in types])[codes]
    if count:
        usage.check(matched, types)

    y, x, nowhere = _positions(table, layout)
    status = np.zeros(count, int)
    reject(status, variable < 0, Status.UNKNOWN_VARIABLE)
    reject(status, nowhere, Status.INVALID_POSITION)
    slot, beyond = _slots(table, layout, usage.times) if usage.times else (np.zeros(count, int), np.zeros(count, bool))
    if usage.window or not usage.times:
        beyond |= _outside_window(table, layout, usage.window)
    reject(status, beyond, Status.OUTSIDE_WINDOW)
    stations = _texts(table, "station")
    station, time = pd.factorize(stations.mask(stations == ""))[0], _time_codes(table, layout)
    withheld = _withheld(table, usage.withhold, y, x)
    return Observations(variable, value, error, y, x, pressure, station, time, withheld, status, slot)


def feedback(table: pd.DataFrame, status: Array, results: Mapping[str, tuple[Array, str]]) -> xr.Dataset:
    """The table's own columns, then each result with its description, then the status as text."""
    dataset = xr.Dataset(attrs={"comment": "Departures and errors used are in the units of the analysed variable."})
    for heading, column in table.items():
        name = re.sub(r"^\W|[/\x00-\x1f]", "_", str(heading))
        while name in (*results, "status", "obs", *dataset):
            name = f"input_{name}"
        values = column.to_numpy()
        dataset[name] = ("obs", values if values.dtype.kind in "fiubM" else column.astype(str).to_numpy(str))
    for name, units in ("pressure", "Pa"), ("latitude", "degrees_north"), ("longitude", "degrees_east"):
        if name in dataset:
            dataset[name].attrs["units"] = units
    for name, (values, description) in results.items():
        dataset[name] = ("obs", values, {"long_name": description})
    dataset["status"] = ("obs", np.array([each.name.lower() for each in Status])[status])
    return dataset
