"""From a table to the arrays that the analysis takes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.geometry import Space, Variable
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import PRESSURE, QUANTITIES, SPEED, TEMPERATURE, Names, U, V, lookup, quantity
from hybridvar.io.observations.cells import is_fill
from hybridvar.io.observations.formats.columns import DUPLICATE, FLAGGED, NO_PRESSURE, SOURCE_STATUS
from hybridvar.io.observations.selection import outside_window, slots, texts_of, time_codes, withheld
from hybridvar.io.observations.terrain import height_correction
from hybridvar.io.observations.vertical import placed
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import reject
from hybridvar.units import conversion, geopotential_scale

_SURFACE = 5e4  # Pa: no station is higher
_HIGH = 500.0  # m: a station above this is seldom near the model's ground
_THIN_AIR = 1100.0  # Pa: the most that a pressure in hPa can be


@dataclass(frozen=True)
class Usage:
    """What the user said about the observations."""

    errors: Mapping[str, float] = field(default_factory=dict)
    error_factors: Mapping[str, float] = field(default_factory=dict)
    withhold: Any = None  # a fraction of the stations, or a mapping from columns to values
    window: float | None = None  # s either side of the valid time
    derived: Sequence[Variable] = ()  # what has an operator
    times: Sequence[np.datetime64] = ()  # of the fields, if they make a window
    names: Mapping[str, str] = field(default_factory=dict)  # the user's own table
    orography: Array | None = None  # m, (ny, nx)
    in_series: bool = False

    def check(self, variables: Iterable[str], types: Iterable[str]) -> None:
        """Warn of an entry that matches no observation."""
        for key, entries, present in ("errors", self.errors, variables), ("error_factors", self.error_factors, types):
            known = sorted(set(present) - {""})
            for name in entries:
                if name.lower() not in {each.lower() for each in known}:
                    advice = suggest(name, known) if known else ""
                    warn(f"observations.{key}: no observation matches '{name}'. {advice}".strip())


def column_of(table: pd.DataFrame, name: str) -> Array:
    """Numbers, with NaN for fill values and for a column that is not there."""
    if name not in table:
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float, copy=True)
    if name not in ("x", "y"):
        values[is_fill(values)] = np.nan
    values[~(np.abs(values) < 1e19)] = np.nan
    return values


def _positions(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array, Array]:
    """y, x, and which rows have no valid position. Latitude and longitude go before x and y."""
    frame = layout.frame
    latitude, longitude, y, x = (column_of(table, name) for name in ("latitude", "longitude", "y", "x"))
    for name, values, direction in zip("xy", (x, y), reversed(frame.directions), strict=False):
        for unit in set(texts_of(table, f"{name}_units").unique()) - {""}:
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


def _to_units(name: str, units: str, target: Variable) -> tuple[float, float]:
    """Scale and offset. A geopotential and its height differ by standard gravity."""
    if not (units and target.units):
        if units:
            warn(f"'{target.name}' has no units in the fields, and is taken to be in {units}, like its observations.")
        return 1.0, 0.0
    if (quantity(name) or "").startswith("geopotential"):
        with suppress(InputError):
            return geopotential_scale(units) / geopotential_scale(target.units), 0.0
    with concerning(f"observations of '{name}'"):
        return conversion(units, target.units)


def _given_error(usage: Usage, names: Names, name: str, index: int, aloft: bool) -> tuple[str, float]:
    """The entry of `observations.errors` under the observations' name, their variable's, or any other for it."""
    target = [*names.space.variables, *names.derived][index].name
    keys = [key for own in (name, target) for key in sorted(usage.errors, key=own.__ne__) if key.lower() == own.lower()]
    keys = keys or [key for key in usage.errors if names.index(key, aloft) == index]
    keys = keys or [key for key in usage.errors if quantity(key) == SPEED and quantity(name) in (U, V)]
    return (keys[0], usage.errors[keys[0]]) if keys else ("", np.nan)


def _values(table: pd.DataFrame, names: Names, usage: Usage, pressure: Array) -> tuple[Array, Array, Array]:
    """Each row's variable, and its value and error in that variable's units."""
    space, targets = names.space, [*names.space.variables, *names.derived]
    variable, value, error = np.full(len(table), -1), column_of(table, "value"), column_of(table, "error")
    kinds = pd.DataFrame(
        {"variable": table["variable"], "units": texts_of(table, "units"), "aloft": pressure == pressure}
    )
    matched = set(table["variable"].unique())
    for (name, units, aloft), rows in kinds.groupby(list(kinds)).indices.items():
        variable[rows] = index = names.index(name, aloft)
        if index < 0:
            where = " at that height" if names.index(name, not aloft) >= 0 else ""
            advice = f"{suggest(name, space.names)} observations.names can map it."
            warn(f"Observations of '{name}' are not used: it is not an analysed variable{where}. {advice}")
            continue
        target = targets[index]
        if aloft and index < len(space.names) and not target.pressure and 0 < pressure[rows].min() < _SURFACE:
            warn(f"'{target.name}' has no levels, so its reports from above 500 hPa count as surface reports.")
        if aloft and 0 < pressure[rows].max() <= _THIN_AIR < min(target.pressure, default=0) / 2:
            warn(
                f"The pressures of '{name}' are read as Pa. If they are hPa, set observations.units: {{pressure: hPa}}."
            )
        scale, offset = _to_units(lookup(usage.names, name, name), units, target)
        value[rows], error[rows] = scale * value[rows] + offset, scale * error[rows]
        key, override = _given_error(usage, names, name, index, aloft)
        matched |= {target.name, key}
        if key:
            named = key in ("geopotential", "geopotential_height") and key != target.name  # then in its own SI unit
            error[rows] = override * (_to_units(key, QUANTITIES[key][0], target)[0] if named else 1)
        elif "error" not in table and not usage.errors:
            raise InputError(f"observations of '{name}' have no error. Add a column 'error', or observations.errors.")
        elif np.isnan(error[rows]).all():
            warn(f"Observations of '{name}' have no error, and are not used. Set observations.errors.{target.name}.")
    codes, types = pd.factorize(texts_of(table, "type"))
    error *= np.array([lookup(usage.error_factors, name, 1.0) for name in types])[codes]
    if len(table):
        usage.check(matched, types)
    return variable, value, error


def _ground(space: Space, orography: Array | None, y: Array, x: Array) -> Array:
    """The height of the model's ground at each position; NaN where it is not known."""
    ground, inside = np.full(len(y), np.nan), np.isfinite(y + x)
    if orography is not None:
        points, weights = space.grid.stencil(y[inside], x[inside])
        ground[inside] = np.sum(np.where(weights > 0, orography.ravel()[points] * weights, 0), axis=1)
    return ground


def _correction(table: pd.DataFrame, names: Names, ground: Array | None, reports: Observations) -> Array:
    """For the height of the station, of the variables without levels. `ground` is None without an orography."""
    correction = np.zeros(len(table))
    if "elevation" not in table:
        return correction
    if not pd.api.types.is_numeric_dtype(table["elevation"]):
        if ground is not None:
            warn("The column 'elevation' is not all numbers, so no report is corrected for the height of its station.")
        return correction
    station = column_of(table, "elevation")
    station[(station < -500) | (station > 8900)] = np.nan  # no ground is there, so it stands for unknown
    for index, variable in enumerate(names.space.variables):
        rows = (reports.variable == index) & np.isfinite(reports.y + reports.x) & (reports.pressure != NO_PRESSURE)
        if variable.pressure or (kind := names.quantity_at(index)) not in (TEMPERATURE, PRESSURE):
            continue
        if ground is not None:
            correction[rows] = height_correction(kind, variable.units, reports.value[rows], station[rows], ground[rows])
        elif high := np.sum(station[rows] > _HIGH):
            warn(
                f"The fields have no orography, so {high} reports of '{variable.name}' from stations above {_HIGH:g} m "
                "are not moved to the model's ground, and may be biased. Add one, or set input.orography: none."
            )
    return correction


def to_observations(table: pd.DataFrame, layout: Layout, usage: Usage) -> tuple[Observations, Array]:
    """With the correction for its station's height that each value has had."""
    count, names = len(table), Names(layout.space, layout.background, usage.derived, usage.names)
    y, x, nowhere = _positions(table, layout)
    ground = _ground(layout.space, usage.orography, y, x)
    pressure = placed(table, names, column_of(table, "pressure"), ground)
    variable, value, error = _values(table, names, usage, pressure)
    slot, beyond = slots(table, layout, usage.times) if usage.times else (np.zeros(count, int), np.zeros(count, bool))
    if usage.window or not usage.times:
        beyond |= outside_window(table, layout, usage.window, usage.in_series)

    status, marked = np.zeros(count, int), texts_of(table, SOURCE_STATUS)
    for where, reason in (
        ((marked == DUPLICATE).to_numpy(), Status.DUPLICATE),
        (variable < 0, Status.UNKNOWN_VARIABLE),
        (nowhere, Status.INVALID_POSITION),
        (beyond, Status.OUTSIDE_WINDOW),
        ((marked == FLAGGED).to_numpy(), Status.FLAGGED),
    ):
        reject(status, where, reason)
    stations = texts_of(table, "station")
    station, time = pd.factorize(stations.mask(stations == ""))[0], time_codes(table, layout)
    kept_out = withheld(table, usage.withhold, y, x)
    reports = Observations(variable, value, error, y, x, pressure, station, time, kept_out, status, slot)
    correction = _correction(table, names, None if usage.orography is None else ground, reports)
    return replace(reports, value=value + correction), correction
