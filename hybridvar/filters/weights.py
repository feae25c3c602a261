"""The LETKF's local problems, and their solutions.

The weights of a point are (K, K + 1): the transform T, with the weights of the mean as one more column.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.filters.precise import floored_rows, has_precise_report, weights_by_svd
from hybridvar.filters.stride import CoarseWeights, Stride
from hybridvar.filters.tapering import CHUNK, Nodes, TaperedLayer, Tile, tapers_between
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Correlation

_REPORTS_AT_A_TIME = 15_000  # whose tapers a tile holds
_FAINT = 1e-8  # a vertical taper, below which an observation is left out
_FEW_REPORTS = 0.75  # for each member, up to which a problem is solved among the reports


@cache
def _triangle(members: int) -> tuple[Array, Array, Array]:
    """Return the rows and columns of a lower triangle, and where each element of a symmetric matrix is in it."""
    row, column = np.tril_indices(members)
    place = np.zeros((members, members), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    # JAX remembers how it converted an array. Only 32 bits suit both of its precisions.
    return row.astype(np.int32), column.astype(np.int32), place.astype(np.int32)


def local_weights(tapers: Tensor, scaled: Array, innovation: Array, transform: Transform) -> Array:
    """Return the weights of each point, (points, K, K + 1), from its tapers (points, p), V (p, K) and R^−½ d."""
    reports, members = scaled.shape
    if 0 < reports <= _FEW_REPORTS * members and namespace(tapers, scaled) is np and transform == Transform():
        return _weights_in_span(tapers, scaled, innovation)
    return transform.weights(_tapered_grams(tapers, scaled), tapers @ (scaled * innovation[:, None]))


def _summed_weights(blocks: Iterable[tuple[Array, Array, Array]], transform: Transform) -> Array:
    """Return the `local_weights` of very many reports, from the tapers, V and R^−½ d of a few at a time."""
    gram: Tensor = 0.0
    projection: Tensor = 0.0
    for tapers, scaled, innovation in blocks:
        gram = gram + _tapered_grams(tapers, scaled)
        projection = projection + tapers @ (scaled * innovation[:, None])
    return transform.weights(gram, projection)


def _tapered_grams(tapers: Tensor, scaled: Array) -> Array:
    """Return each point's VᵀV: the tapered sum of the reports' outer products, of which only a triangle is formed."""
    row, column, place = _triangle(scaled.shape[1])
    reports_in_block = max(CHUNK // len(row), 1)
    triangles: Tensor = 0.0
    for start in range(0, len(scaled) or 1, reports_in_block):  # without reports, an empty block gives the zeros
        block = slice(start, start + reports_in_block)
        by_member = scaled[block].T.copy()
        triangles = triangles + tapers[:, block] @ (by_member[row] * by_member[column]).T
    return triangles.take(place, axis=1)


def _weights_in_span(tapers: Array, scaled: Array, innovation: Array) -> Array:
    """Return the `local_weights` of the plain transform from matrices of p × p, for fewer reports than members.

    T is the identity outside the span of V's rows. So each problem is solved in a basis Q (K, p) of that span.
    """
    reports, members = scaled.shape
    basis, triangle = np.linalg.qr(scaled.T)
    in_basis = triangle.T  # V Q
    mean_weights, matrix = Transform().solve(
        _tapered_grams(tapers, in_basis), tapers @ (in_basis * innovation[:, None])
    )
    weights = np.empty((len(tapers), members, members + 1))
    weights[..., :-1] = basis @ (matrix - np.eye(reports)) @ basis.T + np.eye(members)
    weights[..., -1] = mean_weights @ basis.T / np.sqrt(members - 1)
    return weights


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


@dataclass(frozen=True)
class LocalProblems:
    """LocalProblems hold all that the weights at some points depend on."""

    nodes: Nodes
    scaled: Array  # V, (p, K)
    innovation: Array  # R^−½ d
    correlation: Correlation  # the horizontal taper
    transform: Transform

    @property
    def solution_size(self) -> int:
        """Return the number of values in the solution at one node."""
        members = self.scaled.shape[1]
        return members * (members + 1)

    def part(self, layer: TaperedLayer, index: Array, axis: int = 0) -> tuple["LocalProblems", TaperedLayer]:
        """Return the problems and the layer of only some rows, or with an `axis` of 1 some columns."""
        alike = tuple(
            (correlation, at_points.take(index, axis), at_reports) for correlation, at_points, at_reports in layer.alike
        )
        nodes = replace(self.nodes, points=self.nodes.points.take(index, axis))
        return replace(self, nodes=nodes), replace(layer, alike=alike)

    def in_parts(self, layer: TaperedLayer, count: int) -> Iterator[tuple["LocalProblems", TaperedLayer]]:
        """Yield at most `count` parts, each with some of the rows or, on a mesh, some of the points."""
        axis = 1 if len(self.nodes.points) == 1 else 0
        size = self.nodes.points.shape[axis]
        return (self.part(layer, index, axis) for index in np.array_split(np.arange(size), min(count, size)))

    def solve(self, layer: TaperedLayer, threads: int = 0) -> Array:
        """Return a layer's weights at all the nodes, (rows, columns, K, K + 1)."""
        reports = np.flatnonzero(layer.vertical > _FAINT)
        members = self.scaled.shape[1]
        weights = np.empty((*self.nodes.points.shape[:2], members, members + 1))
        flat_layer = replace(layer, fields=slice(None))

        def terms(tile: Tile, points: Array, rows: Array) -> tuple[Array, Array, Array]:
            """Return the tapers, V and R^−½ d of some reports. The vertical taper goes into the last two."""
            horizontal = tapers_between(self.nodes.box, points, self.nodes.places[rows], self.correlation)
            root_of_taper = np.sqrt(layer.vertical[rows])
            scaled = self.scaled[rows] * root_of_taper[:, None]
            return flat_layer.tapered(horizontal, tile, rows), scaled, self.innovation[rows] * root_of_taper

        def solve_tile(tile: Tile, near: Array, points: Array) -> None:
            if len(near) <= _REPORTS_AT_A_TIME:
                by_point = local_weights(*terms(tile, points, reports[near]), self.transform)
            else:
                blocks = np.array_split(reports[near], len(near) // _REPORTS_AT_A_TIME + 1)
                by_point = _summed_weights((terms(tile, points, rows) for rows in blocks), self.transform)
            weights[tile] = by_point.reshape(weights[tile].shape)

        nodes = replace(self.nodes, places=self.nodes.places[reports])
        nodes.for_each_neighbourhood(self.correlation, members, solve_tile, threads)
        return weights

    def uses(self, layer: TaperedLayer) -> list["Use"]:
        """Return the groups of fields that share their weights, which here are those of the whole layer."""
        return [Use(layer.fields, np.asarray)]


class Use(NamedTuple):
    """A Use says how some fields take their weights (…, K, K + 1) from the solutions of the local problems."""

    fields: Array | slice
    weights_from: Callable[[Array], Array]

    def joined(self, stride: Stride, *parts: Array) -> CoarseWeights:
        """Return the weights at all nodes, from the solutions of the parts that `LocalProblems.in_parts` made."""
        solutions = np.concatenate(parts, axis=1 if stride.y.size == 1 else 0)
        return CoarseWeights(stride, self.weights_from(solutions), np.arange(len(solutions)))
