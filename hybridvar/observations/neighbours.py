"""Which reports are near each other. The cost of each search grows little faster than their number."""

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, cores
from hybridvar.geometry import Grid

_FEW, _SPARSE = 512, 8  # points, or neighbours of each, whose pairs are cheap to list


def in_units_of(grid: Grid, y: Array, x: Array, length: Array | float, *more: Array) -> tuple[Array, Array | None]:
    """Points between which distance is the true one over `length`, with further coordinates; and their periods."""
    points, box = grid.cartesian(y, x) / np.reshape(length, (-1, 1)), grid.box
    if box is None or not box.any() or np.ndim(length):
        return np.column_stack([points, *more]), None
    box = box / length
    points = np.where(box > 0, np.minimum(points % np.where(box > 0, box, 1), np.nextafter(box, 0)), points)
    return np.column_stack([points, *more]), np.concatenate([box, np.zeros(len(more))])


def tree_of(points: Array, box: Array | None) -> KDTree:
    return KDTree(points, leafsize=32, compact_nodes=False, balanced_tree=False, boxsize=box)


def nearest(tree: KDTree, points: Array) -> Array:
    """The nearest point of the tree that is closer than 1; −1 if there is none."""
    found = tree.query(points, distance_upper_bound=1, workers=cores() if len(points) > 10 * _FEW else 1)[1]
    return np.where(found < tree.n, found, -1)


def spaced(points: Array, box: Array | None) -> Array:
    """The indices that remain if each point in turn is kept, unless one that is kept is closer than 1."""
    tree, sample = tree_of(points, box), points[:: max(len(points) // 256, 1)]
    if len(points) > _FEW and tree.query_ball_point(sample, 1, return_length=True).mean() > _SPARSE:
        first = spaced(points[: len(points) // 4], box)
        rest = np.arange(len(points) // 4, len(points))
        rest = rest[nearest(tree_of(points[first], box), points[rest]) < 0]
        return np.concatenate([first, rest[spaced(points[rest], box)]]) if len(rest) else first
    pairs, dropped = tree.query_pairs(1 - 1e-12, output_type="ndarray"), bytearray(len(points))
    for better, worse in zip(*pairs[np.argsort(pairs[:, 0])].T.tolist(), strict=True):
        if not dropped[better]:
            dropped[worse] = 1
    return np.flatnonzero(np.frombuffer(dropped, np.uint8) == 0)


def neighbourhoods(points: Array, size: int) -> list[Array]:
    """The rows, cut across their widest direction into compact groups of at most `size`. Neighbours stay in order."""
    groups = -(-len(points) // size)
    if groups <= 1:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) * (groups // 2) // groups])
    return [half[rows] for half in halves for rows in neighbourhoods(points[half], size)]
