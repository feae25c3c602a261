"""This module makes a mesh of a curvilinear grid that no plane can stand for, such as a global ocean's.

The triangles are the halves of the grid's quadrilaterals. No model's layout of its seam or its fold is assumed: points
that coincide are joined, and the gaps of one cell that are then left are closed by Delaunay's triangles.

Positions are arrays (ny, nx) in degrees, with NaN where a point has none.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hybridvar.arrays import Array
from hybridvar.geometry.earth import EARTH_RADIUS, unit_vectors
from hybridvar.geometry.triangles import Triangles, all_delaunay_triangles, boundary_points, fans, longest_edges

_WIDEST_GAP = 1.5  # cells: a gap up to this wide is a seam or a fold, and a wider one is the outside
_MOST_OVERLAP = 8  # columns by which the two ends of a row may overlap, as halos do
_SAME_PLACE = 10 / EARTH_RADIUS  # more than single precision moves a position
_SAME_PLACE_IN_CELLS = 0.01  # the most that is put down to rounding, on a very fine grid


def _steps(vectors: Array, axis: int) -> Array:
    """Return the distances on the unit sphere between neighbours along one axis of a grid (ny, nx, 3)."""
    return np.linalg.norm(np.diff(vectors, axis=axis), axis=-1)


def _rows_close(vectors: Array) -> bool:
    """Return whether most rows of a grid (ny, nx, 3) come back to within a step of where they started."""
    has_positions = np.isfinite(vectors[..., 0]).any(axis=0)
    vectors = vectors[:, has_positions]
    count = vectors.shape[1]
    last_columns = vectors[:, max(count - _MOST_OVERLAP, count // 2 + 1) :]
    if not last_columns.size:
        return False
    gap = np.fmin.reduce(np.linalg.norm(last_columns - vectors[:, :1], axis=-1), axis=1)
    steps = _steps(vectors, axis=1)
    is_known = np.isfinite(gap + steps[:, 0])
    comes_back = (gap <= _WIDEST_GAP * steps[:, 0]) & (gap < np.nansum(steps, axis=1) / 4)
    return bool(comes_back.sum() > is_known.sum() / 2)


def closes(latitude: Array, longitude: Array) -> bool:
    """Return whether a grid's rows or its columns are rings, as they are if it goes round the globe."""
    vectors = unit_vectors(latitude, longitude)
    return _rows_close(vectors) or _rows_close(vectors.swapaxes(0, 1))


def _originals(vectors: Array, has_value: Array) -> Array:
    """Return for each point of a grid (ny, nx, 3) the flat index of the point that stands for its place.

    Of several at one place, that is one that has a value, and then the furthest from the array's edge, since halos are
    at the edge. A point without a position gets the original of the last one before it that has a position.
    """
    shape = vectors.shape[:2]
    is_placed = np.isfinite(vectors[..., 0]).ravel()
    placed = np.flatnonzero(is_placed)
    tolerance = min(_SAME_PLACE, _SAME_PLACE_IN_CELLS * np.nanmedian(_steps(vectors, axis=1)))
    tree = KDTree(vectors.reshape(-1, 3)[placed], compact_nodes=False, balanced_tree=False)
    pairs = tree.query_pairs(tolerance, output_type="ndarray")
    coincidences = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(placed), len(placed)))
    _, place = connected_components(coincidences, directed=False)

    row, column = np.unravel_index(placed, shape)
    from_edge = np.minimum(row, shape[0] - 1 - row) + np.minimum(column, shape[1] - 1 - column)
    best_first = np.lexsort([-from_edge, ~has_value.ravel()[placed], place])
    _, first_of_place = np.unique(place[best_first], return_index=True)
    original_of_place = placed[best_first[first_of_place]]
    last_placed = np.maximum(np.cumsum(is_placed) - 1, 0)
    return original_of_place[place[last_placed]]


def _halved_cells(numbers: Array) -> Array:
    """Return the two triangles of each quadrilateral, once each, from the numbers (ny, nx) of the grid's points.

    Points at one place have one number, and a point without a position has −1.
    """
    quadrilaterals = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]], axis=-1)
    corners = fans(quadrilaterals.reshape(-1, 4))
    is_repeated = np.bincount(numbers[numbers >= 0]) > 1
    may_repeat = is_repeated[corners].any(axis=1)
    return np.concatenate([corners[~may_repeat], np.unique(np.sort(corners[may_repeat]), axis=0)])


def _closing_triangles(vectors: Array, corners: Array) -> Array:
    """Return the triangles that close the gaps of about one cell between some triangles: a seam, a fold or a pole."""
    boundary = boundary_points(corners)
    if not len(boundary):
        return corners[:0]
    at_boundary = corners[np.isin(corners, boundary).any(axis=1)]
    cell_size = np.zeros(len(vectors))
    np.maximum.at(cell_size, at_boundary.ravel(), longest_edges(vectors, at_boundary).repeat(3))

    candidates = boundary[all_delaunay_triangles(vectors[boundary])]
    is_small = longest_edges(vectors, candidates) <= _WIDEST_GAP * cell_size[candidates].max(axis=1)
    candidates = candidates[is_small]
    centres = vectors[candidates].sum(axis=1)
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    _, weights = Triangles(vectors, at_boundary).around(centres)
    return candidates[~weights.any(axis=1)]


def _y_direction(vectors: Array) -> Array:
    """Return a vector (ny, nx, 3) along the grid's y axis, which runs north on a grid that is stored mirrored."""
    along_y = np.nan_to_num(np.diff(vectors, axis=0))
    along_x = np.nan_to_num(np.diff(vectors, axis=1))
    is_mirrored = np.nansum(np.cross(along_x[:-1], along_y[:, :-1]) * vectors[:-1, :-1]) < 0
    runs_south = along_y[..., 2].sum() < 0
    direction = np.zeros(vectors.shape)
    direction[1:] += along_y
    direction[:-1] += along_y
    return -direction if is_mirrored and runs_south else direction


@dataclass(frozen=True)
class TriangulatedGrid:
    """A TriangulatedGrid holds the points of a curvilinear grid in one flat list, and the triangles between them.

    A point that repeats another, or has no position, lies exactly at its original, so the two get the same increment.
    Only originals are corners.
    """

    latitude: Array
    longitude: Array
    corners: Array  # (triangles, 3)
    is_original: Array
    y_direction: Array  # (points, 3)


def triangulated_grid(latitude: Array, longitude: Array, has_value: Array) -> TriangulatedGrid:
    """Return a curvilinear grid as triangles. `has_value` (ny, nx) is false where a field shows no value."""
    vectors = unit_vectors(latitude, longitude)
    originals = _originals(vectors, has_value)
    numbers = np.where(np.isfinite(vectors[..., 0]), originals.reshape(latitude.shape), -1)
    corners = _halved_cells(numbers)
    if closes(latitude, longitude):
        corners = np.concatenate([corners, _closing_triangles(vectors.reshape(-1, 3)[originals], corners)])
    return TriangulatedGrid(
        latitude=latitude.ravel()[originals],
        longitude=longitude.ravel()[originals],
        corners=corners,
        is_original=originals == np.arange(len(originals)),
        y_direction=_y_direction(vectors).reshape(-1, 3),
    )
