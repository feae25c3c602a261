"""Find a variable's horizontal dimensions, and choose its latitudes and longitudes where its file has several."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from hybridvar.errors import warn
from hybridvar.io.fields.conventions import (
    attribute,
    axis_of,
    has_position_name,
    in_degrees,
    is_position,
    long_dimensions,
    member_name,
)

Positions = tuple[xr.DataArray, xr.DataArray]  # the latitudes and the longitudes
_SAME_ANGLE = 1e-4  # degrees


def _listed_coordinates(array: xr.DataArray) -> list[str]:
    """Return the coordinates other than its dimensions that a variable's attribute `coordinates` names."""
    listed = str(array.encoding.get("coordinates") or attribute(array, "coordinates")).split()
    return [name for name in listed if name not in array.dims]


def _candidates(array: xr.DataArray, kind: str) -> list[xr.DataArray]:
    """Return the coordinates of several values that are a 'latitude' or a 'longitude', as `kind` asks, best first.

    One that the variable names goes first, then one with a usual name, and then one with more dimensions. So the true
    positions go before the nominal axes of a cubed sphere or a tripolar grid.
    """
    listed = _listed_coordinates(array)
    coords = [coord.squeeze() for name, coord in array.coords.items() if is_position(name, coord, kind)]

    def rank(coord: xr.DataArray) -> tuple[bool, bool, int]:
        return coord.name in listed, has_position_name(coord.name, kind), coord.ndim

    return sorted((coord for coord in coords if coord.size > 1), key=rank, reverse=True)


def position_of(array: xr.DataArray, kind: str) -> xr.DataArray | None:
    """Return the coordinate that is a variable's 'latitude' or 'longitude', as `kind` asks, or None if it has none."""
    return next(iter(_candidates(array, kind)), None)


def is_placed(array: xr.DataArray) -> bool:
    """Return whether a variable has latitudes and longitudes."""
    return all(position_of(array, kind) is not None for kind in ("latitude", "longitude"))


def horizontal_dimensions(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return a variable's dimensions (y, x), or (x,), or those of a list of points; () if no grid is recognised."""
    latitude = position_of(array, "latitude")
    longitude = position_of(array, "longitude")
    if latitude is None and attribute(array, "GRIB_gridType"):  # spectral, or unstructured
        return ()

    if latitude is not None and longitude is not None:
        dims = tuple(dict.fromkeys(latitude.dims + longitude.dims))
        if latitude.ndim == 1 or len(dims) != 2:
            return dims
        is_transposed = axis_of(array, dims[0]) == "x" or axis_of(array, dims[1]) == "y"
        return dims[::-1] if is_transposed else dims

    dim_of_axis = {axis_of(array, dim): dim for dim in long_dimensions(array)}
    if "x" in dim_of_axis:
        return tuple(dim_of_axis[axis] for axis in ("y", "x") if axis in dim_of_axis)

    # A single dimension besides the members is a line, whatever its name.
    member_dim = member_name(array.to_dataset(name="array"))
    other_dims = [dim for dim in long_dimensions(array) if dim != member_dim]
    return tuple(other_dims) if len(other_dims) == 1 else ()


def _in_degrees(position: xr.DataArray) -> xr.DataArray:
    """Return a coordinate with its values in degrees."""
    return position.copy(deep=False, data=in_degrees(position.name, position))


def _as_axis(array: xr.DataArray, position: xr.DataArray, kind: str) -> xr.DataArray | None:
    """Return the variable's 1-D coordinate of which 2-D positions in degrees are only a copy, if it has one."""
    for axis in map(_in_degrees, (coord for coord in _candidates(array, kind) if coord.ndim == 1)):
        difference = (position.variable - axis.variable + 180) % 360 - 180
        if not np.any(np.abs(difference.values) > _SAME_ANGLE):
            return axis
    return None


def positions_of(array: xr.DataArray) -> Positions | None:
    """Return a variable's latitudes and longitudes in degrees, or None if it lacks either."""
    latitude = position_of(array, "latitude")
    longitude = position_of(array, "longitude")
    if latitude is None or longitude is None:
        return None
    latitude = _in_degrees(latitude)
    longitude = _in_degrees(longitude)
    if max(latitude.ndim, longitude.ndim) == 2:
        rows = _as_axis(array, latitude, "latitude")
        columns = _as_axis(array, longitude, "longitude")
        if rows is not None and columns is not None:
            return rows, columns
        if latitude.ndim != longitude.ndim:
            latitude, longitude = xr.broadcast(latitude.reset_coords(drop=True), longitude.reset_coords(drop=True))
    if not attribute(latitude, "units"):
        looks_like_radians = 0.1 < np.abs(latitude).max() <= np.pi / 2 < np.ptp(longitude.values) <= 2 * np.pi
        if looks_like_radians:
            warn(
                f"'{latitude.name}' has no units, and is taken to be in degrees. "
                "If it is in radians, give it that unit."
            )
    return latitude, longitude


def _position_names(array: xr.DataArray) -> list[Hashable]:
    """Return the names of a variable's latitudes and longitudes, as far as it has them."""
    positions = (position_of(array, kind) for kind in ("latitude", "longitude"))
    return [position.name for position in positions if position is not None]


def warn_if_elsewhere(array: xr.DataArray, leading: xr.DataArray) -> None:
    """Warn if a variable names other positions than the `leading` one, on whose grid it is analysed.

    POP's currents do: they lie at the corners of the cells, along the same dimensions as the temperature.
    """
    names = _position_names(array)
    leading_names = _position_names(leading)
    if len(names) == len(leading_names) and names != leading_names and set(names) <= set(_listed_coordinates(array)):
        warn(
            f"'{array.name}' lies at {' and '.join(map(str, names))}, but is taken to lie with '{leading.name}' at "
            f"{' and '.join(map(str, leading_names))}. To place it exactly, analyse it without '{leading.name}'."
        )
