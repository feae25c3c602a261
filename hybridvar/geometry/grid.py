"""What every algorithm may ask of a horizontal grid."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy.spatial.distance import cdist

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.calculus import Calculus, Modes, reciprocal
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import Earth, degrees, grid_angle
from hybridvar.geometry.harmonics import Harmonics, flat_harmonics
from hybridvar.geometry.spectral import SpectralRoot
from hybridvar.geometry.waves import Waves


def squared_distances(first: Array, second: Array, box: Array | None) -> Array:
    """Between two sets of Cartesian points, the shortest way round a box with these periods."""
    if box is None or not box.any():
        return cdist(first, second, "sqeuclidean")
    square = np.zeros((len(first), len(second)))
    for axis in range(first.shape[1]):
        offset = np.abs(first[:, axis, None] - second[:, axis])
        if 0 < box[axis] < 2 * offset.max(initial=0):
            np.minimum(offset, box[axis] - offset, out=offset)
        square += np.square(offset, out=offset)
    return square


@dataclass(frozen=True, eq=False)
class Grid(ABC):
    """A position on it is a pair (y, x): on a logically rectangular, right-handed grid, of fractional indices."""

    y: Axis
    x: Axis
    earth: Earth | None = None
    coriolis: float | None = None  # s⁻¹, for a grid that has no latitudes
    units: str = "m"  # of the axes' coordinates: m, degrees, or none where distances are in grid points

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def size(self) -> int:
        """As a 64-bit integer, so that no product with an index overflows."""
        return np.prod(self.shape)  # type: ignore[return-value]

    @property
    @abstractmethod
    def spacing(self) -> tuple[float, float]:
        """The mean (dy, dx) in metres; dx where `row_scale` is 1."""

    @property
    def is_line(self) -> bool:
        return self.y.size == 1 and self.earth is None

    @property
    def sides(self) -> list[tuple[int, float]]:
        """The number of points and the spacing, of each axis that has several."""
        return [(count, step) for count, step in zip(self.shape, self.spacing, strict=True) if count > 1]

    @property
    def extent(self) -> float:
        """The length of the domain's longest side."""
        return max(count * step for count, step in self.sides)

    def require_regular(self, what: str) -> None:  # noqa: B027
        """Refuses by name what needs rows and columns, if the grid has none."""

    @property
    @abstractmethod
    def row_scale(self) -> Array:
        """h(y), the relative spacing along each row."""

    @abstractmethod
    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """The symmetric root of each, so that one control vector serves them all as the same white noise."""

    def correlation_root(self, correlation: Correlation, discard: float, zero_mean: bool = False) -> SpectralRoot:
        """C^½ without the shortest waves, which hold the share `discard` of the variance. The diagonal is 1."""
        return self.correlation_roots([correlation], discard, zero_mean)[0]

    @abstractmethod
    def waves(self, shortest: float) -> Waves:
        """Those down to this wavelength."""

    @abstractmethod
    def _modes_y(self) -> Modes:
        """The eigenfunctions along y that invert the Laplacian."""

    @cached_property
    def calculus(self) -> Calculus:
        (dy, dx), h = self.spacing, self.row_scale
        d_dy, d_dx = self.y.derivative() * self.y.step / dy, self.x.derivative() * self.x.step / dx
        return jax.device_put(
            Calculus(d_dy, d_dx, h[:, None], reciprocal(h), self._modes_y(), Modes.fourier(self.x, dx))
        )

    @cached_property
    def harmonics(self) -> Harmonics:
        """Bi-Fourier modes at the mean spacing, unless the grid is the whole sphere."""
        return flat_harmonics((self.y, self.x), (self.spacing[0], self.spacing[1] * self.row_scale.mean()))

    @cached_property
    def area(self) -> Array:
        """The share of the domain that each point stands for, (ny, nx)."""
        area = np.broadcast_to(self.row_scale[:, None], self.shape)
        return area / area.sum()

    def mean(self, fields: Array) -> Array:
        """Over the area of each of (…, ny, nx)."""
        return np.sum(fields * self.area, axis=(-2, -1))

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The positions (y, x) of all grid points, flat."""
        y, x = np.indices(self.shape, dtype=float).reshape(2, -1)
        return y, x

    @property
    def is_turned(self) -> bool:
        """Whether grid-relative winds differ from earth-relative ones."""
        return self.earth is not None and not self.earth.aligned

    def boundary_weight(self, width: float) -> Array:
        """1 on the lateral boundary, falling as cos² to 0 at `width` metres inside it; (ny, nx)."""
        distance = self._from_the_boundary()
        return np.cos(np.pi / 2 * np.minimum(distance / width, 1)) ** 2 * (distance < width)

    def _from_the_boundary(self) -> Array:
        inside = []
        for axis, spacing in zip((self.y, self.x), self.spacing, strict=True):
            steps = np.minimum(np.arange(axis.size), np.arange(axis.size)[::-1])
            inside.append(np.full(axis.size, np.inf) if axis.periodic or axis.size == 1 else steps * spacing)
        return np.minimum(inside[0][:, None], inside[1] * self.row_scale[:, None])

    def locate(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """The position of each point; NaN outside the grid."""
        if self.earth is None:
            raise InputError("the grid has no latitudes and longitudes. Give positions as x and y.")
        valid = (np.abs(latitude) <= 90) & np.isfinite(longitude)
        y, x = np.full((2, len(latitude)), np.nan)
        y[valid], x[valid] = self.earth.locate(latitude[valid], longitude[valid])
        return self.y.confine(y), self.x.confine(x)

    def stencil(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Flat indices and weights of bilinear interpolation, (points, 4) each."""
        (rows, weight_y), (columns, weight_x) = self.y.stencil(y), self.x.stencil(x)
        index = rows[:, :, None] * self.x.size + columns[:, None, :]
        return index.reshape(-1, 4), (weight_y[:, :, None] * weight_x[:, None, :]).reshape(-1, 4)

    def sampled(self, fields: Array, y: Array, x: Array) -> Array:
        """From (…, ny, nx) to (positions, …); NaN outside the grid, and next to a missing value."""
        values, inside = np.full((len(y), *fields.shape[:-2]), np.nan), np.isfinite(y + x)
        flat, (points, weights) = fields.reshape(*fields.shape[:-2], -1), self.stencil(y[inside], x[inside])
        corners = (np.where(own > 0, flat[..., at] * own, 0) for at, own in zip(points.T, weights.T, strict=True))
        values[inside] = np.moveaxis(np.asarray(sum(corners)), -1, 0)
        return values

    def places_of(self, index: Array | slice = slice(None)) -> Array:
        """`cartesian` of grid points, by their flat indices; by default of all."""
        return self.cartesian(*(own[index] for own in self.nodes))

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The latitude and longitude of each position."""
        assert self.earth is not None
        return degrees(self._interpolate(self.earth.vectors, y, x))

    def turning(self, y: Array, x: Array, index: Array) -> Array | None:
        """The angle from the axes at the points `index` (p, stencil) to east and north at (y, x), if there is one."""
        return self.angle(y, x)[:, None] if self.is_turned else None

    def _interpolate(self, vectors: Array, y: Array, x: Array) -> Array:
        index, weight = self.stencil(y, x)
        return np.einsum("ps,psc->pc", weight, vectors.reshape(-1, 3)[index])

    def angle(self, y: Array, x: Array) -> Array:
        """The angle from north to the y axis at each position. Directions are interpolated, so a pole does no harm."""
        if self.earth is None or self.earth.aligned:
            return np.zeros(len(y))
        return grid_angle(self._interpolate(self.earth.vectors, y, x), self._interpolate(self.earth.y_direction, y, x))

    @abstractmethod
    def cartesian(self, y: Array, x: Array) -> Array:
        """Points (n, dimensions) between which Euclidean distance, wrapped by `box`, is the true distance."""

    def distances(self, first: Array, second: Array) -> Array:
        """Between two sets of Cartesian points, the shortest way round."""
        return np.sqrt(squared_distances(first, second, self.box))

    @property
    def box(self) -> Array | None:
        """The period of each Cartesian dimension, 0 where it has none."""
        return None
