"""This module says where a grid lies on the Earth, and which way its axes point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor

EARTH_RADIUS = 6_371_000.0  # m
EARTH_ROTATION = 7.292115e-5  # s⁻¹

# A Locator takes latitudes and longitudes in degrees to positions (y, x) in fractional indices.
Locator = Callable[[Array, Array], tuple[Array, Array]]

_NEWTON_STEPS = 5


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Return the unit vectors (…, 3) from the Earth's centre towards latitudes and longitudes in degrees."""
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def degrees(vectors: Array) -> tuple[Array, Array]:
    """Return the latitude and longitude, in degrees, of vectors (…, 3) of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def after_the_widest_gap(longitude: Array) -> tuple[float, Array]:
    """Return the longitude just east of the widest gap between these longitudes, and the widths of all the gaps.

    Counted eastwards from that longitude, the others take up the least of the circle.
    """
    ascending = np.sort(longitude % 360)
    gaps = np.diff(ascending, prepend=ascending[-1] - 360)
    return ascending[gaps.argmax()], gaps


def rotate(u: Tensor, v: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a vector anticlockwise. By the grid's angle, this takes grid-relative winds to earth-relative."""
    return cos * u - sin * v, sin * u + cos * v


def grid_angle(position: Array, y_direction: Array) -> Array:
    """Return the angle from north to the grid's y axis, anticlockwise, in radians. Both arguments are (…, 3)."""
    _, longitude = degrees(position)
    east = unit_vectors(np.zeros(1), longitude + 90)
    north = np.cross(position / np.linalg.norm(position, axis=-1, keepdims=True), east)
    return np.arctan2(-np.sum(y_direction * east, axis=-1), np.sum(y_direction * north, axis=-1))


@dataclass(frozen=True, eq=False)
class Earth:
    """An Earth holds the latitude and longitude of every grid point, and the function that finds a place among them."""

    latitude: Array  # (ny, nx), degrees
    longitude: Array
    locate: Locator
    aligned: bool = False  # whether the axes point east and north
    y_axis: Array | None = None  # (ny, nx, 3): `y_direction`, for points that do not lie in columns

    @cached_property
    def vectors(self) -> Array:
        """Return the unit vector of every grid point, (ny, nx, 3)."""
        return unit_vectors(self.latitude, self.longitude)

    @cached_property
    def y_direction(self) -> Array:
        """Return a vector along the grid's y axis at every grid point, (ny, nx, 3). It is not normalised."""
        if self.y_axis is not None:
            return self.y_axis
        return np.gradient(self.vectors, axis=0, edge_order=2 if len(self.vectors) > 2 else 1)

    @cached_property
    def angle(self) -> Array:
        """Return the angle from north to the y axis at every grid point, anticlockwise, in radians."""
        return np.zeros(self.latitude.shape) if self.aligned else grid_angle(self.vectors, self.y_direction)

    @property
    def coriolis(self) -> Array:
        """Return the Coriolis parameter at every grid point, in s⁻¹."""
        return 2 * EARTH_ROTATION * np.sin(np.radians(self.latitude))

    def rolled(self, shift: int) -> "Earth":
        """Return the Earth of a grid that closes round the globe, after each of its columns has moved by `shift`."""

        def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
            y, x = self.locate(latitude, longitude)
            return y, (x + shift) % self.latitude.shape[1]

        return Earth(np.roll(self.latitude, shift, 1), np.roll(self.longitude, shift, 1), locate, self.aligned)


def _bilinear_surface(vectors: Array, position: Array) -> tuple[Array, Array, Array, Array]:
    """Interpolate a grid's unit vectors (ny, nx, 3) bilinearly to fractional indices (points, 2).

    Return the interpolated point, its derivatives along y and along x, and the diagonal of its cell, (points, 3) each.
    A position outside the grid is extrapolated from the nearest cell.
    """
    last_cell = np.array(vectors.shape[:2]) - 2
    row, column = np.clip(np.floor(position).astype(int), 0, last_cell).T
    fraction_y = position[:, :1] - row[:, None]
    fraction_x = position[:, 1:] - column[:, None]
    corner = vectors[row, column]
    up = vectors[row + 1, column] - corner
    right = vectors[row, column + 1] - corner
    twist = vectors[row + 1, column + 1] - corner - up - right
    point = corner + fraction_y * up + fraction_x * right + fraction_y * fraction_x * twist
    along_y = up + fraction_x * twist
    along_x = right + fraction_y * twist
    return point, along_y, along_x, up + right


def _newton_step(point: Array, along_y: Array, along_x: Array, target: Array) -> Array:
    """Return the change of (y, x) that moves points of a surface towards the rays through their targets.

    This is Newton's step, solved by Cramer's rule and limited to one cell each way.
    """
    determinant = np.sum(np.cross(along_y, along_x) * target, axis=1, keepdims=True)
    numerators = np.stack([np.cross(along_x, point), np.cross(point, along_y)], axis=1) @ target[:, :, None]
    return np.clip(numerators[..., 0] / np.where(determinant == 0, np.inf, determinant), -1, 1)


def search_locator(vectors: Array) -> Locator:
    """Return a locator for a grid that is known only by its unit vectors (ny, nx, 3).

    It starts at the nearest grid point and inverts bilinear interpolation. Where it ends more than a cell's diagonal
    from the place that it seeks, it returns NaN.
    """
    tree = KDTree(vectors.reshape(-1, 3))

    def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        target = unit_vectors(latitude, longitude)
        _, nearest = tree.query(target)
        position = np.stack(np.unravel_index(nearest, vectors.shape[:2]), axis=1).astype(float)
        for _ in range(_NEWTON_STEPS):
            point, along_y, along_x, diagonal = _bilinear_surface(vectors, position)
            position += _newton_step(point, along_y, along_x, target)
        missed = np.linalg.norm(point - target, axis=1) > np.linalg.norm(diagonal, axis=1)
        position[missed] = np.nan
        return position[:, 0], position[:, 1]

    return locate
