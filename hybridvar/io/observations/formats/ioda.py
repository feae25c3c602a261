"""Read JEDI's IODA files, with names such as air_temperature or airTemperature. ObsError is a standard deviation.

A file's `variables` are its NetCDF variables by Group/name. Each has a value for each location, and perhaps channel.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.names import DIRECTION, PRESSURE, QUANTITIES, SPEED, U, V, names_the_screen, quantity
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
from hybridvar.units import conversion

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
    ground = places["elevation"].fillna(0)
    # An aircraft's "station" is at its own altitude, so being at the station's height proves nothing for one.
    is_airborne = any("aircraft" in key.lower() for key in variables) or (ground > HIGHEST_STATION).any()
    if is_airborne:
        return np.zeros(len(places), bool)
    return np.asarray((np.abs(height - ground) <= MAST) | np.isfinite(places["barometer"]))


def _add_vertical_columns(variables: Mapping[str, Any], places: pd.DataFrame) -> None:
    """Add to a table of locations, in place, 'elevation' and 'barometer', and any pressure, altitude and depth."""
    elevation = _first(variables, _ELEVATIONS)
    places["elevation"] = np.nan if elevation is None else _numbers(elevation, "m")
    height_variable = _first(variables, _HEIGHTS)
    height = np.full(len(places), np.nan) if height_variable is None else _numbers(height_variable, "m").ravel()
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
    latitude = variables.get("MetaData/latitude")
    longitude = variables.get("MetaData/longitude")
    if latitude is None or longitude is None:
        raise InputError("has no MetaData/latitude and longitude.")
    places = pd.DataFrame({"latitude": _numbers(latitude), "longitude": _numbers(longitude)})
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
            applies = marked == name or stands_in or f"MetaData/{marked}" in _PRESSURES
        elif re.fullmatch(r"EffectiveQC\d*", group):
            worst_good = 0
            # EffectiveQC also marks what JEDI only carried along, which says nothing of other variables.
            applies = marked == name
        else:
            continue
        if applies:
            is_bad |= (_numbers(marks) > worst_good).reshape(shape[0], -1)
    return is_bad


def _tables_of_variable(variables: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame]:
    """Return a long table for each channel of one observed variable, without its missing values.

    If there are several, each channel becomes a variable of its own, such as brightnessTemperature_5.
    """
    observed = variables[_OBSERVED + name]
    standard_name = quantity(name)

    def from_group(group: str) -> Array:
        """Return this variable's values in a group as (locations, channels), all NaN if the group lacks it."""
        key = f"{group}/{name}"
        numbers = _numbers(variables[key]) if key in variables else np.full(observed.shape, np.nan)
        return numbers.reshape(len(places), -1)

    values = from_group("ObsValue")
    errors = from_group("ObsError")
    types = from_group("ObsType")
    is_bad = _is_bad(variables, name, values.shape)
    units = getattr(observed, "units", QUANTITIES[standard_name] if standard_name else "")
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


def read_ioda(path: Path) -> pd.DataFrame:
    """Read an IODA file as a long table: every numeric variable of ObsValue, but for the pressure that places them."""
    tables: list[pd.DataFrame] = []
    with reading_as("IODA", RuntimeError, OverflowError), netCDF4.Dataset(path) as file:
        variables = _variables(file)
        places = _places(variables)
        for key, variable in variables.items():
            is_measurement = key.startswith(_OBSERVED) and _is_numeric(variable) and key not in _PRESSURES
            if is_measurement and len(places):
                tables += _tables_of_variable(variables, key.removeprefix(_OBSERVED), places)
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["variable", "value"])
