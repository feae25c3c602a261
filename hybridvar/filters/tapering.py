"""The taper between the grid's points and the observations, in small tiles.

Each tile's tapers are one dense matrix over the observations near it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, Tensor, cores, is_traced, one_blas_thread
from hybridvar.geometry import Correlation, Grid, Mesh, Similarity, Space, Taper
from hybridvar.geometry.correlation import correlation_of
from hybridvar.geometry.grid import squared_distances
from hybridvar.observations import Observations, Operator
from hybridvar.progress import working_on

CHUNK = 4_000_000  # values held at a time
_NEGLIGIBLE = 1e-8  # where a Gaussian taper is cut
_LARGEST_TILE = 144  # points, whose matrices fit in the processor's cache
_COMPACT = 3  # reaches in a tile's radius, within which one search from its centre is quicker than one from each point

Tile = tuple[slice, slice]  # rows and columns
WHOLE: Tile = (slice(None), slice(None))
Work = Callable[[Tile, Array | slice, Array], None]  # takes a tile, the reports near it, and their horizontal tapers


def on_levels(space: Space, observations: Observations, operator: Operator) -> Observations:
    """Give each report the pressure at which a filter localises it: the label of the levels that H reads."""
    pressure = observations.pressure.astype(float)
    follows_terrain = space.vertical.follows_terrain
    if follows_terrain.any():  # a report among such levels lies at their mean position, weighted by |H|
        total = operator.magnitudes(space.by_element(follows_terrain))
        position = operator.magnitudes(space.by_element(follows_terrain * space.vertical.positions))
        is_among_them = total > 0
        pressure[is_among_them] = np.exp(position[is_among_them] / total[is_among_them])
    for number, variable in enumerate(space.variables):
        if variable.levels == 1:  # it is observed there, whatever pressure the report gives
            pressure[observations.variable == number] = space.pressure[space.fields(variable.name)]
    return replace(observations, pressure=pressure)


def at_observations(space: Space, similarity: Similarity, observations: Observations) -> Array:
    """Return a similarity's coordinate at each report. One of a surface variable is at that variable's position."""
    field = np.isinf(space.pressure).argmax() if similarity.is_vertical else 0  # a surface has an infinite pressure
    interpolated = space.grid.sampled(similarity.values[field], observations.y, observations.x)
    is_aloft = similarity.is_vertical & np.isfinite(observations.pressure)
    log_pressure = np.log(np.where(is_aloft, observations.pressure, 1))
    return np.where(is_aloft, log_pressure, interpolated)


@dataclass(frozen=True)
class TaperedLayer:
    """A TaperedLayer holds fields that share their tapers, with what those need beside the horizontal distance."""

    fields: Array | slice  # a slice if it has all fields, and so no vertical taper
    vertical: Array  # the taper of each observation, as far as it is the same at all points
    # The correlation of each similarity, with its coordinate at the points and at the observations.
    alike: tuple[tuple[Correlation, Array, Array], ...]

    def tapered(self, horizontal: Tensor, tile: Tile = WHOLE, near: Array | slice = slice(None)) -> Tensor:
        """Return the whole tapers between a tile and the reports `near` it, from the horizontal ones (points, near)."""
        tapers = horizontal
        for correlation, at_points, at_reports in self.alike:
            tapers = tapers * correlation(at_points[tile].reshape(-1, 1) - at_reports[near])
        return tapers if isinstance(self.fields, slice) else tapers * self.vertical[near]


def layers(space: Space, observations: Observations, taper: Taper | None) -> list[TaperedLayer]:
    """Group the fields by their tapers: a layer for each level if the taper depends on height, and else one in all."""
    similarities = taper.alike if taper else ()
    vertical = taper.vertical if taper else None
    coordinates_at_reports = [at_observations(space, similarity, observations) for similarity in similarities]
    field_levels = space.vertical.positions
    report_levels = space.vertical.position_of(observations.pressure)

    def layer_of(fields: Array | slice) -> TaperedLayer:
        first_field = np.arange(len(field_levels))[fields][0]
        if vertical:
            vertical_tapers = np.maximum(vertical(report_levels - field_levels[first_field]), 0)
        else:
            vertical_tapers = np.ones(len(observations))
        alike = tuple(
            (similarity.correlation, similarity.values[first_field % len(similarity.values)], at_reports)
            for similarity, at_reports in zip(similarities, coordinates_at_reports, strict=True)
        )
        return TaperedLayer(fields, vertical_tapers, alike)

    if vertical or any(similarity.is_vertical for similarity in similarities):
        return [layer_of(np.flatnonzero(field_levels == level)) for level in np.unique(field_levels)]
    return [layer_of(slice(None))]


def is_smooth(grid: Grid, taper: Taper) -> bool:
    """Return whether the tapers change smoothly from point to point, so that weights can be interpolated.

    A similarity makes them jump. On a periodic plane they have a kink halfway round, if they reach that far.
    """
    reach = taper.horizontal.reach(_NEGLIGIBLE)
    reaches_halfway = grid.box is not None and any(0 < period < 2 * reach for period in grid.box)
    return not (isinstance(grid, Mesh) or taper.alike or reaches_halfway)


def tapers_between(box: Array | None, nodes: Array, places: Array, correlation: Correlation) -> Array:
    """Return the taper between two sets of Cartesian positions, (nodes, places). `box` holds any periods.

    It is 0 where it is negligible, unless JAX traces the length.
    """
    square = squared_distances(nodes, places, box)
    if is_traced(correlation.length):
        return correlation_of(square / correlation.length**2, correlation.shape, jnp)
    squared_reach = correlation.reach(_NEGLIGIBLE) ** 2
    is_near = square < squared_reach
    if correlation.shape == "gaussian":  # in place, and without a denormal number
        tapers = np.minimum(square, squared_reach, out=square)
        tapers *= -0.5 / correlation.length**2
        np.exp(tapers, out=tapers)
        tapers *= is_near
        return tapers
    tapers = np.zeros_like(square)
    tapers[is_near] = correlation(np.sqrt(square[is_near]))
    return tapers


@lru_cache(maxsize=2)
def _tapers_of_small_grid(grid: Grid, correlation: Correlation, positions: bytes) -> Array:
    """Return all tapers (points, p), from the bytes of the reports' y and x. They are kept for a fixed network."""
    y, x = np.frombuffer(positions).reshape(2, -1)
    return tapers_between(grid.box, grid.places_of(), grid.cartesian(y, x), correlation)


@dataclass(frozen=True)
class Nodes:
    """Nodes hold the Cartesian positions of some rows and columns of a grid, and those of the reports.

    Unlike a grid, they can be sent to a worker.
    """

    points: Array  # (rows, columns, dimensions)
    places: Array  # of the reports, (p, dimensions)
    box: Array | None  # any periods

    @classmethod
    def of(cls, grid: Grid, observations: Observations, rows: Array, columns: Array) -> "Nodes":
        """Return the nodes at these rows and columns of a grid."""
        flat_index = rows[:, None] * grid.x.size + columns
        points = grid.places_of(flat_index.ravel()).reshape(len(rows), len(columns), -1)
        return cls(points, grid.cartesian(observations.y, observations.x), grid.box)

    def _tiles(self, members: int) -> list[Tile]:
        """Cover the points with tiles that are as nearly square as the rows allow."""
        rows, columns, _ = self.points.shape
        most_points = _tile_size(members)
        height = min(int(np.sqrt(most_points)), rows)
        width = most_points // height
        corners = product(range(0, rows, height), range(0, columns, width))
        return [(slice(row, row + height), slice(column, column + width)) for row, column in corners]

    def for_each_tile(self, correlation: Correlation, members: int, work: Work, threads: int = 0) -> None:
        """Call `work` with each tile of the points, the reports near it, and their horizontal tapers."""

        def with_tapers(tile: Tile, near: Array, points: Array) -> None:
            work(tile, near, tapers_between(self.box, points, self.places[near], correlation))

        self.for_each_neighbourhood(correlation, members, with_tapers, threads)

    def for_each_neighbourhood(
        self, correlation: Correlation, members: int, work: Callable[[Tile, Array, Array], None], threads: int = 0
    ) -> None:
        """Call `work` with each tile, the reports near it, and the positions of its points.

        The tiles are shared among threads, by default one for each core.
        """
        tree = KDTree(self.places, boxsize=self.box)
        reach = correlation.reach(_NEGLIGIBLE)

        def work_on(tile: Tile) -> None:
            block = self.points[tile]
            height, width, dimensions = block.shape
            points = block.reshape(-1, dimensions)
            centre = block[height // 2, width // 2]
            radius = np.sqrt(squared_distances(centre[None], points, self.box).max())
            if radius < _COMPACT * reach:
                near = np.array(tree.query_ball_point(centre, reach + radius, return_sorted=True), int)
            else:  # its points lie far apart, as those of a mesh may
                near = np.unique(np.concatenate(tree.query_ball_point(points, reach))).astype(int)
            work(tile, near, points)

        tiles = self._tiles(members)
        pool = ThreadPoolExecutor(threads or cores())
        with one_blas_thread(), pool, working_on("tiles of the grid", len(tiles)) as activity:
            for _ in pool.map(work_on, tiles):
                activity.done += 1


def _tile_size(members: int) -> int:
    """Return the most points that a tile may have, when each has a matrix of members by members."""
    return int(np.clip(CHUNK // members**2, 1, _LARGEST_TILE))


def for_each_tile(grid: Grid, observations: Observations, correlation: Correlation, members: int, work: Work) -> None:
    """Call `work` with each tile of the whole grid, the reports near it, and their horizontal tapers."""
    most_points = _tile_size(members)
    if grid.size <= most_points and most_points * len(observations) <= CHUNK:
        positions = np.array([observations.y, observations.x], float).tobytes()
        work(WHOLE, slice(None), _tapers_of_small_grid(grid, correlation, positions))
    else:
        ny, nx = grid.shape
        Nodes.of(grid, observations, np.arange(ny), np.arange(nx)).for_each_tile(correlation, members, work)


def tapered_sums(
    grid: Grid, observations: Observations, taper: Taper, groups: list[TaperedLayer], values: Array
) -> Array:
    """Sum the reports' values times their tapers at every point, from (values, p) to (values, layers, ny, nx)."""
    sums = np.empty((len(values), len(groups), *grid.shape))

    def sum_in_tile(tile: Tile, near: Array | slice, horizontal: Array) -> None:
        for number, layer in enumerate(groups):
            tile_sums = sums[:, number, *tile]
            tapers = layer.tapered(horizontal, tile, near)
            tile_sums[...] = (values[:, near] @ tapers.T).reshape(tile_sums.shape)

    for_each_tile(grid, observations, taper.horizontal, members=1, work=sum_in_tile)
    return sums
