"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The points are taken in small tiles. Each tile's tapers are one dense matrix over the observations near it, and its
local matrices one product of that with each observation's share of them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor, cores, is_traced, one_blas_thread
from hybridvar.filters.base import FieldUpdate, Filter, Prior
from hybridvar.filters.transform import Transform
from hybridvar.geometry import Axis, Correlation, Grid, Space
from hybridvar.observations import Observations

_NEGLIGIBLE = 1e-8  # where a Gaussian taper is cut
_CHUNK = 4_000_000  # values held at a time
_TILE = 144  # points, whose matrices fit in the processor's cache
Tile = tuple[slice, slice]


@dataclass(frozen=True)
class Taper:
    horizontal: Correlation
    vertical: Correlation | None = None  # in ln p


def layers(space: Space, observations: Observations, vertical: Correlation | None) -> list[tuple[Array | slice, Array]]:
    """Groups of fields that share their weights, each with its vertical taper on the observations."""
    if vertical is None:
        return [(slice(None), np.ones(len(observations)))]
    levels, observed = space.vertical.positions, space.vertical.position_of(observations.pressure)
    return [(np.flatnonzero(levels == level), vertical(observed - level)) for level in np.unique(levels)]


def tapers_between(grid: Grid, nodes: Array, places: Array, correlation: Correlation) -> Array:
    distance = grid.distances(nodes, places)
    if is_traced(correlation.length):
        return correlation(distance)
    tapers, near = np.zeros_like(distance), distance < correlation.reach(_NEGLIGIBLE)
    tapers[near] = correlation(distance[near])
    return tapers


@lru_cache(maxsize=2)
def _of_small_grid(grid: Grid, correlation: Correlation, positions: bytes) -> Array:
    """Kept, for a network that is the same in every cycle."""
    return tapers_between(
        grid, grid.cartesian(*grid.nodes), grid.cartesian(*np.frombuffer(positions).reshape(2, -1)), correlation
    )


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
    size = max(_CHUNK // len(row), 1)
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


def _for_each_tile(
    grid: Grid,
    rows: Array,
    columns: Array,
    observations: Observations,
    taper: Taper,
    members: int,
    work: Callable[[Tile, Array | slice, Array], None],
) -> None:
    """`work` gets a tile of the points in these rows and columns, the observations near it, and their tapers."""
    most = int(np.clip(_CHUNK // members**2, 1, _TILE))
    if len(rows) * len(columns) == np.prod(grid.shape) <= most and most * len(observations) <= _CHUNK:
        positions = np.array([observations.y, observations.x], float).tobytes()
        return work((slice(None), slice(None)), slice(None), _of_small_grid(grid, taper.horizontal, positions))
    places = grid.cartesian(observations.y, observations.x)
    tree, reach = KDTree(places, boxsize=grid.box), taper.horizontal.reach(_NEGLIGIBLE)
    height = min(int(np.sqrt(most)), len(rows))
    width = most // height
    tiles = [
        np.s_[j : j + height, i : i + width] for j in range(0, len(rows), height) for i in range(0, len(columns), width)
    ]

    def one(tile: Tile) -> None:
        y, x = np.meshgrid(rows[tile[0]], columns[tile[1]], indexing="ij")
        nodes = grid.cartesian(y.ravel().astype(float), x.ravel().astype(float))
        centre = nodes[[np.ravel_multi_index(tuple(size // 2 for size in y.shape), y.shape)]]
        near = np.array(
            tree.query_ball_point(centre[0], reach + grid.distances(centre, nodes).max(), return_sorted=True), int
        )
        work(tile, near, tapers_between(grid, nodes, places[near], taper.horizontal))

    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        list(pool.map(one, tiles))


def tapered_sums(grid: Grid, observations: Observations, taper: Taper, values: Array) -> Array:
    """At each point, the sum over the observations of their values times their tapers: (…, p) to (…, ny, nx)."""
    sums = np.empty((*values.shape[:-1], *grid.shape))

    def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
        sums[..., *tile] = (values[..., near] @ tapers.T).reshape(sums[..., *tile].shape)

    _for_each_tile(grid, np.arange(grid.shape[0]), np.arange(grid.shape[1]), observations, taper, 1, work)
    return sums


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

        _for_each_tile(grid, rows, columns, observations, taper, members, work)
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

    def _in_jax(self, prior: Prior, groups: list[tuple[Any, Array]]) -> tuple[Tensor, Tensor]:
        tapers, analysed = self._horizontal(prior.space.grid, prior.observations), jnp.asarray(prior.perturbations)
        increment = 0 * analysed[0]
        for fields, root in groups:
            moved, own = local_update(analysed[:, fields], tapers * root**2, *prior.scaled)
            increment, analysed = increment.at[fields].set(moved), analysed.at[:, fields].set(own)
        return increment, analysed

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor]:
        space, perturbations, (scaled, innovation) = prior.space, prior.perturbations, prior.scaled
        vertical = layers(space, prior.observations, self.taper.vertical)
        groups = [(fields, np.sqrt(np.maximum(own, 0))) for fields, own in vertical]
        if is_traced(perturbations, scaled, innovation, self.taper.horizontal.length):
            return self._in_jax(prior, groups)
        perturbations, scaled, innovation = (np.asarray(own, float) for own in (perturbations, scaled, innovation))
        found = np.empty((len(perturbations) + 1, *space.shape))

        def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
            for fields, root in groups:
                weights = _local_weights(
                    tapers, scaled[near] * root[near, None], innovation[near] * root[near], self.transform
                )
                own = perturbations[:, fields, *tile]
                local = np.ascontiguousarray(own.reshape(*own.shape[:2], -1).T)
                found[:, fields, *tile] = (local @ weights).T.reshape(-1, *own.shape[1:])

        if self.stride == 1:
            rows, columns = map(np.arange, space.grid.shape)
            _for_each_tile(space.grid, rows, columns, prior.observations, self.taper, len(perturbations), work)
        else:
            for fields, root in groups:
                found[:, fields] = self._coarse_weights(prior, root)(perturbations[:, fields])
        return found[-1], found[:-1]

    def by_field(self) -> Callable[[Prior], FieldUpdate] | None:
        return None if self.taper.vertical else self._coarse_weights

    def _horizontal(self, grid: Grid, observations: Observations) -> Tensor:
        places = grid.cartesian(observations.y, observations.x)
        return tapers_between(grid, grid.cartesian(*grid.nodes), places, self.taper.horizontal)

    def tapers(self, space: Space, observations: Observations) -> Tensor | None:
        plain = self == LETKF(Taper(self.taper.horizontal))
        return self._horizontal(space.grid, observations) if plain else None
