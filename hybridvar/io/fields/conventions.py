"""Recognise coordinates and variables by their CF attributes, or else by their usual names."""

import re
from collections.abc import Hashable
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.io.sea_pressure import is_sea_pressure
from hybridvar.io.times import model_time
from hybridvar.units import conversion

TIME_NAMES = ("valid_time", "time", "Time", "XTIME")
REFERENCES = ("coordinates", "grid_mapping")  # the part of an encoding that names other variables
MEMBER_NAMES = {
    "member",
    "members",
    "number",
    "realization",
    "realisation",
    "ensemble",
    "ensemble_member",
    "ens",
    "mem",
}
_LEAD_TIME_NAMES = ("step", "leadtime", "lead_time", "forecast_period", "prediction_timedelta")

_MPAS_LATITUDES = ("latcell", "latedge", "latvertex")  # MPAS's positions are always in radians
_MPAS_LONGITUDES = ("loncell", "lonedge", "lonvertex")
_POSITION_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
_POSITION_NAMES = {
    "latitude": {
        "lat",
        "latitude",
        "lats",
        "xlat",
        "nav_lat",
        "clat",
        "elat",
        "geolat",
        "gphit",
        "grid_center_lat",
        *_MPAS_LATITUDES,
    },
    "longitude": {
        "lon",
        "longitude",
        "lons",
        "long",
        "xlong",
        "nav_lon",
        "clon",
        "elon",
        "geolon",
        "glamt",
        "grid_center_lon",
        *_MPAS_LONGITUDES,
    },
}

# The standard names and the usual names of each axis.
_AXES = {
    "y": ({"projection_y_coordinate", "grid_latitude"}, {"y", "rlat", "south_north", "j", "ny", "yc", "grid_latitude"}),
    "x": ({"projection_x_coordinate", "grid_longitude"}, {"x", "rlon", "west_east", "i", "nx", "xc", "grid_longitude"}),
}

_REFERRING_ATTRIBUTES = ("bounds", "grid_mapping", "formula_terms", "climatology", "edges")
_VERTICAL_COEFFICIENTS = {"ak", "bk", "pk", "hyai", "hybi", "hyam", "hybm", "P0", "P_TOP", "ZNU", "ZNW", "C3H", "C4H"}
_CELL_GEOMETRY_NAME = re.compile("bnds|bounds|vertices|^(cells|edges)On[A-Z]")


def attribute(array: xr.DataArray | xr.Variable, name: str) -> str:
    """Return an attribute as text, or '' if it is absent.

    xarray moves those that name other variables into the encoding, if it is asked to decode them. They are found there.
    """
    moved = array.encoding if name in ("grid_mapping", "formula_terms", "bounds") else {}
    return str(array.attrs.get(name, moved.get(name, ""))).strip()


def long_dimensions(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions that have more than one element."""
    return [dim for dim, size in array.sizes.items() if size > 1]


def declared_coordinates(array: xr.DataArray) -> list[Hashable]:
    """Return the names of a variable's dimensions, and of the coordinates that its file lists for it.

    `array.coords` will not do for this, because xarray also gives a variable the coordinates of others.
    """
    listed = str(array.encoding.get("coordinates", "")).split()
    return [*array.dims, *listed]


def grib_levels(array: xr.DataArray, kind: str) -> list[xr.DataArray]:
    """Return a list that holds the variable's coordinate of this GRIB type of level, or is empty if it has none."""
    return [array[name] for name in declared_coordinates(array) if str(name).startswith(kind) and name in array.coords]


def formula_terms(coordinate: xr.DataArray) -> dict[str, str]:
    """Return the name of the variable for each term, in lower case, of a CF vertical coordinate's formula."""
    terms = re.findall(r"(\w+):\s*(\S+)", attribute(coordinate, "formula_terms"))
    return {term.lower(): name for term, name in terms}


def has_formula(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate labels levels that follow the terrain."""
    return bool(attribute(coordinate, "formula_terms")) or "sigma" in attribute(coordinate, "standard_name")


def _named_by_attributes(dataset: xr.Dataset) -> set[str]:
    """Return the words in those attributes by which one variable refers to another."""
    names: set[str] = set()
    for variable in dataset.variables.values():
        for key in _REFERRING_ATTRIBUTES:
            names.update(word.strip(":") for word in attribute(variable, key).split())
    return names


def _too_small_for_fields(dataset: xr.Dataset) -> set[str]:
    """Return the variables that are scalars, or lie along one dimension that has no latitudes and longitudes."""
    latitude_dims = {coord.dims for name, coord in dataset.coords.items() if is_position(name, coord, "latitude")}
    longitude_dims = {coord.dims for name, coord in dataset.coords.items() if is_position(name, coord, "longitude")}
    point_dims = latitude_dims & longitude_dims
    names = set()
    for name, array in dataset.data_vars.items():
        dims = tuple(long_dimensions(array))
        if not dims or (len(dims) == 1 and dims not in point_dims):
            names.add(str(name))
    return names


def auxiliary_names(dataset: xr.Dataset) -> set[str]:
    """Return the variables that are no fields, but describe the grid, the levels or the times of others."""
    cell_geometry = {
        str(name)
        for name, array in dataset.data_vars.items()
        if _CELL_GEOMETRY_NAME.search(str(name)) or "cf_role" in array.attrs
    }
    bounds = {attribute(variable, "bounds") for variable in dataset.variables.values()}
    parameters = _too_small_for_fields(dataset) & (_named_by_attributes(dataset) | _VERTICAL_COEFFICIENTS)
    return cell_geometry | bounds | parameters


def member_name(dataset: xr.Dataset) -> Hashable | None:
    """Return the member dimension, or the scalar coordinate that labels a single member, or None."""
    scalars = [name for name, coord in dataset.coords.items() if coord.ndim == 0]
    for name in [*dataset.dims, *scalars]:
        if str(name).lower() in MEMBER_NAMES or attribute(dataset[name], "standard_name") == "realization":
            return name
    return None


def has_position_name(name: Hashable, kind: str) -> bool:
    """Return whether a name is a usual one for a 'latitude' or a 'longitude', as `kind` asks."""
    return str(name).lower() in _POSITION_NAMES[kind]


def is_position(name: Hashable, array: xr.DataArray | xr.Variable, kind: str) -> bool:
    """Return whether a variable is a true 'latitude' or 'longitude', as `kind` asks: no rotated one, and no bounds."""
    standard_name = attribute(array, "standard_name")
    if standard_name == f"grid_{kind}" and attribute(array, "units").startswith("rad"):  # in ICON's grid files
        return True
    is_rotated = standard_name.startswith("grid_") or str(name) in ("rlat", "rlon")
    if is_rotated or re.search("bnds|bounds", str(name)):
        return False
    if standard_name == kind or has_position_name(name, kind):
        return True
    return bool(re.fullmatch(_POSITION_UNITS[kind], attribute(array, "units").lower()))


def is_latitude_or_longitude(name: Hashable, array: xr.DataArray | xr.Variable) -> bool:
    """Return whether a variable is a true latitude or a true longitude."""
    return is_position(name, array, "latitude") or is_position(name, array, "longitude")


def in_degrees(name: Hashable, position: xr.DataArray | xr.Variable) -> Array:
    """Return latitudes or longitudes in degrees. They are in radians if their units say so, or if they are MPAS's."""
    units = attribute(position, "units").lower()
    values = position.values.astype(float)
    is_of_mpas = not units and str(name).lower() in (*_MPAS_LATITUDES, *_MPAS_LONGITUDES)
    return np.degrees(values) if units.startswith("rad") or is_of_mpas else values


def axis_of(array: xr.DataArray, dimension: Hashable) -> str | None:
    """Return 'y' or 'x' if a dimension of the array says which it is, by its name or its attributes, and else None."""
    coordinate = array[dimension]
    for axis, (standard_names, usual_names) in _AXES.items():
        if attribute(coordinate, "axis").lower() == axis or str(dimension).lower() in usual_names:
            return axis
        if attribute(coordinate, "standard_name") in standard_names:
            return axis
    return None


def pressure_levels(coordinate: xr.DataArray) -> tuple[float, ...] | None:
    """Return a coordinate's values in Pa, or None if it is no pressure of the air."""
    units = attribute(coordinate, "units")
    if (
        not units
        or coordinate.dtype.kind not in "fiu"
        or is_sea_pressure(attribute(coordinate, "standard_name"), units)
    ):
        return None
    try:
        to_pascals = conversion(units, "Pa")[0]
    except InputError:
        return None
    levels = np.atleast_1d(coordinate.values).astype(float) * to_pascals
    if not np.all(levels > 0) or len(set(levels)) < len(levels):
        raise InputError(f"the pressures of '{coordinate.name}' must be positive and distinct.")
    return tuple(levels.tolist())


def _in_our_calendar(time: object) -> np.datetime64:
    """Return a date of a model's calendar as datetime64, or NaT if it is no date."""
    try:
        return model_time(time)
    except InputError:
        return np.datetime64("NaT", "us")


def _later(start: Any, seconds: float) -> Any:
    """Return the date some seconds after `start` in its own calendar, or None if the seconds are missing."""
    return start + timedelta(seconds=float(seconds)) if np.isfinite(seconds) else None


def _lead_time(dataset: xr.Dataset) -> xr.DataArray | None:
    """Return the coordinate of forecast ranges as timedelta64, or None if there is none."""
    for name, lead in dataset.coords.items():
        if name in _LEAD_TIME_NAMES or attribute(lead, "standard_name") == "forecast_period":
            if lead.dtype.kind == "m":
                return lead
            with concerning(f"the forecast range '{name}'"):
                seconds = lead * conversion(attribute(lead, "units") or "no unit", "s")[0]
            return seconds.round().astype("timedelta64[s]")
    return None


def _plus_lead_time(dataset: xr.Dataset, times: xr.DataArray) -> xr.DataArray:
    """Add the forecast range to times that are the starts of forecasts. Other times are returned as they are."""
    standard_name = attribute(times, "standard_name")
    if standard_name:
        are_starts = standard_name == "forecast_reference_time"
    else:
        are_starts = "prediction_timedelta" in dataset.coords
    lead = _lead_time(dataset) if are_starts else None
    if lead is None:
        return times
    if times.dtype.kind == "M":
        return (times + lead).rename(times.name)
    seconds = lead / np.timedelta64(1, "s")  # the range counts the days of the model's calendar
    return xr.apply_ufunc(_later, times, seconds, vectorize=True, output_dtypes=[object]).rename(times.name)


def _time_candidates(dataset: xr.Dataset) -> list[Hashable]:
    """Return the names under which a dataset may hold its times, the likeliest first."""
    by_standard_name = [name for name, coord in dataset.coords.items() if attribute(coord, "standard_name") == "time"]
    # Any other axis may be known for a time by its units alone. Dimensions without a standard name come first.
    axes = [name for name, coord in dataset.coords.items() if coord.ndim == 1 or attribute(coord, "axis") == "T"]
    axes.sort(key=lambda name: (attribute(dataset[name], "standard_name") != "", name not in dataset.dims))
    return [TIME_NAMES[0], *by_standard_name, *TIME_NAMES[1:], *axes]


def valid_time(dataset: xr.Dataset) -> xr.DataArray | None:
    """Return the coordinate that holds the valid times, as datetime64, or None if there is none."""
    for name in _time_candidates(dataset):
        if name not in dataset.coords:
            continue
        times = dataset.coords[name]
        if not times.size:
            continue
        if times.dtype.kind == "M":
            return _plus_lead_time(dataset, times)
        if hasattr(times.values.flat[0], "calendar"):
            times = _plus_lead_time(dataset, times)
            converted = [_in_our_calendar(time) for time in times.values.flat]
            return times.copy(data=np.reshape(converted, times.shape))
    return None
