"""Where a grid lies on the Earth, and which way its axes point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor

EARTH_RADIUS = 6_371_000.0  # m
EARTH_ROTATION = 7.292115e-5  # s⁻¹

# From latitudes and longitudes in degrees to positions (y, x) in fractional indices.
Locator = Callable[[Array, Array], tuple[Array, Array]]


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def degrees(vectors: Array) -> tuple[Array, Array]:
    """Latitude and longitude of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def after_the_widest_gap(longitude: Array) -> tuple[float, Array]:
    """The one from which the others take the least of the circle, eastwards; and all the gaps."""
    gaps = np.diff(circle := np.sort(longitude % 360), prepend=circle[-1] - 360)
    return circle[gaps.argmax()], gaps


def rotate(u: Tensor, v: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a vector anticlockwise. By the grid's angle, this takes grid-relative winds to earth-relative."""
    return cos * u - sin * v, sin * u + cos * v


def grid_angle(position: Array, y_direction: Array) -> Array:
    """The angle from north to the grid's y axis, anticlockwise, in radians."""
    east = unit_vectors(np.zeros(1), degrees(position)[1] + 90)
    north = np.cross(position / np.linalg.norm(position, axis=-1, keepdims=True), east)
    return np.arctan2(-np.sum(y_direction * east, axis=-1), np.sum(y_direction * north, axis=-1))


@dataclass(frozen=True, eq=False)
class Earth:
    latitude: Array  # (ny, nx), degrees
    longitude: Array
    locate: Locator
    aligned: bool = False  # whether the axes point east and north

    @cached_property
    def vectors(self) -> Array:
        return unit_vectors(self.latitude, self.longitude)

    @cached_property
    def y_direction(self) -> Array:
        return np.gradient(self.vectors, axis=0, edge_order=2 if len(self.vectors) > 2 else 1)

    @cached_property
    def angle(self) -> Array:
        """`grid_angle` at every grid point."""
        return np.zeros(self.latitude.shape) if self.aligned else grid_angle(self.vectors, self.y_direction)

    @property
    def coriolis(self) -> Array:
        return 2 * EARTH_ROTATION * np.sin(np.radians(self.latitude))

    def rolled(self, shift: int) -> "Earth":
        """For a grid that closes round the globe, after each column has moved by `shift`."""

        def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
            y, x = self.locate(latitude, longitude)
            return y, (x + shift) % self.latitude.shape[1]

        return Earth(np.roll(self.latitude, shift, 1), np.roll(self.longitude, shift, 1), locate, self.aligned)


def search_locator(vectors: Array) -> Locator:
    """Locate points in a grid known only by its unit vectors (ny, nx, 3), by inverting bilinear interpolation."""
    last = np.array(vectors.shape[:2]) - 1
    tree = KDTree(vectors.reshape(-1, 3))

    def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        target = unit_vectors(latitude, longitude)
        position = np.stack(np.unravel_index(tree.query(target)[1], vectors.shape[:2]), axis=1).astype(float)
        for _ in range(5):
            j, i = np.clip(np.floor(position).astype(int), 0, last - 1).T
            t, s = position[:, :1] - j[:, None], position[:, 1:] - i[:, None]
            corner = vectors[j, i]
            up, right = vectors[j + 1, i] - corner, vectors[j, i + 1] - corner
            twist = vectors[j + 1, i + 1] - corner - up - right
            here = corner + t * up + s * right + t * s * twist
            along_y, along_x = up + s * twist, right + t * twist
            # Newton's step towards the ray through the target, by Cramer's rule.
            normal = np.cross(along_y, along_x)
            volume = np.sum(normal * target, axis=1, keepdims=True)
            step = np.stack([np.cross(along_x, here), np.cross(here, along_y)], axis=1) @ target[:, :, None]
            position += np.clip(step[..., 0] / np.where(volume == 0, np.inf, volume), -1, 1)
        missed = np.linalg.norm(here - target, axis=1) > np.linalg.norm(up + right, axis=1)
        position[missed] = np.nan
        return position[:, 0], position[:, 1]

    return locate
