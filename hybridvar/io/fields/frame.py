"""The grid of a file, and the reordering between the two."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Axis, Grid, grid_through, latitude_longitude, mesh, plane, ring
from hybridvar.geometry.earth import after_the_widest_gap, unit_vectors
from hybridvar.geometry.mesh import compact_order
from hybridvar.io.fields.conventions import attribute, axis_of, in_degrees, is_position, long_dimensions, member_name
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.meshes import TRIANGLES
from hybridvar.io.fields.projection import blank_positions, filled_in, project
from hybridvar.units import conversion, measures


@dataclass(frozen=True)
class Direction:
    """One horizontal dimension of a file."""

    dimension: Hashable
    axis: Axis  # its coordinates, ascending, in the file's units
    units: str
    order: Array  # the file's index of each grid index
    back: Array  # the grid's index of each file index; a repeated first column maps to the first
    mirrored: bool = False  # whether the grid runs against the coordinates

    @classmethod
    def of(cls, coordinate: xr.DataArray, angular: bool = False) -> "Direction":
        if coordinate.dtype.kind not in "fiu" or not np.isfinite(values := coordinate.values.astype(float)).all():
            raise InputError(f"the coordinate '{coordinate.name}' must hold finite numbers.")
        if angular:  # start after the widest gap, so that a domain over Greenwich or the date line is in one piece
            start, gaps = after_the_widest_gap(values)
            start = start if gaps.max() > 1.5 * np.median(gaps[gaps > 1e-6]) else values.min()
            start -= 360 * np.round((start - values.min()) / 360)
            values = start + (values - start + 1e-6) % 360 - 1e-6
        _, order, back = np.unique(np.round(values, 4) if angular else values, return_index=True, return_inverse=True)
        if len(order) < len(values) - angular:
            raise InputError(f"the coordinate '{coordinate.name}' repeats a value.")
        axis = Axis(values[order], cycle=360 if angular else None)
        return cls(coordinate.dims[0], axis, attribute(coordinate, "units"), order, back)

    def reversed(self) -> "Direction":
        return replace(self, order=self.order[::-1], back=self.back.max() - self.back, mirrored=True)

    def metres(self) -> float:
        with concerning(f"the coordinate '{self.dimension}'"):
            if not self.units:
                raise InputError(
                    "has no units, and the file has no latitudes and longitudes. Give it units, such as km."
                )
            return conversion(self.units, "m")[0]

    def index(self, values: Array, axis: Axis) -> Array:
        """Positions on the grid's axis, from coordinates in the file's units."""
        period = self.axis.size * self.axis.step
        if axis.periodic and np.any(np.abs(values - self.axis.coordinates.mean()) > 1.5 * period):
            warn(
                f"Some positions lie more than a whole period outside '{self.dimension}', and are wrapped into it. "
                f"They are taken to be in the grid's units{f', {self.units}' if self.units else ''}."
            )
        own = Axis(self.axis.coordinates, axis.periodic, self.axis.cycle).index(values)
        return axis.size - 1 - own if self.mirrored else own


@dataclass(frozen=True)
class Frame:
    grid: Grid
    directions: tuple[Direction, ...]  # (y, x), or (x,) for a line

    @property
    def dimensions(self) -> tuple[Hashable, ...]:
        return tuple(direction.dimension for direction in self.directions)

    def values(self, array: xr.DataArray, *leading: Hashable | None) -> Array:
        """As (*leading, ny, nx), with an axis of length 1 for each leading dimension that the variable lacks."""
        kept = [dim for dim in leading if dim in array.dims]
        values = self._to_grid(_along(array, (*kept, *self.dimensions)).data)
        return values[tuple(slice(None) if dim in kept else None for dim in leading)]

    def _to_grid(self, values: Array) -> Array:
        values = _take(values, [direction.order for direction in self.directions])
        return values if len(self.directions) == 2 else values[..., None, :]

    def to_file(self, values: Array) -> Array:
        values = values if len(self.directions) == 2 else values[..., 0, :]
        return _take(values, [direction.back for direction in self.directions])

    def locate(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Positions from coordinates in the file's units. A line has no y."""
        rows = self.directions[0].index(y, self.grid.y) if len(self.directions) == 2 else np.zeros(len(x))
        return rows, self.directions[-1].index(x, self.grid.x)


@dataclass(frozen=True)
class Scattered(Frame):
    """Points of any kind, along any number of the file's dimensions. The state has them in one row."""

    sizes: Mapping[Hashable, int]
    order: Array  # the file's flat index of each point

    @classmethod
    def of(cls, latitude: xr.DataArray, longitude: xr.DataArray) -> "Scattered":
        triangles = latitude.encoding.get(TRIANGLES)
        both = xr.broadcast(latitude.reset_coords(drop=True), longitude.reset_coords(drop=True))
        north, east = (own.values.ravel() for own in both)
        if count := np.sum(~((np.abs(north) <= 90 + 1e-4) & (np.abs(east) <= 720))):
            raise InputError(f"{count} points have no valid '{latitude.name}' and '{longitude.name}'. Leave them out.")
        order = compact_order(north, east)
        corners = None if triangles is None else np.argsort(order).astype(np.int32)[triangles]
        return cls(mesh(north[order], east[order], corners), (), dict(both[0].sizes), order)

    @property
    def dimensions(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    def _to_grid(self, values: Array) -> Array:
        return _take(values.reshape(*values.shape[: -len(self.sizes)], 1, -1), [self.order])

    def to_file(self, values: Array) -> Array:
        return _take(values, [np.argsort(self.order)]).reshape(*values.shape[:-2], *self.sizes.values())

    def locate(self, y: Array, x: Array) -> tuple[Array, Array]:
        return np.full(len(x), np.nan), np.full(len(x), np.nan)


def _along(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Variable:
    """In this order, and at the start of any other dimension."""
    return loaded(array.variable.isel({dim: 0 for dim in array.dims if dim not in dims})).transpose(*dims)


def _take(values: Array, orders: list[Array]) -> Array:
    for axis, order in enumerate(orders, start=-len(orders)):
        if not np.array_equal(order, np.arange(values.shape[axis])):
            values = np.take(values, order, axis=axis)
    return values


def _position(array: xr.DataArray, kind: str) -> xr.DataArray | None:
    found = [coord for name, coord in array.coords.items() if coord.size > 1 and is_position(name, coord, kind)]
    return found[0].squeeze() if found else None


def _positions(array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The latitudes and longitudes, in degrees."""
    latitude, longitude = _position(array, "latitude"), _position(array, "longitude")
    if latitude is None or longitude is None:
        return None
    north, east = (own.copy(deep=False, data=in_degrees(own.name, own)) for own in (latitude, longitude))
    if not attribute(latitude, "units") and 0.1 < np.abs(north).max() <= np.pi / 2 < np.ptp(east.values) <= 2 * np.pi:
        warn(f"'{latitude.name}' has no units, and is taken to be in degrees. If it is in radians, give it that unit.")
    return north, east


def is_placed(array: xr.DataArray) -> bool:
    """Whether it has latitudes and longitudes."""
    return all(_position(array, kind) is not None for kind in ("latitude", "longitude"))


def horizontal_dimensions(array: xr.DataArray) -> tuple[Hashable, ...]:
    """(y, x), (x,), those of a list of points, or nothing if the variable is on no grid that can be recognised."""
    latitude, longitude = _position(array, "latitude"), _position(array, "longitude")
    if latitude is None and attribute(array, "GRIB_gridType"):  # spectral, or unstructured
        return ()
    if latitude is not None and longitude is not None:
        dims = tuple(dict.fromkeys(latitude.dims + longitude.dims))
        if latitude.ndim == 1 or len(dims) != 2:
            return dims
        return dims[::-1] if axis_of(array, dims[0]) == "x" or axis_of(array, dims[1]) == "y" else dims
    marked = {axis_of(array, dim): dim for dim in long_dimensions(array)}
    if "x" in marked:
        return tuple(marked[axis] for axis in "yx" if axis in marked)
    member = member_name(array.to_dataset(name="array"))
    rest = [dim for dim in long_dimensions(array) if dim != member]
    return tuple(rest) if len(rest) == 1 else ()


def read_frame(dataset: xr.Dataset, name: str, periodic: bool, coriolis: float | None) -> Frame:
    """The grid of one variable."""
    array = dataset[name]
    dims = horizontal_dimensions(array)
    if not dims and (kind := attribute(array, "GRIB_gridType")).endswith(("sh", "bf", "fourier")):
        raise InputError(f"'{name}' holds spectral coefficients ({kind}), and no grid. Transform it to a regular grid.")
    if not dims:
        raise InputError(
            f"'{name}' has the dimensions {array.dims}, in which no grid was found. It needs latitudes and "
            "longitudes, or coordinates x and y. If another file has its positions, name that as input.mesh."
        )
    positions, mapping = _positions(array), _grid_mapping(dataset, array)
    if not positions and mapping is None:
        return _plain(tuple(Direction.of(array[dim]) for dim in dims), periodic, coriolis)
    if periodic or coriolis is not None:
        key = "periodic" if periodic else "coriolis"
        warn(f"input.{key} is ignored: it is for plain x, y grids, and this one has latitudes and longitudes.")
    if positions and len(dims) != 2:
        return Scattered.of(*positions)
    if positions and positions[0].ndim == 1:
        y, x = Direction.of(positions[0]), Direction.of(positions[1], angular=True)
        if not x.axis.is_regular:
            return Scattered.of(*positions)
        return Frame(latitude_longitude(y.axis.coordinates, x.axis.coordinates), (y, x))
    if len(dims) < 2:
        raise InputError(f"'{name}' is on a map projection, which needs at least two points each way.")
    y = Direction.of(array[dims[0]])
    x = Direction.of(array[dims[1]], angular=attribute(array[dims[1]], "units").startswith("degree"))
    given = None
    if positions:
        given = [_take(own.transpose(*dims).values.astype(float), [y.order, x.order]) for own in positions]
        if (blank := blank_positions(*given)).any():
            given = list(_under_the_mask(array, (y, x), given, blank))
    if mapping is not None and all(dim in array.coords for dim in dims):
        try:
            lengths = measures(y.units, "m") and measures(x.units, "m")
            projected, locate = project(mapping, y.axis, x.axis, (y.metres(), x.metres()) if lengths else None)
        except InputError:
            if given is None:
                raise
        else:
            if given is None or _agree(given, projected):
                return Frame(grid_through(*projected, locate), (y, x))
            warn(f"The grid mapping of '{name}' disagrees with its latitudes and longitudes, which were used instead.")
    if given is None:
        raise InputError(f"'{name}' has a grid mapping, but no values for its coordinates {dims}.")
    return _right_handed(given[0], given[1], y, x)


def _under_the_mask(
    array: xr.DataArray, directions: tuple[Direction, ...], given: list[Array], blank: Array
) -> tuple[Array, Array]:
    """Positions for the points that have none, and so must have no values."""
    first = _along(array, [own.dimension for own in directions]).values
    held = _take(first, [own.order for own in directions])[blank]
    if min((~blank).any(axis=axis).sum() for axis in (0, 1)) < 2 or len(np.unique(held[np.isfinite(held)])) > 1:
        raise InputError(
            f"'{array.name}' has values at points that have no latitude and longitude. Add their positions."
        )
    return filled_in(given[0], given[1], blank)


def _plain(directions: tuple[Direction, ...], periodic: bool, coriolis: float | None) -> Frame:
    if len(directions) == 1 and directions[0].units in ("", "1"):
        if not periodic:
            raise InputError(f"'{directions[0].dimension}' has no units. For a ring, set input.periodic: true.")
        return Frame(ring(directions[0].axis.size), directions)
    *y, x = (direction.axis.coordinates * direction.metres() for direction in directions)
    return Frame(plane(y[0] if y else np.zeros(1), x, periodic=periodic, coriolis=coriolis), directions)


def _grid_mapping(dataset: xr.Dataset, array: xr.DataArray) -> dict[Hashable, Any] | None:
    name = attribute(array, "grid_mapping").partition(":")[0]  # the long form lists the coordinates
    if name not in dataset.variables or attribute(dataset[name], "grid_mapping_name") == "latitude_longitude":
        return None
    return dict(dataset[name].attrs)


def _agree(given: list[Array], projected: tuple[Array, Array]) -> bool:
    vectors = unit_vectors(*given)
    cell = np.linalg.norm(np.diff(vectors, axis=0), axis=-1).mean()
    return bool(np.linalg.norm(vectors - unit_vectors(*projected), axis=-1).max() < 0.02 * cell)


def _right_handed(latitude: Array, longitude: Array, y: Direction, x: Direction) -> Frame:
    """Of a mirrored grid, reverse the axis that runs south or else west."""
    j, i = (size // 2 for size in latitude.shape)
    here, below, left = (unit_vectors(latitude[at], longitude[at]) for at in ((j, i), (j - 1, i), (j, i - 1)))
    if np.cross(here - left, here - below) @ here < 0:
        if latitude[j, i] < latitude[j - 1, i]:
            latitude, longitude, y = latitude[::-1], longitude[::-1], y.reversed()
        else:
            latitude, longitude, x = latitude[:, ::-1], longitude[:, ::-1], x.reversed()
    return Frame(grid_through(latitude, longitude), (y, x))
