"""The LETKF's weights at every few points of the grid, its nodes, and their interpolation (Yang et al. 2009).

The weights of a point are (K, K + 1): the transform T, with the weights of the mean as one more column.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array
from hybridvar.geometry import Axis

LINEAR = 2  # nodes along each axis, from which a point takes its weights
QUINTIC = 6
ROWS_IN_PATCH = 8  # of the grid, whose weights are interpolated together
_WEIGHTS_IN_PATCH = 250_000  # values, which stay in the processor's cache
_WIDEST_PATCH = 96  # columns; interpolating costs more in a wider one


class _Stencil(NamedTuple):
    """A _Stencil says how some places on an axis are interpolated. Both of its arrays are (places, order)."""

    nodes: Array  # counted among the nodes of the axis
    shares: Array

    def matrix(self, node_count: int) -> csr_array:
        """Return the interpolation as a matrix (places, nodes)."""
        places = np.indices(self.nodes.shape)[0]
        return csr_array((self.shares.ravel(), (places.ravel(), self.nodes.ravel())), (len(places), node_count))

    def dense(self, places: slice) -> tuple[Array, Array]:
        """Return the nodes that some of the places need, and the matrix (places, those nodes) that interpolates."""
        nodes, columns = np.unique(self.nodes[places], return_inverse=True)
        matrix = np.zeros((len(columns), len(nodes)))
        np.add.at(matrix, (np.arange(len(columns))[:, None], columns), self.shares[places])
        return nodes, matrix


@dataclass(frozen=True)
class Stride:
    """A Stride has a node at every `step`-th row and column of a grid, and interpolates between them."""

    y: Axis
    x: Axis
    step: int = 1
    order: int = LINEAR

    def nodes(self, axis: Axis) -> Array:
        """Return the index of every node of an axis. Its last point is one, unless the axis closes on its first."""
        indices = np.arange(0, axis.size, self.step)
        return indices if axis.periodic else np.union1d(indices, axis.size - 1)

    def stencil(self, axis: Axis, places: Array) -> _Stencil:
        """Return Lagrange's interpolation to places on an axis, from the nodes around them or those at its end."""
        nodes = self.nodes(axis)
        order = 1 if self.step == 1 else self.order if axis.periodic else min(self.order, len(nodes))
        first = (places // self.step).astype(int) - (order - 1) // 2
        if not axis.periodic:
            first = np.clip(first, 0, len(nodes) - order)
        turns, around = np.divmod(first[:, None] + np.arange(order), len(nodes))
        offsets = nodes[around] + turns * axis.size - places[:, None]
        if self.order > LINEAR and not axis.periodic:  # by their index, uneven points would put kinks in the weights
            coordinates = np.interp(places, np.arange(axis.size), axis.coordinates)
            offsets = axis.coordinates[nodes[around]] - coordinates[:, None]
        shares = np.ones(offsets.shape)
        for node in range(order):
            others = np.delete(offsets, node, axis=1)
            shares[:, node] = np.prod(others / (others - offsets[:, node, None]), axis=1)
        return _Stencil(around, shares)

    def node_rows_around(self, rows: slice) -> Array:
        """Return the numbers of the rows of nodes that these rows of the grid need, ascending."""
        return np.unique(self.stencil(self.y, np.arange(self.y.size)[rows]).nodes)

    def nodes_around(self, points: Array) -> tuple[Array, Array]:
        """Return the flat points (n, nodes) whose weights some flat points take, and the share of each."""
        row, column = np.divmod(points, self.x.size)
        along_y = self.stencil(self.y, row)
        along_x = self.stencil(self.x, column)
        nodes = self.nodes(self.y)[along_y.nodes][:, :, None] * self.x.size + self.nodes(self.x)[along_x.nodes][:, None]
        shares = along_y.shares[:, :, None] * along_x.shares[:, None]
        return nodes.reshape(len(points), -1), shares.reshape(len(points), -1)

    def error_in_cells(self, axis: Axis) -> csr_array:
        """Return the matrix that estimates, from the nodes of an axis, the error halfway from each to the next.

        The estimate is what two nodes fewer would change, which is about twice the error.
        """
        nodes = self.nodes(axis)
        next_nodes = np.append(nodes[1:], axis.size if axis.periodic else nodes[-1])
        halfway = (nodes + next_nodes) / 2
        cruder = replace(self, order=self.order - 2)
        return self.stencil(axis, halfway).matrix(len(nodes)) - cruder.stencil(axis, halfway).matrix(len(nodes))


class InterpolationError(NamedTuple):
    """An InterpolationError holds the largest norms, over some points, by which interpolated weights are judged."""

    transform: float = 0.0  # of the error in T. Times the spread, it bounds the members' root mean square error.
    mean: float = 0.0  # of the error in the mean's weights
    mean_weights: float = 0.0  # of those weights themselves

    def joined(self, other: "InterpolationError") -> "InterpolationError":
        """Return the error over the points of both."""
        return InterpolationError(*map(max, self, other))

    @property
    def relative(self) -> float:
        """Return the larger error: that of T, or that of the mean's weights as a share of their largest."""
        return max(self.transform, self.mean / self.mean_weights if self.mean_weights else 0)


def _norms(weights: Array) -> Array:
    """Return the norms (2, points) of T and of the mean's weights, from weights (points, K, K + 1)."""
    by_column = np.einsum("nkj,nkj->nj", weights, weights)
    return np.sqrt([by_column[:, :-1].sum(axis=1), by_column[:, -1]])


@dataclass(frozen=True)
class CoarseWeights:
    """CoarseWeights hold the weights at the nodes of a stride, and update the perturbations at all points."""

    stride: Stride
    values: Array  # (rows of nodes, columns of nodes, K, K + 1)
    node_rows: Array  # the numbers of those rows, ascending

    def error(self, rows: slice) -> InterpolationError:
        """Estimate the error in some rows of the grid."""
        stride = self.stride
        along_y = stride.error_in_cells(stride.y)[:, self.node_rows]
        along_x = stride.error_in_cells(stride.x)
        by_row = self.values.reshape(len(self.values), -1)
        error = InterpolationError()
        for node_row in np.unique(np.arange(stride.y.size)[rows] // stride.step):
            weights = self.values[np.searchsorted(self.node_rows, node_row)]
            across_rows = (along_y[[node_row]] @ by_row).reshape(weights.shape)
            across_columns = (along_x @ weights.reshape(len(weights), -1)).reshape(weights.shape)
            transform, mean = np.max(_norms(across_rows) + _norms(across_columns), axis=1)
            error = error.joined(InterpolationError(transform, mean, np.linalg.norm(weights[..., -1], axis=1).max()))
        return error

    @cached_property
    def _patches_along_x(self) -> list[tuple[slice, Array, Array]]:
        """Return the columns of each patch, the nodes that they need, and the matrix that interpolates from those."""
        x = self.stride.x
        stencil = self.stride.stencil(x, np.arange(x.size))
        width = int(np.clip(_WEIGHTS_IN_PATCH // (ROWS_IN_PATCH * self.values[0, 0].size), 1, _WIDEST_PATCH))
        patches = [slice(start, start + width) for start in range(0, x.size, width)]
        return [(columns, *stencil.dense(columns)) for columns in patches]

    def __call__(self, perturbations: Array, rows: slice = slice(None)) -> Array:
        """Return the analysis perturbations and then the increment of the mean, from x′ (K, fields, rows, nx).

        `rows` says which rows of the grid those are.
        """
        members = len(perturbations)
        updated = np.empty((members + 1, *perturbations.shape[1:]))
        forecast_by_point = perturbations.transpose(2, 3, 1, 0)  # (rows, nx, fields, K)
        updated_by_point = updated.transpose(2, 3, 1, 0)
        along_y = self.stride.stencil(self.stride.y, np.arange(self.stride.y.size)[rows])
        along_y = along_y._replace(nodes=np.searchsorted(self.node_rows, along_y.nodes))
        if self.stride.step == 1:
            for row, (node_row,) in enumerate(along_y.nodes):
                updated_by_point[row] = np.ascontiguousarray(forecast_by_point[row]) @ self.values[node_row]
            return updated

        flat_values = self.values.reshape(*self.values.shape[:2], -1)
        for first_row in range(0, len(forecast_by_point), ROWS_IN_PATCH):
            patch_rows = slice(first_row, first_row + ROWS_IN_PATCH)
            node_rows, onto_rows = along_y.dense(patch_rows)
            for columns, node_columns, onto_columns in self._patches_along_x:
                on_node_rows = onto_columns @ flat_values[node_rows[:, None], node_columns]
                weights = onto_rows @ on_node_rows.reshape(len(node_rows), -1)
                forecast = np.ascontiguousarray(forecast_by_point[patch_rows, columns])
                updated_by_point[patch_rows, columns] = forecast @ weights.reshape(*forecast.shape[:2], members, -1)
        return updated
