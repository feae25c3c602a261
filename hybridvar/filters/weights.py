"""The LETKF's weights: at each point, or at every few points and interpolated between them (Yang et al. 2009).

The weights of a point are (K, K + 1): the transform T, with the weights of the mean as one more column.
"""

import math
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
    """Return the rows and columns of a lower triangle, and where each element of a symmetric matrix is in it."""
    row, column = np.tril_indices(members)
    place = np.zeros((members, members), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    # JAX remembers how it converted an array. Only 32 bits suit both of its precisions.
    return row.astype(np.int32), column.astype(np.int32), place.astype(np.int32)


def local_weights(tapers: Tensor, scaled: Array, innovation: Array, transform: Transform) -> Array:
    """Return the weights of each point, (points, K, K + 1), from its tapers (points, p), V (p, K) and R^−½ d.

    Each point's VᵀV is the tapered sum of the reports' outer products, of which only a triangle is formed.
    """
    row, column, place = _triangle(scaled.shape[1])
    reports_in_block = max(CHUNK // len(row), 1)
    triangles: Tensor = 0.0
    for start in range(0, len(scaled) or 1, reports_in_block):  # without reports, an empty block gives the zeros
        block = slice(start, start + reports_in_block)
        by_member = scaled[block].T.copy()
        triangles = triangles + tapers[:, block] @ (by_member[row] * by_member[column]).T
    gram = triangles.take(place, axis=1)
    projection = tapers @ (scaled * innovation[:, None])
    return transform.weights(gram, projection)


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
    """Return the index of every `stride`-th point of an axis, and of the last, unless the axis closes on the first."""
    indices = list(range(0, axis.size, stride))
    if not axis.periodic:
        indices.append(axis.size - 1)
    return np.unique(indices)


def _cells(axis: Axis, stride: int) -> Array:
    """Return for each point of an axis the coarse points before and after it, and the share of the second: (n, 3)."""
    coarse = every(axis, stride)
    edges = np.append(coarse, axis.size)
    point = np.arange(axis.size)
    before = point // stride
    after = (before + 1) % len(coarse)
    share = (point - edges[before]) / np.diff(edges)[before]
    return np.column_stack([before, after, share])


def coarse_rows_around(y: Axis, stride: int, rows: slice) -> Array:
    """Return the numbers of the coarse rows that these rows of the grid lie between, ascending."""
    return np.unique(_cells(y, stride)[rows, :2]).astype(int)


def nodes_around(y: Axis, x: Axis, stride: int, points: Array) -> tuple[Array, Array]:
    """Return the flat points (n, 4) whose weights are interpolated to some flat points, and the share of each."""

    def along(axis: Axis, index: Array) -> tuple[Array, Array]:
        cells = _cells(axis, stride)[index]
        return every(axis, stride)[cells[:, :2].astype(int)], np.column_stack([1 - cells[:, 2], cells[:, 2]])

    rows, row_shares = along(y, points // x.size)
    columns, column_shares = along(x, points % x.size)
    nodes = rows[:, :, None] * x.size + columns[:, None]
    shares = row_shares[:, :, None] * column_shares[:, None]
    return nodes.reshape(-1, 4), shares.reshape(-1, 4)


@dataclass(frozen=True)
class LocalProblems:
    """LocalProblems hold all that the weights at some points depend on."""

    nodes: Nodes
    scaled: Array  # V, (p, K)
    innovation: Array  # R^−½ d
    correlation: Correlation  # the horizontal taper
    transform: Transform

    def part(self, layer: Layer, index: Array, axis: int = 0) -> tuple["LocalProblems", Layer]:
        """Return the problems and the layer of only some rows, or with an `axis` of 1 some columns."""
        alike = tuple(
            (correlation, at_points.take(index, axis), at_reports) for correlation, at_points, at_reports in layer.alike
        )
        nodes = replace(self.nodes, points=self.nodes.points.take(index, axis))
        return replace(self, nodes=nodes), replace(layer, alike=alike)

    def in_parts(self, layer: Layer, count: int) -> Iterator[tuple["LocalProblems", Layer]]:
        """Yield at most `count` parts, each with some of the rows or, on a mesh, some of the points."""
        axis = 1 if len(self.nodes.points) == 1 else 0
        size = self.nodes.points.shape[axis]
        return (self.part(layer, index, axis) for index in np.array_split(np.arange(size), min(count, size)))

    def solve(self, layer: Layer, threads: int = 0) -> Array:
        """Return a layer's weights at all the nodes, (rows, columns, K, K + 1)."""
        # The vertical taper is the same at all points, so it goes into V and R^−½ d once, and out of the layer.
        reports = np.flatnonzero(layer.vertical > _FAINT)
        root_of_taper = np.sqrt(layer.vertical[reports])
        scaled = self.scaled[reports] * root_of_taper[:, None]
        innovation = self.innovation[reports] * root_of_taper
        flat_layer = replace(layer, fields=slice(None))

        members = self.scaled.shape[1]
        weights = np.empty((*self.nodes.points.shape[:2], members, members + 1))

        def solve_tile(tile: Tile, near: Array | slice, horizontal: Array) -> None:
            tapers = flat_layer.tapered(horizontal, tile, reports[near])
            by_point = local_weights(tapers, scaled[near], innovation[near], self.transform)
            weights[tile] = by_point.reshape(weights[tile].shape)

        nodes = replace(self.nodes, places=self.nodes.places[reports])
        nodes.for_each_tile(self.correlation, members, solve_tile, threads)
        return weights


def interpolation_error(values: Array) -> float:
    """Estimate the worst relative error of interpolating between these weights, (rows, columns, K, K + 1).

    Linear interpolation misses by an eighth of the second difference. The result is the larger of two errors: that of
    T as a share of the spread, and that of the mean's weights as a share of their largest.
    """
    transform_error = np.zeros(values.shape[:2])
    mean_error = np.zeros(values.shape[:2])
    for axis in 0, 1:
        if values.shape[axis] <= 3:
            continue
        # The last cell may be shorter, so its second difference is left out.
        earlier_axes = (slice(None),) * axis
        squares = np.diff(values, 2, axis)[*earlier_axes, :-1] ** 2
        transform_error[*earlier_axes, 1:-2] += np.sqrt(squares[..., :-1].sum(axis=(2, 3))) / 8
        mean_error[*earlier_axes, 1:-2] += np.sqrt(squares[..., -1].sum(axis=2)) / 8
    largest_mean = np.sqrt(np.sum(values[..., -1] ** 2, axis=2).max())
    return float(max(transform_error.max(), mean_error.max() / largest_mean if largest_mean else 0))


@dataclass(frozen=True)
class CoarseWeights:
    """CoarseWeights hold the weights at every `stride`-th point, and interpolate them bilinearly in between."""

    y: Axis
    x: Axis
    stride: int
    values: Array | dict[int, Array]  # for each coarse row, (columns, K, K + 1)

    @classmethod
    def around(
        cls, y: Axis, x: Axis, stride: int, rows: slice, problems: LocalProblems, layer: Layer
    ) -> "CoarseWeights":
        """Solve for only those coarse rows that these rows of the grid lie between."""
        coarse_rows = coarse_rows_around(y, stride, rows)
        part, layer_of_part = problems.part(layer, coarse_rows)
        return cls(y, x, stride, dict(zip(coarse_rows, part.solve(layer_of_part), strict=True)))

    @classmethod
    def joined(cls, y: Axis, x: Axis, stride: int, *parts: Array) -> "CoarseWeights":
        """Join the solutions of the parts that `LocalProblems.in_parts` made."""
        return cls(y, x, stride, np.concatenate(parts, axis=1 if y.size == 1 else 0))

    @cached_property
    def _cells_along_y(self) -> Array:
        """Return for each row the coarse rows before and after it, and the share of the second."""
        return _cells(self.y, self.stride)

    @cached_property
    def _cells_along_x(self) -> Array:
        """Return for each column the coarse columns before and after it, and the share of the second."""
        return _cells(self.x, self.stride)

    def _with_change_along_x(self, coarse_row: int) -> Array:
        """Return each cell's first weights on a coarse row, beside their change across it: (cells, K, 2K + 2)."""
        weights = self.values[coarse_row]
        next_column = self._cells_along_x[:: self.stride, 1].astype(int)
        first = weights[: len(next_column)]
        return np.concatenate([first, weights[next_column] - first], axis=-1)

    def __call__(self, perturbations: Array, rows: slice = slice(None)) -> Array:
        """Return the analysis perturbations and then the increment of the mean, from x′ (K, fields, rows, nx).

        `rows` says which rows of the grid those are. Along y the weights are interpolated. Along x their products
        with x′ are, which is the same and takes one matrix product for each cell.
        """
        members, fields, _, nx = perturbations.shape
        cells = math.ceil(nx / self.stride)
        x_share = np.resize(self._cells_along_x[:, 2], (cells, self.stride)).repeat(fields, axis=1)[:, :, None]
        updated = np.empty((members + 1, *perturbations.shape[1:]))
        line = np.zeros((cells * self.stride, fields, members))  # one row of x′, padded to whole cells
        prepared_row = -1

        for row, (before, after, y_share) in enumerate(self._cells_along_y[rows]):
            line[:nx] = perturbations[:, :, row].T
            if self.stride == 1:
                updated_line = line @ self.values[int(before)]
            else:
                if before != prepared_row:
                    weights = self._with_change_along_x(int(before))
                    change_along_y = self._with_change_along_x(int(after)) - weights
                    prepared_row = before
                products = line.reshape(cells, -1, members) @ (weights + y_share * change_along_y)
                updated_line = products[..., : members + 1] + x_share * products[..., members + 1 :]
            updated[:, :, row] = updated_line.reshape(-1, fields, members + 1)[:nx].T
        return updated
