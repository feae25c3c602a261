"""One direction of a grid."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array

EDGE = 1e-3  # of a cell: how far past the edge rounded coordinates may put a point that is on it


@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending coordinates. Positions along the axis are fractional indices into them."""

    coordinates: Array
    periodic: bool = False
    cycle: float | None = None  # coordinates that differ by this name the same place: 360 for longitudes

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @property
    def step(self) -> float:
        """The mean spacing."""
        return float(np.ptp(self.coordinates)) / (self.size - 1) if self.size > 1 else 1.0

    @property
    def is_regular(self) -> bool:
        even = self.coordinates[0] + self.step * np.arange(self.size)
        return self.step > 0 and bool(np.abs(self.coordinates - even).max() < 0.02 * self.step)

    @property
    def closes(self) -> bool:
        """Whether it goes once round its cycle."""
        return self.cycle is not None and abs(self.size * self.step - self.cycle) < 0.05 * self.step

    def _nodes(self) -> tuple[Array, Array]:
        """Indices and coordinates, with one more of each beyond both ends."""
        ends = self.coordinates[0] - self.step, self.coordinates[-1] + self.step
        return np.arange(-1.0, self.size + 1), np.concatenate([ends[:1], self.coordinates, ends[1:]])

    def index(self, coordinate: Array) -> Array:
        """The position of each coordinate; NaN outside the axis."""
        cycle = self.size * self.step if self.periodic else self.cycle
        if cycle is not None:
            start = self.coordinates[0] - 2 * EDGE * self.step
            coordinate = start + (coordinate - start) % cycle
        indices, coordinates = self._nodes()
        return self.confine(np.interp(coordinate, coordinates, indices))

    def coordinate(self, index: Array) -> Array:
        return np.interp(index, *self._nodes())

    def confine(self, index: Array) -> Array:
        """Positions wrapped into a periodic axis, or NaN beyond the ends of a bounded one."""
        nearest = np.round(index)
        index = np.where(np.abs(index - nearest) < 1e-9, nearest, index)
        if self.periodic:
            return index % self.size
        inside = (index >= -EDGE) & (index <= self.size - 1 + EDGE)
        return np.where(inside, np.clip(index, 0, self.size - 1), np.nan)

    def stencil(self, index: Array) -> tuple[Array, Array]:
        """Neighbours and weights of linear interpolation, (points, 2) each."""
        below = np.floor(index).astype(int)
        above = (below + 1) % self.size if self.periodic else np.minimum(below + 1, self.size - 1)
        return np.stack([below, above], axis=1), np.stack([1 - (index - below), index - below], axis=1)

    def derivative(self) -> Array:
        """d/d(coordinate) as a matrix: spectral if periodic, else of sixth order, falling to second at the ends."""
        if not self.periodic:
            return difference_matrix(self.coordinates, self.coordinates)
        wavenumber = 2 * np.pi * np.fft.fftfreq(self.size, self.step)
        return np.fft.ifft(1j * wavenumber[:, None] * np.fft.fft(np.eye(self.size), axis=0), axis=0).real


def lagrange(position: Array, count: int) -> Array:
    """The weights (points, count) of the polynomial through 0, 1, … count − 1."""
    others = {node: np.delete(np.arange(count), node) for node in range(count)}
    return np.stack([np.prod((position[:, None] - own) / (node - own), axis=1) for node, own in others.items()], 1)


def difference_matrix(nodes: Array, targets: Array) -> Array:
    """First derivatives at the targets, from up to three nodes on either side of each."""
    matrix = np.zeros((len(targets), len(nodes)))
    if len(nodes) < 2:
        return matrix
    unit = np.ptp(nodes) / len(nodes)
    for row, target in zip(matrix, targets, strict=True):
        left, right = int(np.searchsorted(nodes, target, "left")), int(np.searchsorted(nodes, target, "right"))
        reach = min(3, left, len(nodes) - right)
        used = slice(left - reach, right + reach) if reach else slice(None, 3) if left == 0 else slice(-3, None)
        powers = np.vander((nodes[used] - target) / unit, increasing=True).T
        row[used] = np.linalg.solve(powers, np.eye(len(powers))[1]) / unit
    return matrix
