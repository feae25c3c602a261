"""Find which reports are near each other. The cost of each search grows little faster than their number.

Points are arrays (points, coordinates). A `box` gives the period of each coordinate, with 0 for one that is not
periodic, and is None if none is.
"""

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, cores
from hybridvar.geometry import Grid

# The close pairs are cheap to list if there are few points, or if a point has few neighbours on average.
_FEW_POINTS = 512
_FEW_NEIGHBOURS = 8
_SAMPLE_SIZE = 256  # roughly how many points have their neighbours counted, to estimate that average
_MOST_SERIAL_QUERIES = 10 * _FEW_POINTS  # a larger search uses every core
_JUST_UNDER_ONE = 1 - 1e-12


def in_units_of(grid: Grid, y: Array, x: Array, length: Array | float, *more: Array) -> tuple[Array, Array | None]:
    """Return Cartesian points whose distances are the true ones over `length`, and the periods of their coordinates.

    `y` and `x` are positions on the grid. Each array in `more` is appended, unscaled, as a further coordinate.
    The periods are None if the grid has none, or if `length` differs from point to point.
    """
    points = grid.cartesian(y, x) / np.reshape(length, (-1, 1))
    box = grid.box
    if box is None or not box.any() or np.ndim(length):
        return np.column_stack([points, *more]), None
    periods = box / length
    is_periodic = periods > 0
    wrapped = points % np.where(is_periodic, periods, 1)
    wrapped = np.minimum(wrapped, np.nextafter(periods, 0))  # a tree refuses a point that is on the far edge
    points = np.where(is_periodic, wrapped, points)
    return np.column_stack([points, *more]), np.concatenate([periods, np.zeros(len(more))])


def tree_of(points: Array, box: Array | None) -> KDTree:
    """Return a k-d tree of the points, with settings that make it quick to build."""
    return KDTree(points, leafsize=32, compact_nodes=False, balanced_tree=False, boxsize=box)


def nearest(tree: KDTree, points: Array) -> Array:
    """Return, for each point, the index of the tree's nearest point, or −1 if none is closer than 1."""
    workers = cores() if len(points) > _MOST_SERIAL_QUERIES else 1
    _, index = tree.query(points, distance_upper_bound=1, workers=workers)
    return np.where(index < tree.n, index, -1)


def spaced(points: Array, box: Array | None) -> Array:
    """Return the indices that remain if each point in turn is kept, unless one that is kept is closer than 1."""
    tree = tree_of(points, box)
    if _has_many_pairs(tree, points):
        return _spaced_in_stages(points, box)
    pairs = tree.query_pairs(_JUST_UNDER_ONE, output_type="ndarray")
    pairs = pairs[np.argsort(pairs[:, 0])]
    dropped = bytearray(len(points))
    for earlier, later in zip(*pairs.T.tolist(), strict=True):
        if not dropped[earlier]:
            dropped[later] = 1
    return np.flatnonzero(np.frombuffer(dropped, np.uint8) == 0)


def _has_many_pairs(tree: KDTree, points: Array) -> bool:
    """Tell from a sample of a tree's points whether the pairs that are closer than 1 would be costly to list."""
    if len(points) <= _FEW_POINTS:
        return False
    sample = points[:: len(points) // _SAMPLE_SIZE]
    neighbours = tree.query_ball_point(sample, 1, return_length=True)
    return bool(neighbours.mean() > _FEW_NEIGHBOURS)


def _spaced_in_stages(points: Array, box: Array | None) -> Array:
    """Return the same indices as `spaced`, without listing every pair of points that are crowded.

    The first quarter is spaced alone. The points that it keeps rule out most of the later ones, and the rest of those
    are then spaced among themselves.
    """
    quarter = len(points) // 4
    kept = spaced(points[:quarter], box)
    later = np.arange(quarter, len(points))
    is_clear = nearest(tree_of(points[kept], box), points[later]) < 0
    candidates = later[is_clear]
    if not len(candidates):
        return kept
    kept_later = candidates[spaced(points[candidates], box)]
    return np.concatenate([kept, kept_later])


def neighbourhoods(points: Array, size: int) -> list[Array]:
    """Split the indices of the points into compact groups of at most `size`.

    The points are cut in two across their widest direction, and so is each part, until the parts are small enough.
    Groups that are neighbours in space stay in order in the list.
    """
    group_count = -(-len(points) // size)  # rounded up
    if group_count <= 1:
        return [np.arange(len(points))]
    widest = np.ptp(points, axis=0).argmax()
    order = np.argsort(points[:, widest], kind="stable")
    cut = len(points) * (group_count // 2) // group_count
    groups: list[Array] = []
    for half in np.split(order, [cut]):
        groups += [half[rows] for rows in neighbourhoods(points[half], size)]
    return groups
