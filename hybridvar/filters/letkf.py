"""The local ETKF (Hunt et al. 2007): the same problem at every grid point, with R⁻¹ tapered by distance.

The points are taken in small tiles. Each tile's tapers are one dense matrix over the observations near it, and its
local matrices one product of that with each observation's share of them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, cores
from hybridvar.filters.etkf import Transform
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
    levels, observed = space.log_pressure(space.pressure), space.log_pressure(observations.pressure)
    return [(np.flatnonzero(levels == level), vertical(observed - level)) for level in np.unique(levels)]


def tapers_between(grid: Grid, nodes: Array, places: Array, correlation: Correlation) -> Array:
    distance = grid.distances(nodes, places)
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


def _local_weights(tapers: Array, scaled: Array, innovation: Array, transform: Transform) -> Array:
    """At each point, T with the mean's weights as one more column: (points, K, K + 1)."""
    row, column, place = _triangle(scaled.shape[1])
    sums, size = np.zeros((len(tapers), len(row))), max(_CHUNK // len(row), 1)
    for block in (slice(start, start + size) for start in range(0, len(scaled), size)):
        own = scaled[block].T.copy()
        sums += tapers[:, block] @ (own[row] * own[column]).T
    weights, matrix = transform.solve(sums.take(place, axis=1), tapers @ (scaled * innovation[:, None]))
    return np.concatenate([matrix, weights[:, :, None]], axis=2)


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

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(one, tiles))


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


def letkf(
    space: Space,
    perturbations: Array,
    observations: Observations,
    scaled: Array,
    innovation: Array,
    taper: Taper,
    transform: Transform,
    stride: int = 1,
) -> tuple[Array, Array]:
    """The increment of the mean and the analysis perturbations, from x′ (K, fields, ny, nx), V and R^−½ d."""
    grid, members = space.grid, len(perturbations)
    found = np.empty((members + 1, *space.shape))
    groups = [(fields, np.sqrt(np.maximum(own, 0))) for fields, own in layers(space, observations, taper.vertical)]

    def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
        for fields, root in groups:
            weights = _local_weights(tapers, scaled[near] * root[near, None], innovation[near] * root[near], transform)
            own = perturbations[:, fields, *tile]
            local = np.ascontiguousarray(own.reshape(*own.shape[:2], -1).T)
            found[:, fields, *tile] = (local @ weights).T.reshape(-1, *own.shape[1:])

    if stride == 1:
        _for_each_tile(grid, np.arange(grid.y.size), np.arange(grid.x.size), observations, taper, members, work)
    else:
        for fields, root in groups:
            coarse = CoarseWeights.of(
                grid, observations, scaled * root[:, None], innovation * root, taper, transform, stride
            )
            found[:, fields] = coarse(perturbations[:, fields])
    return found[-1], found[:-1]
