"""This module locates, interpolates and differentiates along one direction of a grid."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from hybridvar.arrays import Array

EDGE = 1e-3  # of a cell: how far past the edge rounded coordinates may put a point that is on it

_UNEVENNESS = 0.02  # of a step: how far a coordinate of a regular axis may stray from even spacing
_CLOSING_ERROR = 0.05  # of a step: how far the length of a closed axis may differ from its cycle
_ON_A_NODE = 1e-9  # of a cell: a position this near to a grid point is moved onto it
_NODES_EACH_SIDE = 3  # of a finite difference, which is then of sixth order


@dataclass(frozen=True, eq=False)
class Axis:
    """An Axis holds the ascending coordinates of one direction. A position on it is a fractional index into them."""

    coordinates: Array
    periodic: bool = False
    cycle: float | None = None  # coordinates that differ by this name the same place: 360 for longitudes

    @property
    def size(self) -> int:
        """Return the number of points."""
        return len(self.coordinates)

    @property
    def step(self) -> float:
        """Return the mean spacing of the coordinates, or 1 if there is only one."""
        return float(np.ptp(self.coordinates)) / (self.size - 1) if self.size > 1 else 1.0

    @property
    def is_regular(self) -> bool:
        """Return whether the coordinates ascend in even steps."""
        evenly_spaced = self.coordinates[0] + self.step * np.arange(self.size)
        return self.step > 0 and bool(np.abs(self.coordinates - evenly_spaced).max() < _UNEVENNESS * self.step)

    @property
    def closes(self) -> bool:
        """Return whether the axis goes exactly once round its cycle."""
        return self.cycle is not None and abs(self.size * self.step - self.cycle) < _CLOSING_ERROR * self.step

    def _extended_nodes(self) -> tuple[Array, Array]:
        """Return the indices and the coordinates of the points, with one more point beyond each end."""
        before_first = self.coordinates[0] - self.step
        after_last = self.coordinates[-1] + self.step
        return np.arange(-1.0, self.size + 1), np.concatenate([[before_first], self.coordinates, [after_last]])

    def index(self, coordinate: Array) -> Array:
        """Return the fractional index of each coordinate, or NaN outside the axis."""
        cycle = self.size * self.step if self.periodic else self.cycle
        if cycle is not None:
            start = self.coordinates[0] - 2 * EDGE * self.step
            coordinate = start + (coordinate - start) % cycle
        indices, coordinates = self._extended_nodes()
        return self.confine(np.interp(coordinate, coordinates, indices))

    def coordinate(self, index: Array) -> Array:
        """Return the coordinate at each fractional index."""
        indices, coordinates = self._extended_nodes()
        return np.interp(index, indices, coordinates)

    def confine(self, index: Array) -> Array:
        """Wrap fractional indices into a periodic axis, or replace those beyond the ends of a bounded one by NaN."""
        nearest = np.round(index)
        index = np.where(np.abs(index - nearest) < _ON_A_NODE, nearest, index)
        if self.periodic:
            return index % self.size
        inside = (index >= -EDGE) & (index <= self.size - 1 + EDGE)
        return np.where(inside, np.clip(index, 0, self.size - 1), np.nan)

    def stencil(self, index: Array) -> tuple[Array, Array]:
        """Return the neighbours and weights, (points, 2) each, that interpolate linearly to fractional indices."""
        below = np.floor(index).astype(int)
        above = (below + 1) % self.size if self.periodic else np.minimum(below + 1, self.size - 1)
        fraction = index - below
        return np.stack([below, above], axis=1), np.stack([1 - fraction, fraction], axis=1)

    def derivative(self) -> Array:
        """Return d/d(coordinate) as a matrix (size, size).

        It is spectral on a periodic axis. On a bounded one it is of sixth order, and falls to second at the ends.
        """
        if not self.periodic:
            return difference_matrix(self.coordinates, self.coordinates)
        wavenumber = 2 * np.pi * np.fft.fftfreq(self.size, self.step)
        forward_transform = np.fft.fft(np.eye(self.size), axis=0)
        return np.fft.ifft(1j * wavenumber[:, None] * forward_transform, axis=0).real


def lagrange(position: Array, count: int) -> Array:
    """Return the weights (points, count) that interpolate to each position by a polynomial through 0 … count − 1."""
    weights = np.ones((count, len(position)))
    for node, other_node in permutations(range(count), 2):
        weights[node] *= (position - other_node) / (node - other_node)
    return np.ascontiguousarray(weights.T)


def _nodes_around(nodes: Array, target: float) -> slice:
    """Choose the nodes of a finite difference: equally many on both sides of the target, or the three at an end."""
    first_not_below = int(np.searchsorted(nodes, target, "left"))
    first_above = int(np.searchsorted(nodes, target, "right"))
    reach = min(_NODES_EACH_SIDE, first_not_below, len(nodes) - first_above)
    if reach:
        return slice(first_not_below - reach, first_above + reach)
    return slice(None, 3) if first_not_below == 0 else slice(-3, None)


def difference_matrix(nodes: Array, targets: Array) -> Array:
    """Return the matrix (targets, nodes) that takes values at the nodes to first derivatives at the targets.

    Each derivative is that of the polynomial through up to three nodes on either side of the target.
    """
    matrix = np.zeros((len(targets), len(nodes)))
    if len(nodes) < 2:
        return matrix
    typical_step = np.ptp(nodes) / len(nodes)
    for row, target in zip(matrix, targets, strict=True):
        used = _nodes_around(nodes, target)
        powers = np.vander((nodes[used] - target) / typical_step, increasing=True).T
        slope_of_each_power = np.eye(len(powers))[1]  # at the target, only the first power has a slope
        row[used] = np.linalg.solve(powers, slope_of_each_power) / typical_step
    return matrix


def cubic_stencil(position: Array, size: int, periodic: bool) -> tuple[Array, Array]:
    """Return the indices and Lagrange's weights, (positions, 4) each, on an even axis of `size` points.

    Positions are counted in points. At an end the stencil is one-sided, and a shorter axis gives all the points it has.
    """
    nodes = min(4, size)
    first = np.floor(position).astype(int) - 1
    if not periodic:
        first = np.clip(first, 0, size - nodes)
    return (first[:, None] + np.arange(nodes)) % size, lagrange(position - first, nodes)
