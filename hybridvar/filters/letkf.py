"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The local matrices of a tile of points are one product of its tapers with each observation's share of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, is_traced
from hybridvar.filters.base import FieldUpdate, Filter, Prior
from hybridvar.filters.tapering import CHUNK, Layer, Tile, for_each_tile, layers, tapers_between
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Axis, Grid, Space, Taper
from hybridvar.observations import Observations


@cache
def _triangle(members: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a lower triangle, and where each element of the whole matrix is in it."""
    row, column = np.tril_indices(members)
    place = np.zeros((members, members), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    return row, column, place


def _local_weights(tapers: Tensor, scaled: Array, innovation: Array, transform: Transform) -> Array:
    """At each point, T with the mean's weights as one more column: (points, K, K + 1)."""
    row, column, place = _triangle(scaled.shape[1])
    size = max(CHUNK // len(row), 1)
    sums: Tensor = 0.0
    for block in (slice(start, start + size) for start in range(0, len(scaled) or 1, size)):
        own = scaled[block].T.copy()
        sums = sums + tapers[:, block] @ (own[row] * own[column]).T
    return transform.weights(sums.take(place, axis=1), tapers @ (scaled * innovation[:, None]))


def local_update(perturbations: Tensor, tapers: Tensor, scaled: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """The LETKF in JAX, at all points at once. `tapers` is (points, p), or one row for all points."""
    weights = _local_weights(jnp.asarray(tapers), scaled, innovation, Transform())
    flat = perturbations.reshape(*perturbations.shape[:2], -1)
    both = jnp.tensordot(weights[0].T, flat, 1) if len(weights) == 1 else jnp.einsum("nkj,kfn->jfn", weights, flat)
    both = both.reshape(-1, *perturbations.shape[1:])
    return both[-1], both[:-1]


def _coarse(axis: Axis, stride: int) -> Array:
    """Every `stride`-th point, and the last, unless the axis closes on the first."""
    return np.unique([*range(0, axis.size, stride), *([] if axis.periodic else [axis.size - 1])])


def _cells(axis: Axis, stride: int) -> Iterator[tuple[int, int, float]]:
    """For each point: the coarse points on either side, and the share of the second."""
    nodes = [*_coarse(axis, stride).tolist(), axis.size]
    for point in range(axis.size):
        cell = point // stride
        yield cell, (cell + 1) % (len(nodes) - 1), (point - nodes[cell]) / (nodes[cell + 1] - nodes[cell])


@dataclass(frozen=True)
class CoarseWeights:
    """The weights at every `stride`-th point, interpolated bilinearly in between (Yang et al. 2009)."""

    values: Array  # (rows, columns, K, K + 1)
    y: Axis
    x: Axis
    stride: int

    @classmethod
    def of(
        cls,
        grid: Grid,
        observations: Observations,
        scaled: Array,
        innovation: Array,
        taper: Taper,
        transform: Transform,
        stride: int,
    ) -> "CoarseWeights":
        rows, columns, members = _coarse(grid.y, stride), _coarse(grid.x, stride), scaled.shape[1]
        values = np.empty((len(rows), len(columns), members, members + 1))

        def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
            values[tile] = _local_weights(tapers, scaled[near], innovation[near], transform).reshape(values[tile].shape)

        for_each_tile(grid, observations, taper.horizontal, members, work, (rows, columns))
        return cls(values, grid.y, grid.x, stride)

    def __call__(self, perturbations: Array) -> Array:
        """From x′ (K, fields, ny, nx) to the analysis perturbations, and after them the increment of the mean."""
        members, fields, _, nx = perturbations.shape
        cells = -(-nx // self.stride)
        across = np.array(list(_cells(self.x, self.stride)))
        beside = across[:: self.stride, 1].astype(int)
        share = np.resize(across[:, 2], (cells, self.stride)).repeat(fields, axis=1)[:, :, None]
        found, line = (
            np.empty((members + 1, *perturbations.shape[1:])),
            np.zeros((cells * self.stride, fields, members)),
        )
        for row, (below, above, part) in enumerate(_cells(self.y, self.stride)):
            weights = (
                self.values[below] + part * (self.values[above] - self.values[below]) if part else self.values[below]
            )
            line[:nx] = perturbations[:, :, row].T
            own = line.reshape(cells, -1, members)
            blended = own @ weights[:cells]
            blended += share * (own @ weights[beside] - blended)
            found[:, :, row] = blended.reshape(-1, fields, members + 1)[:nx].T
        return found


@dataclass(frozen=True)
class LETKF(Filter):
    taper: Taper
    transform: Transform = field(default_factory=Transform)
    stride: int = 1

    name, is_localised = "letkf", True

    def _coarse_weights(self, prior: Prior, root: Array | float = 1.0) -> CoarseWeights:
        """`root` is that of the vertical taper."""
        scaled, innovation = prior.scaled
        given = (scaled.T * root).T, innovation * root, self.taper, self.transform, self.stride
        return CoarseWeights.of(prior.space.grid, prior.observations, *given)

    def _in_jax(self, prior: Prior, groups: list[Layer]) -> tuple[Tensor, Tensor]:
        tapers, analysed = self._horizontal(prior.space.grid, prior.observations), jnp.asarray(prior.perturbations)
        increment = 0 * analysed[0]
        for layer in groups:
            moved, own = local_update(analysed[:, layer.fields], layer.tapered(tapers), *prior.scaled)
            increment, analysed = increment.at[layer.fields].set(moved), analysed.at[:, layer.fields].set(own)
        return increment, analysed

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        space, perturbations, (scaled, innovation) = prior.space, prior.perturbations, prior.scaled
        groups = layers(space, prior.observations, self.taper)
        if is_traced(perturbations, scaled, innovation, self.taper.horizontal.length):
            return self._in_jax(prior, groups)
        perturbations, scaled, innovation = (np.asarray(own, float) for own in (perturbations, scaled, innovation))
        found = np.empty((len(perturbations) + 1, *space.shape))

        def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
            own_scaled, own_innovation = scaled[near], innovation[near]
            for layer in groups:
                weights = _local_weights(layer.tapered(tapers, tile, near), own_scaled, own_innovation, self.transform)
                own = perturbations[:, layer.fields, *tile]
                local = np.ascontiguousarray(own.reshape(*own.shape[:2], -1).T)
                found[:, layer.fields, *tile] = (local @ weights).T.reshape(-1, *own.shape[1:])

        if self.stride == 1:
            for_each_tile(space.grid, prior.observations, self.taper.horizontal, len(perturbations), work)
        else:
            for layer in groups:
                weights = self._coarse_weights(prior, np.sqrt(layer.vertical))
                found[:, layer.fields] = weights(perturbations[:, layer.fields])
        return found[-1], found[:-1]

    def by_field(self) -> Callable[[Prior], FieldUpdate] | None:
        return None if self.taper.vertical or self.taper.alike else self._coarse_weights

    def _horizontal(self, grid: Grid, observations: Observations) -> Tensor:
        places = grid.cartesian(observations.y, observations.x)
        return tapers_between(grid, grid.cartesian(*grid.nodes), places, self.taper.horizontal)

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        plain = self == LETKF(Taper(self.taper.horizontal))
        return self._horizontal(space.grid, observations) if plain else None
