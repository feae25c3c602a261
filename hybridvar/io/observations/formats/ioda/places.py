"""Read where and when the locations of an IODA file are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.columns import ALTITUDE, HIGHEST_STATION, MAST, NO_PRESSURE
from hybridvar.io.observations.formats.ioda.variables import (
    DEPTHS,
    HEIGHTS,
    OBSERVED,
    PRESSURES,
    first_of,
    numbers,
    texts,
    times,
)
from hybridvar.quantities import SURFACE_PRESSURE, quantity

# Of each of these lists, the first that a file has is taken.
_TIMES = "MetaData/dateTime", "MetaData/datetime"
_STATIONS = "MetaData/stationIdentification", "MetaData/station_id"
_ELEVATIONS = "MetaData/stationElevation", "MetaData/station_elevation"
_UNKNOWN_ELEVATIONS = 9999.0, 99999.0
_BAROMETER = 100.0  # m: the furthest that one is from its station's ground


def _barometer_heights(variables: Mapping[str, Any], height: Array, elevation: pd.Series) -> Array:
    """Return the height of each location's barometer in m, or NaN where that is not known.

    Where a report has a station pressure, its height is the barometer's, provided that it is near the station's ground.
    """
    observed = (key for key in variables if key.startswith(OBSERVED))
    station_pressure = first_of(
        variables, (key for key in observed if quantity(key.removeprefix(OBSERVED)) == SURFACE_PRESSURE)
    )
    if station_pressure is None:
        return np.full(len(height), np.nan)
    is_measured = np.isfinite(numbers(station_pressure).ravel())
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
    elevation = first_of(variables, _ELEVATIONS)
    ground = np.full(len(places), np.nan) if elevation is None else numbers(elevation, "m").ravel()
    height_variable = first_of(variables, HEIGHTS)
    height = np.full(len(places), np.nan) if height_variable is None else numbers(height_variable, "m").ravel()
    # Converters also give the code for an unknown elevation as the height, or add the sensor's height to it.
    is_unknown = np.isin(np.floor(ground), _UNKNOWN_ELEVATIONS)
    height[is_unknown & (np.abs(height - ground) <= MAST)] = np.nan
    places["elevation"] = np.where(is_unknown, np.nan, ground)
    places["barometer"] = _barometer_heights(variables, height, places["elevation"])

    pressure = first_of(variables, PRESSURES)
    if pressure is not None:
        places["pressure"] = np.nan_to_num(numbers(pressure, "Pa").ravel(), nan=NO_PRESSURE)
    elif height_variable is not None:
        places["pressure"] = np.where(_is_at_the_surface(variables, places, height), np.nan, NO_PRESSURE)
    if "pressure" in places:
        places[ALTITUDE] = np.where(places["pressure"] == NO_PRESSURE, height, np.nan)

    depth = first_of(variables, DEPTHS)
    if depth is not None:
        places["depth"] = numbers(depth, "m").ravel()


def places_of(variables: Mapping[str, Any]) -> pd.DataFrame:
    """Return a table with a row for each location of a file: its position, and its time and station if it has them."""
    places = pd.DataFrame({name: numbers(variables[f"MetaData/{name}"]) for name in ("latitude", "longitude")})
    time = first_of(variables, _TIMES)
    if time is not None:
        places["time"] = times(time)
    station = first_of(variables, _STATIONS)
    if station is not None:
        places["station"] = texts(station)
    _add_vertical_columns(variables, places)
    return places
