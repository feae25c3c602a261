"""JEDI's IODA files, with names such as air_temperature or airTemperature. ObsError is a standard deviation."""

import re
from collections.abc import Mapping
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

_PRESSURE = "MetaData/pressure", "MetaData/air_pressure", "ObsValue/pressure", "ObsValue/air_pressure"
_HEIGHTS = [f"MetaData/{name}" for name in ("height", "altitude", "geopotentialHeight", "geopotential_height")]
_HEIGHTS += ["ObsValue/geopotentialHeight", "ObsValue/height"]
_DEPTHS = [f"{group}/{name}" for group in ("MetaData", "ObsValue") for name in ("depth", "depthBelowWaterSurface")]
_BAROMETER = 100.0  # m: the furthest that one is from its station's ground
_WINDS = {U, V, SPEED, DIRECTION}
_SURFACE_TYPES = [*range(180, 190), *range(192, 196), *range(280, 296)]  # NCEP's


def _variables(file: netCDF4.Dataset) -> dict[str, Any]:
    """By Group/name. The oldest files write that as name@Group."""
    found = {"/".join(name.split("@")[::-1]): variable for name, variable in file.variables.items()}
    return found | {f"{group}/{name}": own for group in file.groups for name, own in file[group].variables.items()}


def is_ioda(path: Path) -> bool:
    try:
        with netCDF4.Dataset(path) as file:
            return any(name.startswith("ObsValue/") for name in _variables(file))
    except OSError:
        return False


def _numbers(variable: Any, units: str | None = None) -> Array:
    values = np.ma.filled(variable[:].astype(float), np.nan)
    values[(np.abs(values) > 1e30) | is_fill(values)] = np.nan
    return values * conversion(variable.units, units)[0] if units and getattr(variable, "units", "") else values


def _texts(variable: Any) -> Array:
    values = variable[:]
    values = netCDF4.chartostring(values) if values.dtype.kind == "S" and values.ndim == 2 else values
    return np.char.strip(np.ma.filled(np.ma.asarray(values).astype(str), ""))


def _times(variable: Any) -> Any:
    if getattr(variable.dtype, "kind", "U") not in "fiu":
        return _texts(variable)
    values = np.ma.filled(variable[:].astype(float), np.nan)
    unit = getattr(variable, "units", "seconds since 1970-01-01")
    return counted(values, unit, lambda origin: pd.to_datetime(origin, utc=True).tz_localize(None))


def _places(held: Mapping[str, Any]) -> pd.DataFrame:
    def first(*names: str) -> Any:
        return next((held[name] for name in names if name in held), None)

    if (latitude := first("MetaData/latitude")) is None or (longitude := first("MetaData/longitude")) is None:
        raise InputError("has no MetaData/latitude and longitude.")
    table = pd.DataFrame({"latitude": _numbers(latitude), "longitude": _numbers(longitude)})
    if (time := first("MetaData/dateTime", "MetaData/datetime")) is not None:
        table["time"] = _times(time)
    if (station := first("MetaData/stationIdentification", "MetaData/station_id")) is not None:
        table["station"] = _texts(station)
    pressure, height = first(*_PRESSURE), first(*_HEIGHTS)
    elevation = first("MetaData/stationElevation", "MetaData/station_elevation")
    table["elevation"] = np.nan if elevation is None else _numbers(elevation, "m")
    # Where a report has a station pressure, its height is the barometer's.
    own = np.full(len(table), np.nan) if height is None else _numbers(height, "m").ravel()
    station = first(*(key for key in held if key.startswith("ObsValue/") and quantity(key[9:]) == PRESSURE))
    measured = station is not None and np.isfinite(_numbers(station).ravel())
    table["barometer"] = np.where(measured & (np.abs(own - table["elevation"]) <= _BAROMETER), own, np.nan)
    if pressure is not None:
        table["pressure"] = np.nan_to_num(_numbers(pressure, "Pa").ravel(), nan=NO_PRESSURE)
    elif height is not None:
        # An aircraft's "station" is at its own altitude, so being at the station's height proves nothing for one.
        ground = table["elevation"].fillna(0)
        airborne = any("aircraft" in name.lower() for name in held) or (ground > HIGHEST_STATION).any()
        low = (np.abs(own - ground) <= MAST) | np.isfinite(table["barometer"])
        table["pressure"] = np.where(low & (not airborne), np.nan, NO_PRESSURE)
    if "pressure" in table:
        table[ALTITUDE] = np.where(table["pressure"] == NO_PRESSURE, own, np.nan)
    if (depth := first(*_DEPTHS)) is not None:
        table["depth"] = _numbers(depth, "m").ravel()
    return table


def _is_bad(held: Mapping[str, Any], name: str, shape: tuple[int, int]) -> Array:
    """By any mark on the variable, on the pressure that places it, or on another part of the same wind."""
    bad, windy = np.zeros(shape, bool), quantity(name) in _WINDS
    for key, marks in held.items():
        group, _, own = key.partition("/")
        worst = WORST_GOOD_MARK if group in ("PreQC", "QualityMarker") else 0
        if not (worst or re.fullmatch(r"EffectiveQC\d*", group)):
            continue
        # EffectiveQC also marks what JEDI only carried along, which says nothing of other variables.
        partner = windy and quantity(own) in _WINDS and f"{group}/{name}" not in held
        if own == name or (worst and (partner or f"MetaData/{own}" in _PRESSURE)):
            bad |= (_numbers(marks) > worst).reshape(shape[0], -1)
    return bad


def _rows(held: Mapping[str, Any], name: str, places: pd.DataFrame) -> list[pd.DataFrame]:
    """Of one variable. Each channel becomes a variable of its own, such as brightnessTemperature_5."""
    source, standard = held[f"ObsValue/{name}"], quantity(name)

    def group(own: str) -> Array:
        key = f"{own}/{name}"
        return (_numbers(held[key]) if key in held else np.full(source.shape, np.nan)).reshape(len(places), -1)

    values, errors, types = group("ObsValue"), group("ObsError"), group("ObsType")
    bad = _is_bad(held, name, values.shape)
    barometer, places = places["barometer"], places.drop(columns="barometer")
    if standard == PRESSURE:
        places["elevation"] = barometer.fillna(places["elevation"])
    units = getattr(source, "units", QUANTITIES[standard] if standard else "")
    labels = [standard or name]
    if values.shape[1] > 1:
        channels = held.get(source.dimensions[1], 1 + np.arange(values.shape[1]))[:]
        labels = [f"{name}_{channel:g}" for channel in channels]
    tables = []
    for column, label in enumerate(labels):
        table = places.assign(variable=label, value=values[:, column], error=errors[:, column], units=units)
        table["type"] = pd.Series(types[:, column]).map("{:.0f}".format).replace("nan", "")
        table[SOURCE_STATUS] = flagged(bad[:, column])
        if standard == PRESSURE or names_the_screen(name) or len(labels) > 1:
            table["pressure"] = np.nan
        elif "pressure" in table:
            table["pressure"] = table["pressure"].mask(np.isin(types[:, column], _SURFACE_TYPES))
        tables.append(table[table["value"].notna()])
    return tables


def read_ioda(path: Path) -> pd.DataFrame:
    with reading_as("IODA", RuntimeError, OverflowError), netCDF4.Dataset(path) as file:
        places = _places(held := _variables(file))
        names = [key for key, own in held.items() if getattr(own.dtype, "kind", "U") in "fiu" and key not in _PRESSURE]
        names = [key.removeprefix("ObsValue/") for key in names if key.startswith("ObsValue/")]
        tables = [table for name in names if len(places) for table in _rows(held, name, places)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["variable", "value"])
