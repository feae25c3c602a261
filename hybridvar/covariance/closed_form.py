"""Describe a term of a covariance by its lengths and its features, from which a `Kernel` gives H B Hᵀ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array
from hybridvar.covariance.kernel import Corners, Kernel, room_before_images
from hybridvar.geometry import Correlation, Grid, Points, Similarity

ByPoint = Callable[[Points], Array]  # it gives a number, or a row of numbers, for each point


@dataclass(frozen=True)
class Stencils:
    """Stencils hold a linear H as the list of its weights, each with the point that it reads and the row that it is in.

    A covariance that wraps another, as D B Dᵀ, hands on the stencils of H D.
    """

    points: Points
    weight: Array
    row: Array
    count: int  # of the rows

    @classmethod
    def of(cls, matrix: csr_array, grid: Grid) -> "Stencils":
        """Return the stencils of a sparse matrix whose columns are the elements of a flat state, or of a window."""
        entries = matrix.tocoo()
        has_weight = entries.data != 0
        field, node = np.divmod(entries.col[has_weight], grid.size)
        y, x = np.divmod(node, grid.x.size)
        return cls(Points(field, y, x), entries.data[has_weight], entries.row[has_weight], matrix.shape[0])

    @classmethod
    def picking(cls, points: Points) -> "Stencils":
        """Return the stencils that pick each of some points."""
        count = len(points.field)
        return cls(points, weight=np.ones(count), row=np.arange(count), count=count)

    def times(self, factor_at: ByPoint) -> "Stencils":
        """Return the stencils with each weight multiplied by a factor at its point."""
        return replace(self, weight=self.weight * factor_at(self.points))

    def kept(self, is_kept: Array) -> "Stencils":
        """Return the stencils with only some of their weights."""
        points = Points(self.points.field[is_kept], self.points.y[is_kept], self.points.x[is_kept])
        return Stencils(points, self.weight[is_kept], self.row[is_kept], self.count)


@dataclass(frozen=True)
class Features:
    """Features are the products of some vertical modes with some members, under one horizontal correlation.

    A static covariance has its σ for the only member.
    """

    correlation: Correlation
    vertical: Array  # (fields, modes), with zeros in a field that it does not reach
    members_at: ByPoint  # (points, members)

    def summed(self, stencils: Stencils, target: Array, targets: int) -> Array:
        """Return the weighted sum of the features that go to each `target`, as (targets, modes · members)."""
        members = self.members_at(stencils.points)
        entries = target, np.arange(len(target))
        by_mode = [
            csr_array((stencils.weight * mode[stencils.points.field], entries), (targets, len(target))) @ members
            for mode in self.vertical.T
        ]
        return np.hstack(by_mode)


def _corner_of_weights(row: Array, node: Array, grid: Grid) -> Array:
    """Number the distinct grid points of each row from 0, and return that number for each weight."""
    distinct, place = np.unique(row.astype(np.int64) * grid.size + node, return_inverse=True)
    row_of_distinct = distinct // grid.size
    first_of_row = np.searchsorted(row_of_distinct, row_of_distinct)
    return (np.arange(len(distinct)) - first_of_row)[place]


@dataclass(frozen=True)
class ClosedForm:
    """A ClosedForm is one term of a covariance that acts point by point. Its scales share one control vector."""

    grid: Grid
    scales: tuple[Features, ...]
    alike: tuple[Similarity, ...] = ()  # whose coordinates are the same on all levels
    variable: str | None = None  # whose σ and length it has, if it is static
    wrappers: tuple[Callable[[Stencils], Stencils], ...] = ()  # from H to H D, for each D around it, outermost first

    def wrapped(self, wrapper: Callable[[Stencils], Stencils]) -> "ClosedForm":
        """Return the term of D B Dᵀ, where `wrapper` turns the stencils of any H into those of H D."""
        return replace(self, wrappers=(wrapper, *self.wrappers))

    @property
    def has_images(self) -> bool:
        """Return whether a correlation reaches so far round a periodic domain that its images matter."""
        return any(room_before_images(self.grid, scale.correlation) < 1 for scale in self.scales)

    @property
    def kernel(self) -> Kernel:
        """Return the kernel of this term's lengths."""
        correlations = [scale.correlation for scale in self.scales]
        return Kernel.of(self.grid, correlations, [factor.correlation for factor in self.alike], self.has_images)

    def corners(self, stencils: Stencils, places: Array | None = None) -> Corners:
        """Return the features of each row of H at each grid point that it reads.

        Given the rows' Cartesian `places`, each has all its features in one corner there. That is up to 16 times
        cheaper, but leaves out how H smooths a correlation of a few spacings.
        """
        for wrapper in self.wrappers:
            stencils = wrapper(stencils)
        is_reached = np.any([scale.vertical.any(axis=1) for scale in self.scales], axis=0)
        stencils = stencils.kept(is_reached[stencils.points.field] & (stencils.weight != 0))
        node = stencils.points.y * self.grid.x.size + stencils.points.x
        corner = _corner_of_weights(stencils.row, node, self.grid) if places is None else np.zeros(len(node), int)
        shape = stencils.count, corner.max(initial=0) + 1
        target = np.ravel_multi_index((stencils.row, corner), shape)
        targets = shape[0] * shape[1]

        if places is None:
            node_of_corner = np.zeros(targets, int)
            node_of_corner[target] = node
            places = self.grid.places_of(node_of_corner)
        share = np.abs(stencils.weight)
        share = share / np.bincount(target, share)[target]
        coordinates = np.zeros((targets, len(self.alike)))
        for column, similarity in enumerate(self.alike):
            coordinates[:, column] = np.bincount(target, share * similarity.values.ravel()[node], targets)
        features = np.stack([scale.summed(stencils, target, targets) for scale in self.scales], axis=1)
        return Corners(*(values.reshape(*shape, *values.shape[1:]) for values in (places, coordinates, features)))

    def among(self, stencils: Stencils) -> Array:
        """Return H B Hᵀ of this term, (p, p)."""
        return matrix_of(self.kernel, self.corners(stencils))


def matrix_of(kernel: Kernel, corners: Corners) -> Array:
    """Return a kernel's matrix in NumPy, and spend no work on the reports that have no features."""
    count = len(corners.features)
    rows = np.flatnonzero(corners.features.any(axis=(1, 2, 3)))
    if len(rows) == count > 0:
        return kernel(corners)
    matrix = np.zeros((count, count))
    if len(rows):
        matrix[np.ix_(rows, rows)] = kernel(corners[rows])
    return matrix
