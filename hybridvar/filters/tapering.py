"""The taper between the grid's points and the observations, in small tiles.

Each tile's tapers are one dense matrix over the observations near it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor, cores, is_traced, one_blas_thread
from hybridvar.geometry import Correlation, Grid, Similarity, Space, Taper
from hybridvar.geometry.correlation import correlation_of
from hybridvar.geometry.grid import squared_distances
from hybridvar.observations import Observations, Operator

_NEGLIGIBLE = 1e-8  # where a Gaussian taper is cut
CHUNK = 4_000_000  # values held at a time
_TILE = 144  # points, whose matrices fit in the processor's cache
_COMPACT = 3  # reaches in a tile's radius, within which one search from its centre is quicker than one from each point
Tile = tuple[slice, slice]
WHOLE: Tile = slice(None), slice(None)
Work = Callable[[Tile, Array | slice, Array], None]


def on_levels(space: Space, observations: Observations, operator: Operator) -> Observations:
    """With each pressure as the label of the levels that H reads, which is where a filter localises it."""
    pressure = observations.pressure.copy()
    if space.vertical.follows_terrain.any():
        pressure = space.vertical.label_of(pressure, operator.fields(space), operator.weight)
    for number, variable in enumerate(space.variables):
        if variable.levels == 1:  # it is observed there, whatever pressure the report gives
            pressure[observations.variable == number] = space.pressure[space.fields(variable.name)]
    return replace(observations, pressure=pressure)


def at_observations(space: Space, similarity: Similarity, observations: Observations) -> Array:
    """Its coordinate at each. An observation of a surface variable is at that variable's position."""
    field = np.isinf(space.pressure).argmax() if similarity.is_vertical else 0
    interpolated = space.grid.sampled(similarity.values[field], observations.y, observations.x)
    aloft = similarity.is_vertical & np.isfinite(observations.pressure)
    return np.where(aloft, np.log(np.where(aloft, observations.pressure, 1)), interpolated)


@dataclass(frozen=True)
class Layer:
    """Fields that share their tapers."""

    fields: Array | slice
    vertical: Array  # the taper of each observation, as far as it is the same at all points
    alike: tuple[tuple[Correlation, Array, Array], ...]  # each with its coordinate at the points and the observations

    def tapered(self, horizontal: Tensor, tile: Tile = WHOLE, near: Array | slice = slice(None)) -> Tensor:
        """From the horizontal tapers (points, observations) of a tile and the observations near it."""
        for correlation, at_points, observed in self.alike:
            horizontal = horizontal * correlation(at_points[tile].reshape(-1, 1) - observed[near])
        return horizontal if isinstance(self.fields, slice) else horizontal * self.vertical[near]


def layers(space: Space, observations: Observations, taper: Taper | None) -> list[Layer]:
    alike, vertical = (taper.alike, taper.vertical) if taper else ((), None)
    observed, groups = [at_observations(space, own, observations) for own in alike], list[Array | slice]([slice(None)])
    levels, reported = space.vertical.positions, space.vertical.position_of(observations.pressure)
    if vertical or any(own.is_vertical for own in alike):
        groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    found = []
    for fields in groups:
        first = np.arange(len(levels))[fields][0]
        own = [(own.correlation, own.values[first % len(own.values)]) for own in alike]
        shared = np.maximum(vertical(reported - levels[first]), 0) if vertical else np.ones(len(observations))
        found.append(Layer(fields, shared, tuple((*pair, at) for pair, at in zip(own, observed, strict=True))))
    return found


def tapers_between(box: Array | None, nodes: Array, places: Array, correlation: Correlation) -> Array:
    square = squared_distances(nodes, places, box)
    if is_traced(correlation.length):
        return correlation_of(square / correlation.length**2, correlation.shape, jnp)
    near = square < correlation.reach(_NEGLIGIBLE) ** 2
    if correlation.shape == "gaussian":  # in place, and without a denormal number
        np.minimum(square, correlation.reach(_NEGLIGIBLE) ** 2, out=square)
        square *= -0.5 / correlation.length**2
        return np.multiply(np.exp(square, out=square), near, out=square)
    tapers = np.zeros_like(square)
    tapers[near] = correlation(np.sqrt(square[near]))
    return tapers


@lru_cache(maxsize=2)
def _of_small_grid(grid: Grid, correlation: Correlation, positions: bytes) -> Array:
    """Kept, for a network that is the same in every cycle."""
    return tapers_between(
        grid.box, grid.places_of(), grid.cartesian(*np.frombuffer(positions).reshape(2, -1)), correlation
    )


@dataclass(frozen=True)
class Nodes:
    """Where some rows and columns of a grid are, and the observations. Unlike a grid, it can be sent to a worker."""

    points: Array  # (rows, columns, dimensions)
    places: Array  # (p, dimensions)
    box: Array | None

    @classmethod
    def of(cls, grid: Grid, observations: Observations, rows: Array, columns: Array) -> "Nodes":
        points = grid.places_of((rows[:, None] * grid.x.size + columns).ravel()).reshape(len(rows), len(columns), -1)
        return cls(points, grid.cartesian(observations.y, observations.x), grid.box)

    def for_each_tile(self, correlation: Correlation, members: int, work: Work, threads: int = 0) -> None:
        """`work` gets a tile of the points, the observations near it, and their horizontal tapers."""
        tree, reach = KDTree(self.places, boxsize=self.box), correlation.reach(_NEGLIGIBLE)
        most, (rows, columns, _) = _tile_size(members), self.points.shape
        width = most // (height := min(int(np.sqrt(most)), rows))

        def one(tile: Tile) -> None:
            own = self.points[tile]
            nodes, centre = own.reshape(-1, own.shape[-1]), own[len(own) // 2, own.shape[1] // 2]
            radius = np.sqrt(squared_distances(centre[None], nodes, self.box).max())
            if radius < _COMPACT * reach:
                near = np.array(tree.query_ball_point(centre, reach + radius, return_sorted=True), int)
            else:  # its points lie far apart, as those of a mesh may
                near = np.unique(np.concatenate(tree.query_ball_point(nodes, reach))).astype(int)
            work(tile, near, tapers_between(self.box, nodes, self.places[near], correlation))

        tiles = [np.s_[j : j + height, i : i + width] for j in range(0, rows, height) for i in range(0, columns, width)]
        with one_blas_thread(), ThreadPoolExecutor(threads or cores()) as pool:
            list(pool.map(one, tiles))


def _tile_size(members: int) -> int:
    return int(np.clip(CHUNK // members**2, 1, _TILE))


def for_each_tile(grid: Grid, observations: Observations, correlation: Correlation, members: int, work: Work) -> None:
    """Of the whole grid."""
    if grid.size <= (most := _tile_size(members)) and most * len(observations) <= CHUNK:
        positions = np.array([observations.y, observations.x], float).tobytes()
        return work(WHOLE, slice(None), _of_small_grid(grid, correlation, positions))
    Nodes.of(grid, observations, *map(np.arange, grid.shape)).for_each_tile(correlation, members, work)


def tapered_sums(grid: Grid, observations: Observations, taper: Taper, groups: list[Layer], values: Array) -> Array:
    """The sum over the observations of their values times their tapers: (values, p) to (values, layers, ny, nx)."""
    sums = np.empty((len(values), len(groups), *grid.shape))

    def work(tile: Tile, near: Array | slice, tapers: Array) -> None:
        for number, layer in enumerate(groups):
            own = sums[:, number, *tile]
            own[...] = (values[:, near] @ layer.tapered(tapers, tile, near).T).reshape(own.shape)

    for_each_tile(grid, observations, taper.horizontal, 1, work)
    return sums
