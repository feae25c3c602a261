"""The LETKF's weights: at each point, or at every few points and interpolated between them (Yang et al. 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.filters.precise import floored_rows, has_precise_report, weights_by_svd
from hybridvar.filters.tapering import CHUNK, Layer, Nodes, Tile
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Axis, Correlation

_FAINT = 1e-8  # a vertical taper, below which an observation is left out


@cache
def _triangle(members: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a lower triangle, and where each element of the whole matrix is in it."""
    row, column = np.tril_indices(members)
    place = np.zeros((members, members), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    # JAX remembers how it converted an array. Only 32 bits suit both of its precisions.
    return row.astype(np.int32), column.astype(np.int32), place.astype(np.int32)


def local_weights(tapers: Tensor, scaled: Array, innovation: Array, transform: Transform) -> Array:
    """At each point, T with the mean's weights as one more column: (points, K, K + 1)."""
    row, column, place = _triangle(scaled.shape[1])
    size = max(CHUNK // len(row), 1)
    sums: Tensor = 0.0
    for block in (slice(start, start + size) for start in range(0, len(scaled) or 1, size)):
        own = scaled[block].T.copy()
        sums = sums + tapers[:, block] @ (own[row] * own[column]).T
    return transform.weights(sums.take(place, axis=1), tapers @ (scaled * innovation[:, None]))


def weights_in_jax(tapers: Tensor | None, scaled: Tensor, innovation: Tensor) -> Tensor:
    """Return the `local_weights` of the plain transform in JAX, however precise the reports are.

    Without tapers there is one point, which takes all reports in full.
    """
    scaled, innovation = floored_rows(jnp.asarray(scaled), innovation)
    solve = _weights_in_single if scaled.dtype == np.float32 else _weights_by_gram
    return solve(tapers, scaled, innovation)


def _weights_by_gram(tapers: Tensor | None, scaled: Tensor, innovation: Tensor) -> Tensor:
    """Return the weights of the plain transform from VᵀV, which is the quick way."""
    if tapers is None:
        return Transform().weights(scaled.T @ scaled, innovation @ scaled)[None]
    return local_weights(jnp.asarray(tapers), scaled, innovation, Transform())


@jax.jit
def _weights_in_single(tapers: Tensor | None, scaled: Tensor, innovation: Tensor) -> Tensor:
    """Return the weights in single precision, by the slower SVD only if a precise report needs it."""
    return jax.lax.cond(has_precise_report(scaled), weights_by_svd, _weights_by_gram, tapers, scaled, innovation)


def every(axis: Axis, stride: int) -> Array:
    """Every `stride`-th point, and the last, unless the axis closes on the first."""
    return np.unique([*range(0, axis.size, stride), *([] if axis.periodic else [axis.size - 1])])


def _cells(axis: Axis, stride: int) -> Array:
    """For each point: the coarse points on either side, and the share of the second."""
    nodes, point = np.append(every(axis, stride), axis.size), np.arange(axis.size)
    cell = point // stride
    return np.column_stack([cell, (cell + 1) % (len(nodes) - 1), (point - nodes[cell]) / np.diff(nodes)[cell]])


@dataclass(frozen=True)
class LocalProblems:
    """All that the weights at some points depend on."""

    nodes: Nodes
    scaled: Array
    innovation: Array
    correlation: Correlation
    transform: Transform

    def part(self, layer: Layer, index: Array, axis: int = 0) -> tuple["LocalProblems", Layer]:
        """With some of the rows, or of the columns."""
        alike = tuple((own, points.take(index, axis), observed) for own, points, observed in layer.alike)
        nodes = replace(self.nodes, points=self.nodes.points.take(index, axis))
        return replace(self, nodes=nodes), replace(layer, alike=alike)

    def in_parts(self, layer: Layer, count: int) -> Iterator[tuple["LocalProblems", Layer]]:
        """Each with some of the rows or, on a mesh, of the points."""
        size = self.nodes.points.shape[axis := int(len(self.nodes.points) == 1)]
        return (self.part(layer, index, axis) for index in np.array_split(np.arange(size), min(count, size)))

    def solve(self, layer: Layer, threads: int = 0) -> Array:
        """(rows, columns, K, K + 1)."""
        rows, members = np.flatnonzero(layer.vertical > _FAINT), self.scaled.shape[1]
        values, root = np.empty((*self.nodes.points.shape[:2], members, members + 1)), np.sqrt(layer.vertical[rows])
        scaled = self.scaled[rows] * root[:, None]
        innovation = self.innovation[rows] * root
        level = replace(layer, fields=slice(None))

        def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
            found = local_weights(
                level.tapered(tapers, tile, rows[near]), scaled[near], innovation[near], self.transform
            )
            values[tile] = found.reshape(values[tile].shape)

        replace(self.nodes, places=self.nodes.places[rows]).for_each_tile(self.correlation, members, work, threads)
        return values


def interpolation_error(values: Array) -> float:
    """From second differences: of T as a share of the spread, or of the mean's weights as a share of their largest."""
    total = np.zeros((len(values), values.shape[1], 2))
    for axis in (own for own in range(2) if values.shape[own] > 3):
        inner = (slice(None),) * axis + (slice(1, -2),)  # the last cell may be shorter
        second = np.diff(values, 2, axis)[(slice(None),) * axis + (slice(-1),)] ** 2
        total[inner] += np.sqrt(np.stack([second[..., :-1].sum(axis=(2, 3)), second[..., -1].sum(axis=2)], axis=-1)) / 8
    largest = np.sqrt(np.sum(values[..., -1] ** 2, axis=2).max())
    return float(max(total[..., 0].max(), total[..., 1].max() / largest if largest else 0))


@dataclass(frozen=True)
class CoarseWeights:
    """The weights at every `stride`-th point, interpolated bilinearly in between."""

    y: Axis
    x: Axis
    stride: int
    values: Array | dict[int, Array]  # for each coarse row, (columns, K, K + 1)

    @classmethod
    def around(
        cls, y: Axis, x: Axis, stride: int, rows: slice, problems: LocalProblems, layer: Layer
    ) -> "CoarseWeights":
        """Only those that these rows of the grid need."""
        index = np.unique(_cells(y, stride)[rows, :2]).astype(int)
        return cls(y, x, stride, dict(zip(index, LocalProblems.solve(*problems.part(layer, index)), strict=True)))

    @classmethod
    def joined(cls, y: Axis, x: Axis, stride: int, *parts: Array) -> "CoarseWeights":
        return cls(y, x, stride, np.concatenate(parts, axis=int(y.size == 1)))

    @cached_property
    def _along(self) -> tuple[Array, Array]:
        return _cells(self.y, self.stride), _cells(self.x, self.stride)

    def __call__(self, perturbations: Array, rows: slice = slice(None)) -> Array:
        """From x′ (K, fields, rows, nx) to the analysis perturbations, and after them the increment of the mean."""
        members, fields, _, nx = perturbations.shape
        cells, across = -(-nx // self.stride), self._along[1]
        beside = across[:: self.stride, 1].astype(int)
        share = np.resize(across[:, 2], (cells, self.stride)).repeat(fields, axis=1)[:, :, None]
        found = np.empty((members + 1, *perturbations.shape[1:]))
        line, held = np.zeros((cells * self.stride, fields, members)), -1
        for row, (below, above, part) in enumerate(self._along[0][rows]):
            if self.stride > 1 and below != held:  # each cell's weights, and beside them their change across it
                first, last = (
                    np.concatenate([own[:cells], own[beside] - own[:cells]], axis=-1)
                    for own in (self.values[int(below)], self.values[int(above)])
                )
                held, change = below, last - first
            line[:nx] = perturbations[:, :, row].T
            if self.stride > 1:
                both = line.reshape(cells, -1, members) @ (first + part * change)
                blended = both[..., : members + 1] + share * both[..., members + 1 :]
            else:
                blended = line @ self.values[int(below)]
            found[:, :, row] = blended.reshape(-1, fields, members + 1)[:nx].T
        return found
