"""Reorder values between a file's horizontal dimensions and the grid."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Axis, Grid, mesh
from hybridvar.geometry.curvilinear import triangulated_grid
from hybridvar.geometry.earth import after_the_widest_gap
from hybridvar.geometry.mesh import compact_order
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.meshes import TRIANGLES
from hybridvar.io.fields.missing import is_missing
from hybridvar.units import conversion

_LONGITUDE_TOLERANCE = 1e-6  # degrees
_LONGITUDE_DECIMALS = 4  # longitudes that agree to this many decimals are one
_WIDE_GAP = 1.5  # a gap of this many usual steps between longitudes is the outside of a limited domain
_GREATEST_LATITUDE = 90 + 1e-4
_GREATEST_LONGITUDE = 720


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
        """Return the file's horizontal dimensions."""
        return tuple(direction.dimension for direction in self.directions)

    def values(self, array: xr.DataArray, *leading: Hashable | None) -> Array:
        """Read a variable as (*leading, ny, nx) in the grid's order.

        A leading dimension that the variable lacks gets an axis of length 1. Any other dimension is taken at its start.
        """
        present = [dim for dim in leading if dim in array.dims]
        values = self._to_grid(read_along(array, (*present, *self.dimensions)).data)
        with_new_axes = tuple(slice(None) if dim in present else np.newaxis for dim in leading)
        return values[with_new_axes]

    def _to_grid(self, values: Array) -> Array:
        """Reorder values (…, *dimensions) of the file to the grid's (…, ny, nx). A line becomes one row."""
        values = reordered(values, [direction.order for direction in self.directions])
        return values if len(self.directions) == 2 else values[..., None, :]

    def to_file(self, values: Array) -> Array:
        """Reorder values (…, ny, nx) of the grid to the file's (…, *dimensions)."""
        if len(self.directions) != 2:
            values = values[..., 0, :]
        return reordered(values, [direction.back for direction in self.directions])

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
        surface = triangulated_grid(latitude, longitude, has_value=~is_missing(values) & (values != 0))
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
        """Return the file's dimensions along which the points lie."""
        return tuple(self.sizes)

    def _to_grid(self, values: Array) -> Array:
        """Reorder values (…, *dimensions) of the file to the mesh's (…, 1, points)."""
        leading_shape = values.shape[: -len(self.sizes)]
        return reordered(values.reshape(*leading_shape, 1, -1), [self.order])

    def to_file(self, values: Array) -> Array:
        """Reorder values (…, 1, points) of the mesh to the file's (…, *dimensions)."""
        in_file_order = reordered(values, [np.argsort(self.order)])
        return in_file_order.reshape(*values.shape[:-2], *self.sizes.values())

    def locate(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return NaN for every position, because scattered points have no coordinates x and y."""
        return np.full(len(x), np.nan), np.full(len(x), np.nan)


def read_along(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Variable:
    """Read a variable with these dimensions in this order, and at the start of any other dimension."""
    starts = {dim: 0 for dim in array.dims if dim not in dims}
    return loaded(array.variable.isel(starts)).transpose(*dims)


def reordered(values: Array, orders: list[Array]) -> Array:
    """Index the last axes of the values by one order each. An axis that is in order already costs no copy."""
    for axis, order in enumerate(orders, start=-len(orders)):
        if not np.array_equal(order, np.arange(values.shape[axis])):
            values = np.take(values, order, axis=axis)
    return values
