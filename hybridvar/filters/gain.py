"""K, the map from the innovations to a filter's increment, in factors that need no matrix of the state's size.

    K = L W        L[e, j] = taper[e, j] · (left[e] · right[j])

An element e is one value of the flat state, and j is a report. W mixes the reports, as R^−½ does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array
from hybridvar.filters.stride import Stride
from hybridvar.filters.tapering import CHUNK, Nodes, TaperedLayer, Tile, layers
from hybridvar.geometry import Space, Taper
from hybridvar.observations import Observations

_IN_BLOCK = 512  # elements, at most

AtElements = Callable[[Array], Array]  # from n elements of the flat state to some values of each, (n, K)


@dataclass(frozen=True)
class GainBlock:
    """A GainBlock is a part of L. Where blocks overlap, they add up."""

    places: Array  # (n,): its rows, among the elements that were asked for
    reports: Array  # (near,): its columns, ascending
    left: Array  # (n, K)
    taper: Array | None = None  # (n, near)


# It passes each block of L in the rows of some elements to a function.
ForEachBlock = Callable[[Array, Callable[[GainBlock], None]], None]


@dataclass(frozen=True)
class FactoredGain:
    """A FactoredGain is K = L W. It computes only those rows of L that are asked for."""

    for_each_block: ForEachBlock
    right: Array  # (p, K)
    mixing: csr_array  # W, (p, p)

    def increment(self, elements: Array, innovation: Array) -> Array:
        """Return K d at some elements."""
        weighted = self.right * (self.mixing @ innovation)[:, None]
        increment = np.zeros(len(elements))

        def add(block: GainBlock) -> None:
            near = weighted[block.reports]
            weights = near.sum(axis=0) if block.taper is None else block.taper @ near
            np.add.at(increment, block.places, np.sum(block.left * weights, axis=1))

        self.for_each_block(elements, add)
        return increment

    def adjoint(self, elements: Array, gradient: Array) -> Array:
        """Return Kᵀg, for a gradient that is 0 except at these elements."""
        by_report = np.zeros(len(self.right))

        def add(block: GainBlock) -> None:
            weighted = block.left * gradient[block.places, None]
            weights = weighted.sum(axis=0) if block.taper is None else block.taper.T @ weighted
            by_report[block.reports] += np.sum(self.right[block.reports] * weights, axis=1)

        self.for_each_block(elements, add)
        return self.mixing.T @ by_report

    def diagonal(self, elements: Array, operator: csr_array) -> Array:
        """Return the diagonal of A K, for a matrix A (p, elements) such as H."""
        by_element = csr_array(operator.T)
        mixed_into = csr_array(self.mixing.T)
        diagonal = np.zeros(len(self.right))

        def add(block: GainBlock) -> None:
            readers = by_element[block.places]
            rows = np.unique(readers.indices)
            mixing = mixed_into[rows]
            is_needed = np.isin(block.reports, mixing.indices)
            columns = block.reports[is_needed]
            entries = block.left @ self.right[columns].T
            if block.taper is not None:
                entries *= block.taper[:, is_needed]
            diagonal[rows] += mixing[:, columns].multiply(readers[:, rows].T @ entries).sum(axis=1)

        self.for_each_block(elements, add)
        return diagonal


def in_batches(count: int, reports: int = 1) -> list[Array]:
    """Split so many rows of L into batches whose tapers, on so many reports, fit in memory."""
    size = int(np.clip(CHUNK // max(reports, 1), 1, _IN_BLOCK))
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]


def global_blocks(left_at: AtElements, reports: int) -> ForEachBlock:
    """Return the blocks of a gain without localisation."""

    def for_each_block(elements: Array, work: Callable[[GainBlock], None]) -> None:
        for places in in_batches(len(elements)):
            work(GainBlock(places, np.arange(reports), left_at(elements[places])))

    return for_each_block


@dataclass(frozen=True)
class LocalBlocks:
    """LocalBlocks are the blocks of a localised gain. With a `stride` they are interpolated, as the weights are."""

    space: Space
    observations: Observations
    taper: Taper
    left_at: AtElements
    # From some points' tapers, and which reports those are on, to a matrix (K, K) by which each point's left is taken.
    local_matrices: Callable[[Array, Array], Array] | None = None
    stride: Stride | None = None

    def __call__(self, elements: Array, work: Callable[[GainBlock], None]) -> None:
        """Pass each block in the rows of these elements to `work`."""
        field = self.space.field_of(elements)
        for layer in layers(self.space, self.observations, self.taper):
            places = np.flatnonzero(np.isin(field, np.arange(self.space.shape[0])[layer.fields]))
            if len(places):
                self._in_layer(layer, elements, places, work)

    def _in_layer(self, layer: TaperedLayer, elements: Array, places: Array, work: Callable[[GainBlock], None]) -> None:
        """Pass on the blocks of the elements at these `places`, which all lie in one layer."""
        grid = self.space.grid
        stride = self.stride or Stride(grid.y, grid.x)
        around, shares = stride.nodes_around(elements[places] % grid.size)
        # A pair joins an element to one of the nodes that it takes a share of. They are sorted by node.
        pairs = np.flatnonzero(shares)
        pairs = pairs[np.argsort(around.ravel()[pairs], kind="stable")]
        points, node_of_pair = np.unique(around.ravel()[pairs], return_inverse=True)
        place_of_pair = places[pairs // shares.shape[1]]
        share_of_pair = shares.ravel()[pairs]
        alike = tuple(
            (correlation, at_points.reshape(1, -1)[:, points], at_reports)
            for correlation, at_points, at_reports in layer.alike
        )
        at_nodes = replace(layer, alike=alike)

        def work_on(tile: Tile, near: Array | slice, horizontal: Array) -> None:
            assert not isinstance(near, slice)
            tapers = at_nodes.tapered(horizontal, tile, near)
            matrices = self.local_matrices(tapers, near) if self.local_matrices else None
            first, last = np.searchsorted(node_of_pair, [tile[1].start, tile[1].stop])
            for batch in in_batches(last - first, len(near)):
                chosen = first + batch
                node = node_of_pair[chosen] - tile[1].start
                left = self.left_at(elements[place_of_pair[chosen]]) * share_of_pair[chosen, None]
                if matrices is not None:
                    left = np.einsum("nk,nkj->nj", left, matrices[node])
                work(GainBlock(place_of_pair[chosen], near, left, tapers[node]))

        report_places = grid.cartesian(self.observations.y, self.observations.x)
        nodes = Nodes(grid.places_of(points)[None], report_places, grid.box)
        members = self.left_at(elements[:1]).shape[1]
        nodes.for_each_tile(self.taper.horizontal, members, work_on, threads=1)  # since `work` adds to shared sums
