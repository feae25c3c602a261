"""Recognise a variable's grid in a file: a ring, a plane, latitudes and longitudes, a projection or a mesh."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry import grid_through, latitude_longitude, plane, ring
from hybridvar.geometry.curvilinear import closes
from hybridvar.geometry.earth import unit_vectors
from hybridvar.geometry.fitting import rectangular_grid
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.frame import Direction, Frame, Scattered, read_along, reordered
from hybridvar.io.fields.positions import Positions, horizontal_dimensions, positions_of
from hybridvar.io.fields.projection import blank_positions, filled_in, project
from hybridvar.units import measures

_GREATEST_MISPLACEMENT = 0.02  # in cells, between a point's given position and that of the grid mapping


def read_frame(dataset: xr.Dataset, name: str, periodic: bool, coriolis: float | None) -> Frame:
    """Return the frame of one variable: a ring, a plane, a latitude–longitude grid, a projected grid or a mesh.

    `periodic` and `coriolis` are those keys of `input`, and apply only to a grid that is not placed on the earth.
    """
    array = dataset[name]
    dims = horizontal_dimensions(array)
    if not dims:
        raise _no_grid_error(array)
    positions = positions_of(array)
    mapping = _grid_mapping(dataset, array)
    if not positions and mapping is None:
        directions = tuple(Direction.of(array[dim]) for dim in dims)
        return _plain_frame(directions, periodic, coriolis)

    if periodic or coriolis is not None:
        key = "periodic" if periodic else "coriolis"
        warn(f"input.{key} is ignored: it is for plain x, y grids, and this one has latitudes and longitudes.")
    if positions and len(dims) != 2:
        return Scattered.of(*positions)
    if positions and positions[0].ndim == 1:
        return _latitude_longitude_frame(*positions)
    if len(dims) < 2:
        raise InputError(f"'{name}' is on a map projection, which needs at least two points each way.")
    return _curvilinear_frame(array, dims, positions, mapping)


def _no_grid_error(array: xr.DataArray) -> InputError:
    """Return the error for a variable that has no horizontal dimensions."""
    grid_type = attribute(array, "GRIB_gridType")
    if grid_type.endswith(("sh", "bf", "fourier")):
        return InputError(
            f"'{array.name}' holds spectral coefficients ({grid_type}), and no grid. Transform it to a regular grid."
        )
    return InputError(
        f"'{array.name}' has the dimensions {array.dims}, in which no grid was found. It needs latitudes and "
        "longitudes, or coordinates x and y. If another file has its positions, name that as input.mesh."
    )


def _plain_frame(directions: tuple[Direction, ...], periodic: bool, coriolis: float | None) -> Frame:
    """Return the frame of a grid that is not on the earth: a ring if it is a line without units, and else a plane."""
    if len(directions) == 1 and directions[0].units in ("", "1"):
        if not periodic:
            raise InputError(f"'{directions[0].dimension}' has no units. For a ring, set input.periodic: true.")
        return Frame(ring(directions[0].axis.size), directions)
    in_metres = [direction.axis.coordinates * direction.metres() for direction in directions]
    y = in_metres[0] if len(directions) > 1 else np.zeros(1)
    x = in_metres[-1]
    return Frame(plane(y, x, periodic=periodic, coriolis=coriolis), directions)


def _latitude_longitude_frame(latitude: xr.DataArray, longitude: xr.DataArray) -> Frame:
    """Return the frame of rows of latitude and columns of longitude. Unevenly spaced columns make it a mesh."""
    y = Direction.of(latitude)
    x = Direction.of(longitude, angular=True)
    if not x.axis.is_regular:
        return Scattered.of(latitude, longitude)
    return Frame(latitude_longitude(y.axis.coordinates, x.axis.coordinates), (y, x))


def _curvilinear_frame(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    positions: Positions | None,
    mapping: Mapping[Hashable, Any] | None,
) -> Frame:
    """Return the frame of a grid (y, x) that has a CF grid mapping, or 2-D latitudes and longitudes, or both.

    The mapping is preferred. The positions are used if it cannot be understood, or if it disagrees with them. A grid
    that is known only by its positions becomes a mesh if it cannot be taken as flat.
    """
    y = Direction.of(array[dims[0]])
    x = Direction.of(array[dims[1]], angular=attribute(array[dims[1]], "units").startswith("degree"))
    in_file_order = _known_positions(array, positions, dims) if positions else None
    given = None if in_file_order is None else reordered(in_file_order, [y.order, x.order])
    if mapping is not None and all(dim in array.coords for dim in dims):
        try:
            are_lengths = measures(y.units, "m") and measures(x.units, "m")
            metres = (y.metres(), x.metres()) if are_lengths else None
            projected, locate = project(mapping, y.axis, x.axis, metres)
        except InputError:
            if given is None:
                raise
        else:
            if given is None or _positions_agree(given, projected):
                return Frame(grid_through(*projected, locate), (y, x))
            warn(
                f"The grid mapping of '{array.name}' disagrees with its latitudes and longitudes, "
                "which were used instead."
            )
    if given is None or in_file_order is None:
        raise InputError(f"'{array.name}' has a grid mapping, but no values for its coordinates {dims}.")
    latitude, longitude = in_file_order
    return _right_handed_frame(given, y, x) or Scattered.of_rows(latitude, longitude, read_along(array, dims))


def _known_positions(array: xr.DataArray, positions: Positions, dims: tuple[Hashable, ...]) -> Array:
    """Return 2-D latitudes and longitudes as (2, *dims), with NaN where the file leaves them blank.

    The variable `array` must have no values at such points, or only one that stands for none.
    """
    stacked = np.stack([position.transpose(*dims).values.astype(float) for position in positions])
    blank = blank_positions(*stacked)
    if not blank.any():
        return stacked

    at_blanks = read_along(array, dims).values[blank]
    has_values_there = len(np.unique(at_blanks[np.isfinite(at_blanks)])) > 1
    placed_lines = min((~blank).any(axis=axis).sum() for axis in (0, 1))
    if placed_lines < 2 or has_values_there:
        raise InputError(
            f"'{array.name}' has values at points that have no latitude and longitude. Add their positions."
        )
    return np.where(blank, np.nan, stacked)


def _grid_mapping(dataset: xr.Dataset, array: xr.DataArray) -> dict[Hashable, Any] | None:
    """Return the attributes of a variable's CF grid mapping, or None if it has none or only latitude_longitude."""
    name = attribute(array, "grid_mapping").partition(":")[0]  # the long form lists the coordinates
    if name not in dataset.variables or attribute(dataset[name], "grid_mapping_name") == "latitude_longitude":
        return None
    return dict(dataset[name].attrs)


def _positions_agree(given: Array, projected: tuple[Array, Array]) -> bool:
    """Return whether two pairs of latitudes and longitudes agree to a small part of a cell, wherever both are known."""
    vectors = unit_vectors(*given)
    cell_length = np.nanmean(np.linalg.norm(np.diff(vectors, axis=0), axis=-1))
    misplacement = np.linalg.norm(vectors - unit_vectors(*projected), axis=-1)[np.isfinite(given[0])].max()
    return bool(misplacement < _GREATEST_MISPLACEMENT * cell_length)


def _right_handed_frame(positions: Array, y: Direction, x: Direction) -> Frame | None:
    """Return the frame of a grid through positions (2, ny, nx) in which x, y and up are right-handed, if there is one.

    If the file's grid is mirrored, y is reversed if it runs south in the middle of the domain, and else x.
    """
    is_closed = closes(*positions)
    if is_closed and np.isnan(positions).any():
        return None
    positions = np.stack(filled_in(*positions))
    row = positions.shape[1] // 2
    column = positions.shape[2] // 2
    middle = unit_vectors(*positions[:, row, column])
    step_in_y = middle - unit_vectors(*positions[:, row - 1, column])
    step_in_x = middle - unit_vectors(*positions[:, row, column - 1])
    is_mirrored = np.cross(step_in_x, step_in_y) @ middle < 0
    if is_mirrored and step_in_y[2] < 0:
        positions = positions[:, ::-1]
        y = y.reversed()
    elif is_mirrored:
        positions = positions[:, :, ::-1]
        x = x.reversed()
    grid = rectangular_grid(positions[0], positions[1], closed=is_closed)
    return None if grid is None else Frame(grid, (y, x))
