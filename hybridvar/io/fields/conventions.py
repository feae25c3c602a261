"""Recognising coordinates and variables by their CF attributes, or else by their usual names."""

import re
from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Wind
from hybridvar.io.times import model_time
from hybridvar.units import conversion

TIME_NAMES = "valid_time", "time", "Time", "XTIME"
REFERENCES = "coordinates", "grid_mapping"  # the part of an encoding that names other variables
_MEMBER = {"member", "members", "number", "realization", "realisation", "ensemble", "ensemble_member", "ens", "mem"}
_LEADS = "step", "leadtime", "lead_time", "forecast_period", "prediction_timedelta"
_MPAS = [kind + place for kind in ("lat", "lon") for place in ("cell", "edge", "vertex")]  # always in radians
_POSITION = {
    "latitude": (
        r"degrees?_?n(orth)?",
        {"lat", "latitude", "lats", "xlat", "nav_lat", *(f"{own}lat" for own in "ce"), *_MPAS[:3]},
    ),
    "longitude": (
        r"degrees?_?e(ast)?",
        {"lon", "longitude", "lons", "long", "xlong", "nav_lon", *(f"{own}lon" for own in "ce"), *_MPAS[3:]},
    ),
}
_AXES = {
    "y": ({"projection_y_coordinate", "grid_latitude"}, {"y", "rlat", "south_north", "j", "ny", "yc", "grid_latitude"}),
    "x": ({"projection_x_coordinate", "grid_longitude"}, {"x", "rlon", "west_east", "i", "nx", "xc", "grid_longitude"}),
}
_ROLES = {
    "t": ({"air_temperature"}, {"t", "ta", "tmp", "temp", "temperature", "air_temperature"}),
    "z": ({"geopotential", "geopotential_height"}, {"z", "gh", "zg", "h", "hgt", "geopotential", "height"}),
    "q": (
        {"specific_humidity", "humidity_mixing_ratio"},
        {"q", "qv", "hus", "qvapor", "spfh", "sphum", "q2", "sh2", "q2m", "huss"},
    ),
    "ps": (
        {"surface_air_pressure"},
        {"ps", "sp", "psfc", "pressfc", "aps", "surface_pressure", "surface_air_pressure", "lnsp", "lnps"},
    ),
}
# What a standard name must mention, if it is not to contradict a usual name.
_KINDS = {"t": "temperature", "z": "geopotential|height|thickness|depth", "q": "humid|vapo", "ps": "pressure"}
_COEFFICIENTS = {"ak", "bk", "pk", "hyai", "hybi", "hyam", "hybm", "P0", "P_TOP", "ZNU", "ZNW", "C3H", "C4H"}
_EARTH_WINDS = {"eastward_wind": "northward_wind"}
_GRID_WINDS = {"x_wind": "y_wind", "grid_eastward_wind": "grid_northward_wind"}
_U_NAME = re.compile(r"u(\d+m?|a|as|grd|wnd|_?wind|[-_]component_of_wind)?(_\w+)?|(x_|eastward_)wind.*", re.IGNORECASE)


def attribute(array: xr.DataArray | xr.Variable, name: str) -> str:
    """xarray moves those that name other variables into the encoding, if it is asked to decode them."""
    moved = array.encoding if name in ("grid_mapping", "formula_terms", "bounds") else {}
    return str(array.attrs.get(name, moved.get(name, ""))).strip()


def long_dimensions(array: xr.DataArray) -> list[Hashable]:
    """Those with more than one element."""
    return [dim for dim, size in array.sizes.items() if size > 1]


def own_coordinates(array: xr.DataArray) -> list[Hashable]:
    """Its dimensions, and those coordinates that its file lists for it. xarray also gives it those of others."""
    return [*array.dims, *str(array.encoding.get("coordinates", "")).split()]


def grib_levels(array: xr.DataArray, kind: str) -> list[xr.DataArray]:
    """Its coordinate of this type of level, if it has one."""
    return [array[name] for name in own_coordinates(array) if str(name).startswith(kind) and name in array.coords]


def formula_terms(coordinate: xr.DataArray) -> dict[str, str]:
    """The variable of each term."""
    return {key.lower(): name for key, name in re.findall(r"(\w+):\s*(\S+)", attribute(coordinate, "formula_terms"))}


def has_formula(coordinate: xr.DataArray) -> bool:
    """Whether it labels levels that follow the terrain."""
    return bool(attribute(coordinate, "formula_terms")) or "sigma" in attribute(coordinate, "standard_name")


def describing(dataset: xr.Dataset) -> set[str]:
    """The variables that are no fields, but describe the grid, the levels or the times of others."""
    keys = "bounds", "grid_mapping", "formula_terms", "climatology", "edges"
    named = {
        word.strip(":") for own in dataset.variables.values() for key in keys for word in attribute(own, key).split()
    }
    placed = {own.dims for name, own in dataset.coords.items() if is_position(name, own, "latitude")}
    placed &= {own.dims for name, own in dataset.coords.items() if is_position(name, own, "longitude")}
    small = {
        str(name)
        for name, own in dataset.data_vars.items()
        if len(dims := tuple(long_dimensions(own))) <= 1 and not (dims and dims in placed)
    }
    bounds = {
        str(name)
        for name, own in dataset.data_vars.items()
        if re.search("bnds|bounds|vertices|^(cells|edges)On[A-Z]", str(name)) or "cf_role" in own.attrs
    }
    return bounds | {attribute(own, "bounds") for own in dataset.variables.values()} | (small & (named | _COEFFICIENTS))


def member_name(dataset: xr.Dataset) -> Hashable | None:
    """The member dimension, or the scalar coordinate that labels a single member."""
    for name in [*dataset.dims, *(name for name, coord in dataset.coords.items() if coord.ndim == 0)]:
        if str(name).lower() in _MEMBER or attribute(dataset[name], "standard_name") == "realization":
            return name
    return None


def is_position(name: Hashable, array: xr.DataArray | xr.Variable, kind: str) -> bool:
    """Whether this is a true latitude or longitude, as `kind` says."""
    units, names = _POSITION[kind]
    standard = attribute(array, "standard_name")
    if standard.startswith("grid_") or str(name) in ("rlat", "rlon") or re.search("bnds|bounds", str(name)):
        return False
    spelt = str(name).lower() in names or re.fullmatch(units, attribute(array, "units").lower())
    return standard == kind or bool(spelt)


def in_degrees(name: Hashable, position: xr.DataArray | xr.Variable) -> Array:
    units, values = attribute(position, "units").lower(), position.values.astype(float)
    return np.degrees(values) if units.startswith("rad") or (not units and str(name).lower() in _MPAS) else values


def axis_of(array: xr.DataArray, dimension: Hashable) -> str | None:
    """'y' or 'x', if the dimension says which it is."""
    coordinate = array[dimension]
    for axis, (standard_names, names) in _AXES.items():
        marked = attribute(coordinate, "axis").lower() == axis or str(dimension).lower() in names
        if marked or attribute(coordinate, "standard_name") in standard_names:
            return axis
    return None


def pressure_levels(coordinate: xr.DataArray) -> tuple[float, ...] | None:
    """The values in Pa, if the coordinate's units are a pressure."""
    if not (units := attribute(coordinate, "units")) or coordinate.dtype.kind not in "fiu":
        return None
    try:
        scale = conversion(units, "Pa")[0]
    except InputError:
        return None
    levels = np.atleast_1d(coordinate.values).astype(float) * scale
    if not np.all(levels > 0) or len(set(levels)) < len(levels):
        raise InputError(f"the pressures of '{coordinate.name}' must be positive and distinct.")
    return tuple(levels.tolist())


def _in_our_calendar(time: object) -> np.datetime64:
    try:
        return model_time(time)
    except InputError:
        return np.datetime64("NaT", "us")


def _later(start: Any, seconds: float) -> Any:
    return start + timedelta(seconds=float(seconds)) if np.isfinite(seconds) else None


def _with_lead(dataset: xr.Dataset, times: xr.DataArray) -> xr.DataArray:
    """The start of a forecast, plus its range."""
    standard = attribute(times, "standard_name")
    if standard != "forecast_reference_time" and (standard or "prediction_timedelta" not in dataset.coords):
        return times
    for name, lead in dataset.coords.items():
        if name in _LEADS or attribute(lead, "standard_name") == "forecast_period":
            if lead.dtype.kind != "m":
                with concerning(f"the forecast range '{name}'"):
                    seconds = lead * conversion(attribute(lead, "units") or "no unit", "s")[0]
                lead = seconds.round().astype("timedelta64[s]")
            if times.dtype.kind != "M":  # the range counts the days of the model's calendar
                seconds = lead / np.timedelta64(1, "s")
                return xr.apply_ufunc(_later, times, seconds, vectorize=True, output_dtypes=[object]).rename(times.name)
            return (times + lead).rename(times.name)
    return times


def valid_time(dataset: xr.Dataset) -> xr.DataArray | None:
    """The coordinate that holds the valid times, as datetime64."""
    named = [name for name, coord in dataset.coords.items() if attribute(coord, "standard_name") == "time"]
    axes = [name for name, coord in dataset.coords.items() if coord.ndim == 1 or attribute(coord, "axis") == "T"]
    axes.sort(key=lambda name: (attribute(dataset[name], "standard_name") != "", name not in dataset.dims))
    for name in [TIME_NAMES[0], *named, *TIME_NAMES[1:], *axes]:  # the last are known only by their units
        if name in dataset.coords and (times := dataset.coords[name]).size:
            if times.dtype.kind == "M":
                return _with_lead(dataset, times)
            if hasattr(times.values.flat[0], "calendar"):
                times = _with_lead(dataset, times)
                return times.copy(data=np.reshape(list(map(_in_our_calendar, times.values.flat)), times.shape))
    return None


def has_role(array: xr.DataArray, role: str) -> bool:
    standard_names, names = _ROLES[role]
    standard = attribute(array, "standard_name")
    plausible = standard in ("", "unknown") or re.search(_KINDS[role], standard, re.IGNORECASE)
    return standard in standard_names or bool(plausible and str(array.name).lower() in names)


def find_roles(dataset: xr.Dataset, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """The variables that are t, z, q and ps. Of several, the one with the most levels."""
    deepest_first = sorted(names, key=lambda name: -dataset[name].size)
    found = {role: next((name for name in deepest_first if has_role(dataset[name], role)), None) for role in _ROLES}
    return {role: name for role, name in {**found, **given}.items() if role in _ROLES and name in names and name}


def wind_pairs(dataset: xr.Dataset, given: Mapping[str, str]) -> dict[str, str]:
    """Each u with its v."""
    if ("u" in given) != ("v" in given):
        raise InputError("input.roles must name both u and v, or neither.")
    names = [str(name) for name in dataset.data_vars]
    pairs = {given["u"]: given["v"]} if "u" in given else {}
    for name in names:
        standard = (_EARTH_WINDS | _GRID_WINDS).get(attribute(dataset[name], "standard_name"))
        spelt = name.replace("eastward", "northward") if "eastward" in name else None
        spelt = spelt or {"u": "v", "U": "V", "x": "y", "X": "Y"}.get(name[0], "") + name[1:]
        marked = [other for other in names if standard and attribute(dataset[other], "standard_name") == standard]
        partners = [spelt] if spelt in marked or (spelt in names and _U_NAME.fullmatch(name)) else marked
        partners = [other for other in partners if set(dataset[other].dims) == set(dataset[name].dims)]
        if len(partners) == 1 and name not in pairs and partners[0] not in pairs.values():
            pairs[name] = partners[0]
    return pairs


def wind(dataset: xr.Dataset, u: str, v: str, relative_to: str | None, turned: bool) -> Wind:
    """The pair, with the frame that the user or else the file gives it. `turned` is whether that matters."""
    standard, flag = attribute(dataset[u], "standard_name"), attribute(dataset[u], "GRIB_uvRelativeToGrid")
    if relative_to is not None:
        return Wind(u, v, relative_to == "grid")
    if "stagger" in dataset[u].attrs and not standard:  # WRF's own
        return Wind(u, v, True)
    if flag:  # cfgrib calls a wind eastward whatever this flag says
        return Wind(u, v, flag == "1")
    if turned and standard not in _EARTH_WINDS | _GRID_WINDS:
        warn(f"'{u}' and '{v}' are taken as relative to the grid. Say so with input.winds: grid, or else earth.")
    return Wind(u, v, standard not in _EARTH_WINDS)


def same_units(first: str, second: str) -> bool:
    try:
        return bool(np.allclose(conversion(first, second), (1, 0)))
    except InputError:
        return False
