"""This module defines what every algorithm may ask of a horizontal grid."""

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
from hybridvar.geometry.calculus import AxisModes, Calculus, reciprocal
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import Earth, degrees, grid_angle
from hybridvar.geometry.harmonics import Harmonics, flat_harmonics
from hybridvar.geometry.spectral import SpectralRoot
from hybridvar.geometry.waves import Waves


def squared_distances(first: Array, second: Array, box: Array | None) -> Array:
    """Return the squared distances (n, m) between two sets of Cartesian points.

    `box` holds the period of each dimension, or 0 where it has none, and distances go the shortest way round.
    """
    if box is None or not box.any():
        return cdist(first, second, "sqeuclidean")
    squares = np.zeros((len(first), len(second)))
    for dimension in range(first.shape[1]):
        period = box[dimension]
        offset = np.abs(first[:, dimension, None] - second[:, dimension])
        if 0 < period < 2 * offset.max(initial=0):  # some pair is nearer the other way round
            np.minimum(offset, period - offset, out=offset)
        squares += np.square(offset, out=offset)
    return squares


def _distance_from_ends(axis: Axis, spacing: float) -> Array:
    """Return the distance from each point of an axis to its nearer end, or infinity if the axis has no ends."""
    if axis.periodic or axis.size == 1:
        return np.full(axis.size, np.inf)
    index = np.arange(axis.size)
    return np.minimum(index, index[::-1]) * spacing


@dataclass(frozen=True, eq=False)
class Grid(ABC):
    """A Grid holds the horizontal points of a state, and knows their distances, interpolation and transforms.

    A position on it is a pair (y, x). On a logically rectangular, right-handed grid these are fractional indices.
    """

    y: Axis
    x: Axis
    earth: Earth | None = None
    coriolis: float | None = None  # s⁻¹, for a grid that has no latitudes
    units: str = "m"  # of the axes' coordinates: m, degrees, or none where distances are in grid points

    @property
    def shape(self) -> tuple[int, int]:
        """Return (ny, nx)."""
        return self.y.size, self.x.size

    @property
    def size(self) -> int:
        """Return the number of points, as a 64-bit integer so that no product with an index overflows."""
        return np.prod(self.shape)  # type: ignore[return-value]

    @property
    @abstractmethod
    def spacing(self) -> tuple[float, float]:
        """Return the mean (dy, dx) in metres, with dx measured where `row_scale` is 1."""

    @property
    def is_line(self) -> bool:
        """Return whether the grid is a single row that does not lie on the Earth, such as a ring."""
        return self.y.size == 1 and self.earth is None

    @property
    def sides(self) -> list[tuple[int, float]]:
        """Return the number of points and the spacing of each axis that has more than one point."""
        return [(count, step) for count, step in zip(self.shape, self.spacing, strict=True) if count > 1]

    @property
    def extent(self) -> float:
        """Return the length of the domain's longest side."""
        return max(count * step for count, step in self.sides)

    def require_regular(self, what: str) -> None:  # noqa: B027
        """Refuse the feature named `what`, which needs rows and columns, if the grid has none. Most grids have them."""

    @property
    @abstractmethod
    def row_scale(self) -> Array:
        """Return h(y), the relative spacing along each row."""

    @abstractmethod
    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """Return the symmetric root of each correlation, so that one control vector is the same white noise to all."""

    @property
    def goes_round_the_globe(self) -> bool:
        """Return whether the roots of correlations are made on whole circles of latitude."""
        return self.units == "degrees" and self.x.periodic

    def affords_all_waves(self, reach: float) -> bool:
        """Return whether the root of a correlation with this reach is cheap, even if none of its waves is dropped."""
        return False

    def correlation_root(self, correlation: Correlation, discard: float, zero_mean: bool = False) -> SpectralRoot:
        """Return C^½ without the shortest waves, which hold the share `discard` of the variance.

        The diagonal of C is 1. With `zero_mean`, every field that the root makes has a mean of zero.
        """
        return self.correlation_roots([correlation], discard, zero_mean)[0]

    @abstractmethod
    def waves(self, shortest: float) -> Waves:
        """Return the grid's waves down to the wavelength `shortest`."""

    @abstractmethod
    def _modes_y(self) -> AxisModes:
        """Return the eigenfunctions along y that invert the Laplacian."""

    @cached_property
    def calculus(self) -> Calculus:
        """Return the grid's derivatives, which are per metre, and its inverse Laplacian."""
        dy, dx = self.spacing
        row_scale = self.row_scale
        calculus = Calculus(
            d_dy=self.y.derivative() * self.y.step / dy,
            d_dx=self.x.derivative() * self.x.step / dx,
            h=row_scale[:, None],
            over_h=reciprocal(row_scale),
            modes_y=self._modes_y(),
            modes_x=AxisModes.fourier(self.x, dx),
        )
        return jax.device_put(calculus)

    @cached_property
    def harmonics(self) -> Harmonics:
        """Return the Laplacian's eigenfunctions: bi-Fourier modes at the mean spacing, except on the whole sphere."""
        dy, dx = self.spacing
        return flat_harmonics((self.y, self.x), (dy, dx * self.row_scale.mean()))

    @cached_property
    def area(self) -> Array:
        """Return the share of the domain that each point stands for, (ny, nx)."""
        area = np.broadcast_to(self.row_scale[:, None], self.shape)
        return area / area.sum()

    def mean(self, fields: Array) -> Array:
        """Return the mean of each of the fields (…, ny, nx), weighted by area."""
        return np.sum(fields * self.area, axis=(-2, -1))

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """Return the positions (y, x) of all grid points, as flat arrays."""
        y, x = np.indices(self.shape, dtype=float).reshape(2, -1)
        return y, x

    @property
    def is_turned(self) -> bool:
        """Return whether grid-relative winds differ from earth-relative ones."""
        return self.earth is not None and not self.earth.aligned

    def boundary_weight(self, width: float) -> Array:
        """Return a weight (ny, nx) that is 1 on the lateral boundary and falls as cos² to 0 at `width` metres in."""
        distance = self._distance_from_boundary()
        return np.cos(np.pi / 2 * np.minimum(distance / width, 1)) ** 2 * (distance < width)

    def _distance_from_boundary(self) -> Array:
        """Return the distance (ny, nx) from each point to the lateral boundary, or infinity if there is none."""
        dy, dx = self.spacing
        along_y = _distance_from_ends(self.y, dy)[:, None]
        along_x = _distance_from_ends(self.x, dx) * self.row_scale[:, None]
        return np.minimum(along_y, along_x)

    def locate(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the position (y, x) of each latitude and longitude, or NaN outside the grid."""
        if self.earth is None:
            raise InputError("the grid has no latitudes and longitudes. Give positions as x and y.")
        valid = (np.abs(latitude) <= 90) & np.isfinite(longitude)
        y, x = np.full((2, len(latitude)), np.nan)
        y[valid], x[valid] = self.earth.locate(latitude[valid], longitude[valid])
        return self.y.confine(y), self.x.confine(x)

    def stencil(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the flat indices and weights, (points, 4) each, that interpolate bilinearly to positions."""
        rows, weight_y = self.y.stencil(y)
        columns, weight_x = self.x.stencil(x)
        index = rows[:, :, None] * self.x.size + columns[:, None, :]
        weight = weight_y[:, :, None] * weight_x[:, None, :]
        return index.reshape(-1, 4), weight.reshape(-1, 4)

    def sampled(self, fields: Array, y: Array, x: Array) -> Array:
        """Interpolate fields (…, ny, nx) to positions, as (positions, …).

        The result is NaN outside the grid, and next to a missing value.
        """
        inside = np.isfinite(y + x)
        flat_fields = fields.reshape(*fields.shape[:-2], -1)
        indices, weights = self.stencil(y[inside], x[inside])
        # A corner of no weight is left out, so that a missing value there does no harm.
        corners = (
            np.where(weight > 0, flat_fields[..., index] * weight, 0)
            for index, weight in zip(indices.T, weights.T, strict=True)
        )
        values = np.full((len(y), *fields.shape[:-2]), np.nan)
        values[inside] = np.moveaxis(np.asarray(sum(corners)), -1, 0)
        return values

    def places_of(self, index: Array | slice = slice(None)) -> Array:
        """Return the Cartesian coordinates of the grid points with these flat indices, by default of all."""
        y, x = self.nodes
        return self.cartesian(y[index], x[index])

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the latitude and longitude of each position."""
        assert self.earth is not None
        return degrees(self._interpolate_vectors(self.earth.vectors, y, x))

    def turning(self, y: Array, x: Array, index: Array) -> Array | None:
        """Return the angle that turns a grid-relative wind at the stencil's points to east and north at (y, x).

        `index` (positions, stencil) holds those points, and the angle broadcasts against it. None means no turn.
        """
        return self.angle(y, x)[:, None] if self.is_turned else None

    def carrying(self, y: Array, x: Array, index: Array) -> Array | None:
        """Return the angle that carries a wind to east and north from the stencil's points to (y, x), or None for 0."""
        return None

    def _interpolate_vectors(self, vectors: Array, y: Array, x: Array) -> Array:
        """Interpolate a field of vectors (ny, nx, 3) to positions, as (positions, 3)."""
        index, weight = self.stencil(y, x)
        return np.einsum("ps,psc->pc", weight, vectors.reshape(-1, 3)[index])

    def angle(self, y: Array, x: Array) -> Array:
        """Return the angle from north to the y axis at each position, anticlockwise, in radians.

        Directions are interpolated rather than angles, so a pole does no harm.
        """
        if self.earth is None or self.earth.aligned:
            return np.zeros(len(y))
        position = self._interpolate_vectors(self.earth.vectors, y, x)
        y_direction = self._interpolate_vectors(self.earth.y_direction, y, x)
        return grid_angle(position, y_direction)

    @abstractmethod
    def cartesian(self, y: Array, x: Array) -> Array:
        """Return positions as points (n, dimensions) whose Euclidean distance, wrapped by `box`, is the true one."""

    def distances(self, first: Array, second: Array) -> Array:
        """Return the distances (n, m) between two sets of Cartesian points, the shortest way round."""
        return np.sqrt(squared_distances(first, second, self.box))

    @property
    def box(self) -> Array | None:
        """Return the period of each Cartesian dimension, with 0 where it has none. None means that none has one."""
        return None
