"""Compute H B Hᵀ in closed form, in NumPy or differentiably in JAX. The form holds for any lengths.

Between the grid points i and j, which are r apart, B is c(r) · Π_k c_k(h_ki − h_kj) · f_i·f_j. The h_k are the
coordinates of similarities, and the features f are members or vertical modes. H takes each report's features from the
few grid points around it, which are called its corners.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from itertools import combinations_with_replacement
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, namespace, pytree
from hybridvar.geometry import Correlation, Grid

_NEGLIGIBLE_IMAGE = 1e-4  # the correlation half way round a periodic domain, up to which its images are left out
_IMAGES = np.arange(-40, 41)  # the turns round a periodic axis that are summed

Period = tuple[int, float]  # of one dimension of a place: its points, or 0 if it is not periodic, and their step


@pytree
class Corners:
    """Corners hold what a kernel needs of p reports. The features are already multiplied by the weights of H."""

    places: Tensor  # (p, corners, dimensions), Cartesian
    coordinates: Tensor  # (p, corners, similarities)
    features: Tensor  # (p, corners, scales, features)

    @classmethod
    def at(cls, places: Array, features: Array, coordinates: Sequence[Array] = ()) -> "Corners":
        """Give each report one corner, from its place, its features (p, features) and each similarity's coordinate."""
        by_similarity = np.reshape(coordinates, (len(coordinates), len(places))).T
        return cls(places[:, None], by_similarity[:, None], features[:, None, None])

    def __getitem__(self, rows: Array) -> "Corners":
        """Return the corners of some reports, with features in double precision."""
        return Corners(self.places[rows], self.coordinates[rows], self.features[rows].astype(float, copy=False))


def _periods_of(grid: Grid) -> tuple[Period, ...]:
    """Return the period of each dimension of the grid's Cartesian places."""
    no_period = 0, 1.0
    if grid.box is None:
        return no_period, no_period, no_period
    return tuple((axis.size, axis.step) if axis.periodic and axis.size > 1 else no_period for axis in (grid.y, grid.x))


def room_before_images(grid: Grid, correlation: Correlation) -> float:
    """Return the factor by which a length may grow before the correlation's periodic images matter."""
    periods = [points * step for points, step in _periods_of(grid) if points]
    if not periods or np.isinf(correlation.length):
        return np.inf
    return min(periods) / 2 / correlation.reach(_NEGLIGIBLE_IMAGE)


def has_kernel(grid: Grid, scales: Sequence[Correlation]) -> bool:
    """Return whether a kernel equals the root that has these horizontal correlations on one control vector.

    Only Gaussians can be summed over their images, or convolved with each other.
    """
    if any(scale.simple != scale for scale in scales):
        return False
    if all(scale.is_gaussian for scale in scales):
        return True
    return len(scales) == 1 and room_before_images(grid, scales[0]) >= 1


def _wrapped_gaussian(axis: Period, inverse_length: Tensor) -> Tensor:
    """Return the Gaussian at each number of steps along a periodic axis, summed over its images."""
    points, step = axis
    gaps = step * (np.arange(points)[:, None] + points * _IMAGES)
    return namespace(inverse_length).exp(-((gaps * inverse_length) ** 2) / 2).sum(axis=1)


@pytree
class Kernel:
    """A Kernel gives H B Hᵀ from the reports' corners. It may have several horizontal scales, each with its features.

    Between two scales, the correlation c is the convolution of their roots, as on a plane.
    """

    inverse_lengths: Tensor  # of each scale, and then of each similarity; 0 for a correlation of 1
    shapes: tuple[Correlation, ...] = field(metadata=STATIC)  # of length 1: that of the scales, then each similarity's
    axes: tuple[Period, ...] = field(metadata=STATIC)
    dimensions: int = field(metadata=STATIC)  # of the domain: 1 for a ring, and 2 for a sphere too
    sums_images: bool = field(metadata=STATIC)  # for Gaussians between grid points; else only the nearest image counts

    @classmethod
    def of(
        cls, grid: Grid, scales: Sequence[Correlation], alike: Sequence[Correlation] = (), sums_images: bool = False
    ) -> "Kernel":
        """Return the kernel of some horizontal correlations of one shape, and of those of any similarities."""
        axes = _periods_of(grid)
        return cls(
            inverse_lengths=1 / np.array([correlation.length for correlation in (*scales, *alike)], float),
            shapes=tuple(replace(correlation, length=1.0) for correlation in (scales[0], *alike)),
            axes=axes,
            dimensions=1 if grid.is_line else 2,
            sums_images=sums_images and any(points for points, _ in axes),
        )

    def refined(self, parts: int) -> "Kernel":
        """Return the kernel with each step of a periodic axis cut into parts, for places between the grid points."""
        return replace(self, axes=tuple((points * parts, step / parts) for points, step in self.axes))

    def snapped(self, places: Array) -> Array:
        """Move places (p, dimensions) to the nearest step of each periodic axis, as the sum of images needs them."""
        moved = places.copy()
        for dimension, (points, step) in enumerate(self.axes):
            if points:
                moved[:, dimension] = np.round(places[:, dimension] / step) % points * step
        return moved

    def __call__(self, corners: Corners, mixed: Tensor | None = None) -> Tensor:
        """Return H B Hᵀ, (p, p). Given the features times a symmetric matrix M as `mixed`, f·f′ becomes f·M f′."""
        features = corners.features
        mixed = features if mixed is None else mixed
        total = 0
        for first, second in combinations_with_replacement(range(features.shape[2]), 2):
            pair = [first] if first == second else [first, second]
            left = mixed[:, :, pair].reshape(*features.shape[:2], -1)
            right = features[:, :, pair[::-1]].reshape(left.shape)
            inverse_length, peak = self._between_scales(first, second)
            total += self._summed_over_corners(corners, peak * left, right, inverse_length)
        return total

    def _between_scales(self, first: int, second: int) -> tuple[Tensor, Tensor]:
        """Return the inverse length and the peak of the correlation between two scales."""
        first_inverse = self.inverse_lengths[first]
        second_inverse = self.inverse_lengths[second]
        norm = (self._sum_of_images(first_inverse) * self._sum_of_images(second_inverse)) ** 0.5
        if first == second:
            return first_inverse, 1 / norm
        inverse_length = ((first_inverse**-2 + second_inverse**-2) / 2) ** -0.5
        peak = (inverse_length**2 / (first_inverse * second_inverse)) ** (self.dimensions / 2)
        return inverse_length, peak / norm

    def _wrapped(self, inverse_length: Tensor) -> dict[int, Tensor]:
        """Tabulate the Gaussian with its images along each dimension in which those are summed."""
        if not self.sums_images:
            return {}
        periodic = {dimension: axis for dimension, axis in enumerate(self.axes) if axis[0]}
        return {dimension: _wrapped_gaussian(axis, inverse_length) for dimension, axis in periodic.items()}

    def _sum_of_images(self, inverse_length: Tensor) -> Tensor:
        """Return what a Gaussian's periodic images add up to at distance 0. It is 1 where there are none."""
        total = 1.0
        for table in self._wrapped(inverse_length).values():
            total *= table[0]
        return total

    def _summed_over_corners(self, corners: Corners, left: Tensor, right: Tensor, inverse_length: Tensor) -> Tensor:
        """Return the sum over all pairs of corners of their correlation times left·right, each (p, corners, n)."""
        library = namespace(inverse_length, left)
        wrapped = self._wrapped(inverse_length)

        def of_pair(first: Tensor, second: Tensor) -> Tensor:
            correlation = self._correlation(corners, first, second, inverse_length, wrapped, library)
            return correlation * (left[:, first] @ right[:, second].T)

        reports, corner_count, _ = left.shape
        if corner_count == 1:
            return of_pair(0, 0)

        def add_pair(total: Tensor, pair: Tensor) -> tuple[Tensor, None]:
            # A corner with itself counts half, since the transpose is added in the end.
            return total + of_pair(pair[0], pair[1]) / (1 + (pair[0] == pair[1])), None

        pairs = np.column_stack(np.triu_indices(corner_count))
        half = library.zeros((reports, reports))
        if library is np:
            for pair in pairs:
                half, _ = add_pair(half, pair)
        else:  # so that the body is compiled only once
            half, _ = jax.lax.scan(add_pair, half, pairs)
        return half + half.T

    def _correlation(
        self,
        corners: Corners,
        first: Tensor,
        second: Tensor,
        inverse_length: Tensor,
        wrapped: dict[int, Tensor],
        library: Any,
    ) -> Tensor:
        """Return the correlation between one corner of every report and another, (p, p)."""

        def gaps(values: Tensor, column: int) -> Tensor:
            return values[:, first, None, column] - values[None, :, second, column]

        correlation = 1.0
        squared_distance = 0.0
        for dimension, (points, step) in enumerate(self.axes):
            gap = gaps(corners.places, dimension)
            if dimension in wrapped:
                correlation *= wrapped[dimension][library.round(abs(gap) / step).astype(int)]
            elif points:
                squared_distance += library.minimum(abs(gap), points * step - abs(gap)) ** 2
            else:
                squared_distance += gap**2

        squares = [squared_distance * inverse_length**2]
        for column, inverse in enumerate(self.inverse_lengths[corners.features.shape[2] :]):
            squares.append(gaps(corners.coordinates, column) ** 2 * inverse**2)
        gaussian_square = 0.0  # a product of Gaussians takes only one exponential
        for shape, square in zip(self.shapes, squares, strict=True):
            if shape.is_gaussian:
                gaussian_square += square
            else:
                correlation *= shape.of_square(square, library)
        return correlation * library.exp(-gaussian_square / 2)
