"""Find which parts of a grid a network of reports covers, and which lie beyond anything that it can check."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, cores, spread_out
from hybridvar.geometry import Grid
from hybridvar.observations.neighbours import in_units_of, tree_of

_FAR = 1e6  # m
_GAPS = 5  # of the network, or spacings of the grid: no point within so many of a report counts as far
_FRINGE = 1.5  # times the distance that counts as far
_SAMPLED = 20_000  # points of the grid, and reports


@dataclass(frozen=True)
class Coverage:
    """A Coverage holds the distance from which a point counts as far from every report, and a sample of such points."""

    distance: float  # in the grid's measure: m, or grid points
    beyond: Array  # flat indices
    fringe: Array  # those among them that lie at most half as far again


def coverage_of(grid: Grid, y: Array, x: Array, mask: Array | None = None) -> Coverage:
    """Find the points of a grid that lie far from all of these positions. `mask` (ny, nx) leaves some points out.

    Far is 1,000 km, or half the domain if that is less. It is more for a sparse network or a coarse grid.
    """
    distance = min(_FAR, grid.extent / 2) if grid.units else grid.extent / 2
    places, box = in_units_of(grid, y, x, distance)
    places = np.unique(places, axis=0)
    tree = tree_of(places, box)
    gaps = tree.query(places[spread_out(len(places), _SAMPLED)], k=2)[0][:, 1] if len(places) > 1 else [0.0]
    spacing = max(step for _, step in grid.sides)
    stretch = max(1, _GAPS * np.quantile(gaps, 0.9), _GAPS * spacing / distance)

    points = np.arange(grid.size) if mask is None else np.flatnonzero(~mask)
    if len(points) > _SAMPLED:  # at random, since an even stride could fall on a few columns
        points = np.sort(np.random.default_rng(0).choice(points, _SAMPLED, replace=False))
    node_y, node_x = grid.nodes
    nodes = in_units_of(grid, node_y[points], node_x[points], distance)[0]
    wide_tree = tree_of(places / stretch, None if box is None else box / stretch)
    from_nearest = wide_tree.query(nodes / stretch, distance_upper_bound=_FRINGE)[0]
    is_far = from_nearest >= 1
    return Coverage(distance * stretch, beyond=points[is_far], fringe=points[is_far & (from_nearest < _FRINGE)])


def nearness(grid: Grid, y: Array, x: Array, reach: float) -> Array:
    """Return a map (ny, nx) that is 1 within half the reach of any of these positions, and fades to 0 at the reach."""
    places, box = in_units_of(grid, y, x, reach)
    nodes = in_units_of(grid, *grid.nodes, reach)[0]
    distance = tree_of(places, box).query(nodes, distance_upper_bound=1, workers=cores())[0]
    return np.sin(np.pi * np.clip(1 - distance, 0, 0.5)).reshape(grid.shape) ** 2
