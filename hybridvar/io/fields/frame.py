"""Find the grid of a file, and reorder values between the file's order and the grid's."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Axis, Grid, grid_through, latitude_longitude, mesh, plane, ring
from hybridvar.geometry.curvilinear import closes, surface_through
from hybridvar.geometry.earth import after_the_widest_gap, unit_vectors
from hybridvar.geometry.fitting import rectangular_grid
from hybridvar.geometry.mesh import compact_order
from hybridvar.io.fields.conventions import attribute, axis_of, long_dimensions, member_name
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.meshes import TRIANGLES
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.positions import Positions, position_of, positions_of
from hybridvar.io.fields.projection import blank_positions, filled_in, project
from hybridvar.units import conversion, measures

_LONGITUDE_TOLERANCE = 1e-6  # degrees
_LONGITUDE_DECIMALS = 4  # longitudes that agree to this many decimals are one
_WIDE_GAP = 1.5  # a gap of this many usual steps between longitudes is the outside of a limited domain
_GREATEST_LATITUDE = 90 + 1e-4
_GREATEST_LONGITUDE = 720
_GREATEST_MISPLACEMENT = 0.02  # in cells, between a point's given position and that of the grid mapping


def _in_one_piece(longitudes: Array) -> Array:
    """Shift longitudes by whole turns, so that a domain over Greenwich or the date line is in one piece.

    A limited domain then starts after its widest gap, and a global one at its least longitude.
    """
    start, gaps = after_the_widest_gap(longitudes)
    usual_gap = np.median(gaps[gaps > _LONGITUDE_TOLERANCE])
    is_limited = gaps.max() > _WIDE_GAP * usual_gap
    if not is_limited:
        start = longitudes.min()
    start -= 360 * np.round((start - longitudes.min()) / 360)
    return start + (longitudes - start + _LONGITUDE_TOLERANCE) % 360 - _LONGITUDE_TOLERANCE


@dataclass(frozen=True)
class Direction:
    """A Direction is one horizontal dimension of a file, with the reordering that makes it an axis of the grid."""

    dimension: Hashable
    axis: Axis  # its coordinates, ascending, in the file's units
    units: str
    order: Array  # the file's index of each grid index
    back: Array  # the grid's index of each file index; a repeated first column maps to the first
    mirrored: bool = False  # whether the grid runs against the coordinates

    @classmethod
    def of(cls, coordinate: xr.DataArray, angular: bool = False) -> "Direction":
        """Return the direction along a coordinate. An `angular` one is a longitude, and may repeat one column."""
        if coordinate.dtype.kind not in "fiu" or not np.isfinite(coordinate.values).all():
            raise InputError(f"the coordinate '{coordinate.name}' must hold finite numbers.")
        values = coordinate.values.astype(float)
        if angular:
            values = _in_one_piece(values)
        compared = np.round(values, _LONGITUDE_DECIMALS) if angular else values
        _, order, back = np.unique(compared, return_index=True, return_inverse=True)
        allowed_repeats = 1 if angular else 0
        if len(values) - len(order) > allowed_repeats:
            raise InputError(f"the coordinate '{coordinate.name}' repeats a value.")
        axis = Axis(values[order], cycle=360 if angular else None)
        return cls(coordinate.dims[0], axis, units=attribute(coordinate, "units"), order=order, back=back)

    def reversed(self) -> "Direction":
        """Return this direction for a grid that runs against the coordinates."""
        return replace(self, order=self.order[::-1], back=self.back.max() - self.back, mirrored=True)

    def metres(self) -> float:
        """Return the metres in one unit of the coordinate, which must be a length."""
        with concerning(f"the coordinate '{self.dimension}'"):
            if not self.units:
                raise InputError(
                    "has no units, and the file has no latitudes and longitudes. Give it units, such as km."
                )
            return conversion(self.units, "m")[0]

    def index(self, values: Array, axis: Axis) -> Array:
        """Return the fractional indices on the grid's `axis` of coordinates that are in the file's units."""
        period = self.axis.size * self.axis.step
        if axis.periodic and np.any(np.abs(values - self.axis.coordinates.mean()) > 1.5 * period):
            named_units = f", {self.units}" if self.units else ""
            warn(
                f"Some positions lie more than a whole period outside '{self.dimension}', and are wrapped into it. "
                f"They are taken to be in the grid's units{named_units}."
            )
        indices = Axis(self.axis.coordinates, axis.periodic, self.axis.cycle).index(values)
        return axis.size - 1 - indices if self.mirrored else indices


@dataclass(frozen=True)
class Frame:
    """A Frame holds a grid, and how a file's horizontal dimensions are reordered to lie on it."""

    grid: Grid
    directions: tuple[Direction, ...]  # (y, x), or (x,) for a line

    @property
    def dimensions(self) -> tuple[Hashable, ...]:
        """The file's horizontal dimensions."""
        return tuple(direction.dimension for direction in self.directions)

    def values(self, array: xr.DataArray, *leading: Hashable | None) -> Array:
        """Read a variable as (*leading, ny, nx) in the grid's order.

        A leading dimension that the variable lacks gets an axis of length 1. Any other dimension is taken at its start.
        """
        present = [dim for dim in leading if dim in array.dims]
        values = self._to_grid(_read_along(array, (*present, *self.dimensions)).data)
        with_new_axes = tuple(slice(None) if dim in present else np.newaxis for dim in leading)
        return values[with_new_axes]

    def _to_grid(self, values: Array) -> Array:
        """Reorder values (…, *dimensions) of the file to the grid's (…, ny, nx). A line becomes one row."""
        values = _reordered(values, [direction.order for direction in self.directions])
        return values if len(self.directions) == 2 else values[..., None, :]

    def to_file(self, values: Array) -> Array:
        """Reorder values (…, ny, nx) of the grid to the file's (…, *dimensions)."""
        if len(self.directions) != 2:
            values = values[..., 0, :]
        return _reordered(values, [direction.back for direction in self.directions])

    def locate(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the fractional rows and columns of coordinates that are in the file's units. A line ignores y."""
        rows = self.directions[0].index(y, self.grid.y) if len(self.directions) == 2 else np.zeros(len(x))
        columns = self.directions[-1].index(x, self.grid.x)
        return rows, columns


@dataclass(frozen=True)
class Scattered(Frame):
    """A Scattered frame holds any points, along any number of the file's dimensions. The state has them in one row."""

    sizes: Mapping[Hashable, int]
    order: Array  # the file's flat index of each point

    @classmethod
    def of(cls, latitude: xr.DataArray, longitude: xr.DataArray) -> "Scattered":
        """Return the frame of a mesh through positions in degrees, with the triangles that the latitudes carry."""
        triangles = latitude.encoding.get(TRIANGLES)
        broadcast = xr.broadcast(latitude.reset_coords(drop=True), longitude.reset_coords(drop=True))
        latitudes = broadcast[0].values.ravel()
        longitudes = broadcast[1].values.ravel()
        is_valid = (np.abs(latitudes) <= _GREATEST_LATITUDE) & (np.abs(longitudes) <= _GREATEST_LONGITUDE)
        if count := np.sum(~is_valid):
            raise InputError(f"{count} points have no valid '{latitude.name}' and '{longitude.name}'. Leave them out.")
        order = compact_order(latitudes, longitudes)
        if triangles is not None:
            new_numbers = np.argsort(order).astype(np.int32)
            triangles = new_numbers[triangles]
        grid = mesh(latitudes[order], longitudes[order], triangles)
        return cls(grid, directions=(), sizes=dict(broadcast[0].sizes), order=order)

    @classmethod
    def of_rows(cls, latitude: Array, longitude: Array, first_field: xr.Variable) -> "Scattered":
        """Return the frame of a mesh whose cells are those of a curvilinear grid, along the dimensions of a field.

        Of the points at one place, reports are compared with one at which that field has a value other than 0.
        """
        values = first_field.values.astype(float)
        surface = surface_through(latitude, longitude, has_value=~is_missing(values) & (values != 0))
        order = compact_order(surface.latitude, surface.longitude)
        grid = mesh(
            surface.latitude[order],
            surface.longitude[order],
            corners=np.argsort(order).astype(np.int32)[surface.corners],
            originals=np.flatnonzero(surface.is_original[order]),
            y_direction=surface.y_direction[order],
        )
        return cls(grid, directions=(), sizes=dict(first_field.sizes), order=order)

    @property
    def dimensions(self) -> tuple[Hashable, ...]:
        """The file's dimensions along which the points lie."""
        return tuple(self.sizes)

    def _to_grid(self, values: Array) -> Array:
        """Reorder values (…, *dimensions) of the file to the mesh's (…, 1, points)."""
        leading_shape = values.shape[: -len(self.sizes)]
        return _reordered(values.reshape(*leading_shape, 1, -1), [self.order])

    def to_file(self, values: Array) -> Array:
        """Reorder values (…, 1, points) of the mesh to the file's (…, *dimensions)."""
        in_file_order = _reordered(values, [np.argsort(self.order)])
        return in_file_order.reshape(*values.shape[:-2], *self.sizes.values())

    def locate(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return NaN for every position, because scattered points have no coordinates x and y."""
        return np.full(len(x), np.nan), np.full(len(x), np.nan)


def _read_along(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Variable:
    """Read a variable with these dimensions in this order, and at the start of any other dimension."""
    starts = {dim: 0 for dim in array.dims if dim not in dims}
    return loaded(array.variable.isel(starts)).transpose(*dims)


def _reordered(values: Array, orders: list[Array]) -> Array:
    """Index the last axes of the values by one order each. An axis that is in order already costs no copy."""
    for axis, order in enumerate(orders, start=-len(orders)):
        if not np.array_equal(order, np.arange(values.shape[axis])):
            values = np.take(values, order, axis=axis)
    return values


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
    given = None if in_file_order is None else _reordered(in_file_order, [y.order, x.order])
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
    return _right_handed_frame(given, y, x) or Scattered.of_rows(latitude, longitude, _read_along(array, dims))


def _known_positions(array: xr.DataArray, positions: Positions, dims: tuple[Hashable, ...]) -> Array:
    """Return 2-D latitudes and longitudes as (2, *dims), with NaN where the file leaves them blank.

    The variable `array` must have no values at such points, or only one that stands for none.
    """
    stacked = np.stack([position.transpose(*dims).values.astype(float) for position in positions])
    blank = blank_positions(*stacked)
    if not blank.any():
        return stacked

    at_blanks = _read_along(array, dims).values[blank]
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
