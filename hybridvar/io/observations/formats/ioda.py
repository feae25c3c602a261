"""Read JEDI's IODA files, with names such as air_temperature or airTemperature. ObsError is a standard deviation.

A file's `variables` are its NetCDF variables by Group/name. Each has a value for each location, and perhaps for each
channel or level there. A level is read as a location of its own.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.observations.cells import is_fill
from hybridvar.io.observations.formats.columns import (
    ALTITUDE,
    HIGHEST_STATION,
    MAST,
    NO_PRESSURE,
    SOURCE_STATUS,
    WORST_GOOD_MARK,
    flagged,
)
from hybridvar.io.text import reading_as
from hybridvar.io.times import counted
from hybridvar.quantities import DIRECTION, PRESSURE, SI, SPEED, Medium, U, V, named, names_the_screen, quantity
from hybridvar.quantities.sea import SEA_SURFACE_TEMPERATURE
from hybridvar.units import conversion, scale_of

_OBSERVED = "ObsValue/"
# Of each of these lists, the first that a file has is taken.
_TIMES = "MetaData/dateTime", "MetaData/datetime"
_STATIONS = "MetaData/stationIdentification", "MetaData/station_id"
_ELEVATIONS = "MetaData/stationElevation", "MetaData/station_elevation"
_PRESSURES = "MetaData/pressure", "MetaData/air_pressure", "ObsValue/pressure", "ObsValue/air_pressure"
_HEIGHTS = (
    "MetaData/height",
    "MetaData/altitude",
    "MetaData/geopotentialHeight",
    "MetaData/geopotential_height",
    "ObsValue/geopotentialHeight",
    "ObsValue/height",
)
_DEPTHS = "MetaData/depth", "MetaData/depthBelowWaterSurface", "ObsValue/depth", "ObsValue/depthBelowWaterSurface"

_HUGE = 1e30  # any value larger than this is taken for a fill value
_UNKNOWN_ELEVATIONS = 9999.0, 99999.0
_CHANNEL = re.compile("chan", re.IGNORECASE)  # in the name of a dimension
_BAROMETER = 100.0  # m: the furthest that one is from its station's ground
_WINDS = {U, V, SPEED, DIRECTION}
_SURFACE_TYPES = [*range(180, 190), *range(192, 196), *range(280, 296)]  # NCEP's


def _variables(file: netCDF4.Dataset) -> dict[str, Any]:
    """Return a file's variables by Group/name. The oldest files have no groups, and write that as name@Group."""
    variables = {"/".join(reversed(name.split("@"))): variable for name, variable in file.variables.items()}
    for group in file.groups:
        for name, variable in file[group].variables.items():
            variables[f"{group}/{name}"] = variable
    return variables


class _Spread:
    """A _Spread holds a variable's values for each level of each location, as if those were all locations."""

    def __init__(self, variable: Any, levels: str, shape: tuple[int, int]) -> None:
        """Spread a variable that lies along the locations, along the dimension `levels`, or along both."""
        values = variable[:]
        if values.dtype.kind == "S" and values.ndim > 1 and variable.dimensions[-1] != levels:
            values = netCDF4.chartostring(values)
        if variable.dimensions[0] == levels:
            values = values.T if values.ndim > 1 else values[None, :]
        values = values.reshape(len(values), -1)
        self.values = values.repeat(shape[0] // len(values), 0).repeat(shape[1] // values.shape[1], 1).ravel()
        self.dtype = variable.dtype
        self.shape = self.values.shape
        if hasattr(variable, "units"):
            self.units = variable.units

    def __getitem__(self, index: slice) -> Any:
        """Return a part of the values, as a NetCDF variable does."""
        return self.values[index]

    def first_level(self, level_count: int) -> "_Spread":
        """Keep only the value on each location's first level, as that of a sonde's launch."""
        self.values = self.values[::level_count]
        self.shape = self.values.shape
        return self


def _level_dimension(variables: Mapping[str, Any]) -> tuple[str, int] | None:
    """Return the name and size of the dimension of levels, if a vertical coordinate has one beside the locations."""
    locations = variables["MetaData/latitude"].dimensions[:1]
    shapes = {variable.dimensions for key, variable in variables.items() if key.startswith(_OBSERVED)}
    for key in (*_PRESSURES, *_HEIGHTS, *_DEPTHS):
        if key in variables:
            for dimension, size in zip(variables[key].dimensions, variables[key].shape, strict=True):
                is_beside = (*locations, dimension) in shapes or (dimension, *locations) in shapes
                if is_beside and not _CHANNEL.search(dimension):
                    return dimension, size
    return None


def _views(variables: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return a file's variables as one or two files without a dimension of levels.

    The first has what is observed on the levels, with each level as a location. The second has what is not.
    """
    levels = _level_dimension(variables)
    if levels is None:
        return [variables]
    dimension, level_count = levels
    latitude = variables["MetaData/latitude"]
    shape = latitude.shape[0], level_count
    on_levels = {}
    off_levels = {}
    for key, variable in variables.items():
        has_levels = dimension in variable.dimensions
        is_of_locations = variable.dimensions[:1] == latitude.dimensions[:1]
        is_flat = variable.ndim <= 1 + has_levels or not _is_numeric(variable)
        is_observed_elsewhere = key.startswith(_OBSERVED) and not has_levels
        if (has_levels or is_of_locations) and is_flat and not is_observed_elsewhere and variable.size:
            on_levels[key] = _Spread(variable, dimension, shape)
        if not has_levels:
            off_levels[key] = variable
        elif key.startswith("MetaData/") and key not in (*_PRESSURES, *_HEIGHTS, *_DEPTHS) and key in on_levels:
            off_levels[key] = _Spread(variable, dimension, shape).first_level(level_count)
    return [on_levels, off_levels]


def is_ioda(path: Path) -> bool:
    """Tell whether a NetCDF file can be opened, and has anything in the group ObsValue."""
    try:
        with netCDF4.Dataset(path) as file:
            return any(key.startswith(_OBSERVED) for key in _variables(file))
    except OSError:
        return False


def _first(variables: Mapping[str, Any], keys: Iterable[str]) -> Any:
    """Return the variable for the first of these keys that the file has, or None if it has none."""
    return next((variables[key] for key in keys if key in variables), None)


def _is_numeric(variable: Any) -> bool:
    """Tell whether a NetCDF variable holds numbers. The type of one that holds strings has no `kind`."""
    return getattr(variable.dtype, "kind", "U") in "fiu"


def _numbers(variable: Any, units: str | None = None) -> Array:
    """Return a variable as floats, with NaN for fill values. They are converted to `units`, if it states its own."""
    values = np.ma.filled(variable[:].astype(float), np.nan)
    values[(np.abs(values) > _HUGE) | is_fill(values)] = np.nan
    if not (units and getattr(variable, "units", "")):
        return values
    scale, _ = conversion(variable.units, units)
    return values * scale


def _texts(variable: Any) -> Array:
    """Return a variable as trimmed texts, whether it holds strings, rows of characters or numbers."""
    values = variable[:]
    if values.dtype.kind == "S" and values.ndim == 2:
        values = netCDF4.chartostring(values)
    return np.char.strip(np.ma.filled(np.ma.asarray(values).astype(str), ""))


def _times(variable: Any) -> Any:
    """Return a variable of times: as times if it counts from an origin, and else as its texts."""
    if not _is_numeric(variable):
        return _texts(variable)
    counts = np.ma.filled(variable[:].astype(float), np.nan)
    unit = getattr(variable, "units", "seconds since 1970-01-01")
    return counted(counts, unit, lambda origin: pd.to_datetime(origin, utc=True).tz_localize(None))


def _barometer_heights(variables: Mapping[str, Any], height: Array, elevation: pd.Series) -> Array:
    """Return the height of each location's barometer in m, or NaN where that is not known.

    Where a report has a station pressure, its height is the barometer's, provided that it is near the station's ground.
    """
    observed = (key for key in variables if key.startswith(_OBSERVED))
    station_pressure = _first(variables, (key for key in observed if quantity(key.removeprefix(_OBSERVED)) == PRESSURE))
    if station_pressure is None:
        return np.full(len(height), np.nan)
    is_measured = np.isfinite(_numbers(station_pressure).ravel())
    return np.where(is_measured & (np.abs(height - elevation) <= _BAROMETER), height, np.nan)


def _is_at_the_surface(variables: Mapping[str, Any], places: pd.DataFrame, height: Array) -> Array:
    """Tell which locations are at the surface by their height, in a file that gives no pressures."""
    elevation = places["elevation"].to_numpy()
    is_high = elevation > HIGHEST_STATION
    # An aircraft's "station" is at its own altitude, so being at the station's height proves nothing for one.
    follows_the_height = not (np.abs(height - elevation) > 0).any()
    if any("aircraft" in key.lower() for key in variables) or (is_high.any() and follows_the_height):
        return np.zeros(len(places), bool)
    is_near = (np.abs(height - np.nan_to_num(elevation)) <= MAST) | np.isfinite(places["barometer"].to_numpy())
    # A location whose height above its station is not known is as all the others are.
    is_known = is_near | np.isfinite(height + elevation)
    are_all_near = is_known.any() and is_near[is_known].all()
    return np.where(is_known, is_near, are_all_near) & ~is_high


def _add_vertical_columns(variables: Mapping[str, Any], places: pd.DataFrame) -> None:
    """Add to a table of locations, in place, 'elevation' and 'barometer', and any pressure, altitude and depth."""
    elevation = _first(variables, _ELEVATIONS)
    ground = np.full(len(places), np.nan) if elevation is None else _numbers(elevation, "m").ravel()
    height_variable = _first(variables, _HEIGHTS)
    height = np.full(len(places), np.nan) if height_variable is None else _numbers(height_variable, "m").ravel()
    # Converters also give the code for an unknown elevation as the height, or add the sensor's height to it.
    is_unknown = np.isin(np.floor(ground), _UNKNOWN_ELEVATIONS)
    height[is_unknown & (np.abs(height - ground) <= MAST)] = np.nan
    places["elevation"] = np.where(is_unknown, np.nan, ground)
    places["barometer"] = _barometer_heights(variables, height, places["elevation"])

    pressure = _first(variables, _PRESSURES)
    if pressure is not None:
        places["pressure"] = np.nan_to_num(_numbers(pressure, "Pa").ravel(), nan=NO_PRESSURE)
    elif height_variable is not None:
        places["pressure"] = np.where(_is_at_the_surface(variables, places, height), np.nan, NO_PRESSURE)
    if "pressure" in places:
        places[ALTITUDE] = np.where(places["pressure"] == NO_PRESSURE, height, np.nan)

    depth = _first(variables, _DEPTHS)
    if depth is not None:
        places["depth"] = _numbers(depth, "m").ravel()


def _places(variables: Mapping[str, Any]) -> pd.DataFrame:
    """Return a table with a row for each location of a file: its position, and its time and station if it has them."""
    places = pd.DataFrame({name: _numbers(variables[f"MetaData/{name}"]) for name in ("latitude", "longitude")})
    time = _first(variables, _TIMES)
    if time is not None:
        places["time"] = _times(time)
    station = _first(variables, _STATIONS)
    if station is not None:
        places["station"] = _texts(station)
    _add_vertical_columns(variables, places)
    return places


def _is_bad(variables: Mapping[str, Any], name: str, shape: tuple[int, int]) -> Array:
    """Tell which values (locations, channels) of the observed variable `name` are condemned by a quality mark.

    The mark may be on the variable, on the pressure that places it, or on another part of the same wind.
    """
    is_wind = quantity(name) in _WINDS
    is_bad = np.zeros(shape, bool)
    for key, marks in variables.items():
        group, _, marked = key.partition("/")
        if group in ("PreQC", "QualityMarker"):
            worst_good = WORST_GOOD_MARK
            stands_in = is_wind and quantity(marked) in _WINDS and f"{group}/{name}" not in variables
            applies = marked == name or stands_in or f"MetaData/{marked}" in (*_PRESSURES, *_DEPTHS)
        elif re.fullmatch(r"EffectiveQC\d*", group):
            worst_good = 0
            # EffectiveQC also marks what JEDI only carried along, which says nothing of other variables.
            applies = marked == name
        else:
            continue
        if applies:
            is_bad |= (_numbers(marks) > worst_good).reshape(shape[0], -1)
    return is_bad


def _standard_name(name: str, has_depths: bool) -> str | None:
    """Return the standard name under which an observed variable goes, or None if it keeps its own.

    Only the usual reports of the weather are renamed, whose units are SI unless the file gives others.
    """
    rows = named(name)
    if not rows or (has_depths and len(rows) > 1):
        return None
    row = rows[0]
    is_weather = row.medium == Medium.AIR and (row.errors is not None or row.is_direction)
    return row.name if is_weather or row.name == SEA_SURFACE_TEMPERATURE else None


def _tables_of_variable(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame]:
    """Return a long table for each channel of one observed variable, without its missing values.

    If there are several, each channel becomes a variable of its own, such as brightnessTemperature_5.
    """
    observed = variables[_OBSERVED + name]
    standard_name = _standard_name(name, has_depths="depth" in places)

    def from_group(group: str) -> Array:
        """Return this variable's values in a group as (locations, channels), all NaN if the group lacks it."""
        key = f"{group}/{name}"
        numbers = _numbers(variables[key]) if key in variables else np.full(observed.shape, np.nan)
        return numbers.reshape(len(places), -1)

    values = from_group("ObsValue")
    errors = from_group("ObsError")
    types = from_group("ObsType")
    is_bad = _is_bad(variables, name, values.shape)
    units = getattr(observed, "units", SI[standard_name] if standard_name else "")
    errors *= scale_of(getattr(variables.get(f"ObsError/{name}"), "units", ""), units) if units else 1
    common = places.drop(columns="barometer")
    if standard_name == PRESSURE:
        common["elevation"] = places["barometer"].fillna(places["elevation"])

    labels = [standard_name or name]
    if values.shape[1] > 1:
        channels = variables.get(observed.dimensions[1], 1 + np.arange(values.shape[1]))[:]
        labels = [f"{name}_{channel:g}" for channel in channels]
    has_no_level = standard_name == PRESSURE or names_the_screen(name) or len(labels) > 1

    tables = []
    for channel, label in enumerate(labels):
        table = common.assign(variable=label, value=values[:, channel], error=errors[:, channel], units=units)
        table["type"] = pd.Series(types[:, channel]).map("{:.0f}".format).replace("nan", "")
        table[SOURCE_STATUS] = flagged(is_bad[:, channel])
        if has_no_level:
            table["pressure"] = np.nan
        elif "pressure" in table:
            table["pressure"] = table["pressure"].mask(np.isin(types[:, channel], _SURFACE_TYPES))
        tables.append(table[table["value"].notna()])
    return tables


def _is_measurement(key: str, variable: Any) -> bool:
    """Tell whether a variable holds observed numbers, and not the pressure or the depth that places them."""
    return key.startswith(_OBSERVED) and _is_numeric(variable) and key not in (*_PRESSURES, *_DEPTHS)


def read_ioda(path: Path) -> pd.DataFrame:
    """Read an IODA file as a long table: every numeric variable of ObsValue, but for those that place the others."""
    tables: list[pd.DataFrame] = []
    with reading_as("IODA", RuntimeError, OverflowError), netCDF4.Dataset(path) as file:
        variables = _variables(file)
        if not {"MetaData/latitude", "MetaData/longitude"} <= set(variables):
            raise InputError("has no MetaData/latitude and longitude.")
        unread = [key for key, variable in variables.items() if _is_measurement(key, variable) and variable.size]
        for view in _views(variables):
            keys = [key for key in unread if key in view and len(view[key].shape) <= 2]
            unread = [key for key in unread if key not in keys]
            if keys:
                places = _places(view)
                for key in keys:
                    tables += _tables_of_variable(view, key.removeprefix(_OBSERVED), places)
    if unread:
        warn(f"{path}: {', '.join(unread)} are not read, since they have more dimensions than a channel or a level.")
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["variable", "value"])
