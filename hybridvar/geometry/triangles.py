"""This module triangulates points on the sphere, and finds the triangle that a place lies in.

Points and places are unit vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from hybridvar.arrays import Array, cores
from hybridvar.geometry.axis import EDGE
from hybridvar.geometry.rings import triangles_between_rings

_HOLE_RATIO = 3.5  # a triangle this many times as long as those around it spans a hole, or lies beyond the edge
_TRIANGLES_IN_A_CHUNK = 10_000
_FEW_PLACES = 5000  # up to which a search is over before threads have started
_WIDEST_REGION = 80  # degrees from its centre
_NEGLIGIBLE_WEIGHT = 1e-9
_CENTRE_TO_CORNER = 0.7  # of the longest edge: a bound on the distance, which in a flat triangle is at most 2/3
_NEXT_CORNER = [1, 2, 0]


def frame_about(pole: Array) -> Array:
    """Return three orthonormal axes as columns, the first of which is the unit vector `pole`."""
    least_parallel = np.eye(3)[np.abs(pole).argmin()]
    second = np.cross(least_parallel, pole)
    second /= np.linalg.norm(second)
    return np.stack([pole, second, np.cross(pole, second)], axis=1)


def centre_of(vectors: Array) -> Array | None:
    """Return the unit vector at the centre of some points, or None unless they all keep within 80° of it."""
    middle = np.array([(component.min() + component.max()) / 2 for component in vectors.T])
    length = np.linalg.norm(middle)
    if length and (vectors @ middle).min() > np.cos(np.radians(_WIDEST_REGION)) * length:
        return middle / length
    return None


def _faces_of_the_hull(vectors: Array) -> Array:
    """Return the corners (triangles, 3) of those faces of the points' convex hull that face away from the origin."""
    between_rings = triangles_between_rings(vectors)
    if between_rings is not None:
        return between_rings
    hull = ConvexHull(vectors)
    return hull.simplices[hull.equations[:, 3] < 0]


def all_delaunay_triangles(vectors: Array) -> Array:
    """Return the corners (triangles, 3) of all Delaunay triangles, including any that span a hole.

    On the sphere they are the convex hull's faces. A stereographic map keeps them, and keeps more digits in a small
    region.
    """
    try:
        centre = centre_of(vectors)
        if centre is None:
            return _faces_of_the_hull(vectors)
        centred = vectors @ frame_about(centre)
        stereographic = centred[:, 1:] / (1 + centred[:, :1])
        return Delaunay(stereographic).simplices
    except (QhullError, ValueError):  # too few points, or all on one line
        return np.zeros((0, 3), np.int32)


def _map_over_triangles(function: Callable[[Array], Array], vectors: Array, corners: Array) -> Array:
    """Apply a function to the vectors of the triangles' corners, (triangles, 3, 3), a chunk at a time.

    All of them at once would be many times the size of a field.
    """
    chunks = np.array_split(corners, len(corners) // _TRIANGLES_IN_A_CHUNK + 1)
    return np.concatenate([function(vectors.take(chunk, axis=0)) for chunk in chunks])


def _longest_edge(corner_vectors: Array) -> Array:
    """Return the length of each triangle's longest edge, from its corners (triangles, 3, 3)."""
    edges = corner_vectors - corner_vectors.take(_NEXT_CORNER, axis=1)
    squared_lengths = np.einsum("tec,tec->et", edges, edges, order="C")
    return np.sqrt(squared_lengths.max(axis=0))


def longest_edges(vectors: Array, corners: Array) -> Array:
    """Return the length of the longest edge of each of the triangles with these corners (triangles, 3)."""
    return _map_over_triangles(_longest_edge, vectors, corners)


def _area(corner_vectors: Array) -> Array:
    """Return the area of each flat triangle, from its corners (triangles, 3, 3)."""
    first_edge = corner_vectors[:, 1] - corner_vectors[:, 0]
    second_edge = corner_vectors[:, 2] - corner_vectors[:, 0]
    return np.linalg.norm(np.cross(first_edge, second_edge), axis=1) / 2


def delaunay(vectors: Array) -> Array:
    """Return the corners (triangles, 3) of the Delaunay triangles, less those that span a hole."""
    corners = all_delaunay_triangles(vectors)
    if not len(corners):
        return corners
    length = longest_edges(vectors, corners)
    # The usual length at a point is that of its smallest triangle, and at least the median of those.
    usual_length = np.full(len(vectors), np.inf)
    np.minimum.at(usual_length, corners.ravel(), length.repeat(3))
    usual_length = np.maximum(usual_length, np.median(usual_length[np.isfinite(usual_length)]))
    return corners[length <= _HOLE_RATIO * usual_length[corners].max(axis=1)]


def fans(polygons: Array) -> Array:
    """Cut polygons (cells, corners) into triangles that fan out from the first corner. A negative corner is none."""
    corners = np.concatenate([polygons[:, [0, second, second + 1]] for second in range(1, polygons.shape[1] - 1)])
    all_exist = corners.min(axis=1) >= 0
    all_differ = (corners != corners[:, _NEXT_CORNER]).all(axis=1)
    return corners[all_exist & all_differ]


def between_centres(nodes: Array, cells: Array, centres: Array) -> Array:
    """Return the triangles between the centres of cells, given the nodes (cells, corners) of each, with −1 for none.

    The centres around each node make a polygon, which is cut into a fan. So only cells that touch are joined.
    """
    cell, corner = np.nonzero(cells >= 0)
    node, cell = np.divmod(np.unique(cells[cell, corner].astype(np.int64) * len(cells) + cell), len(cells))
    counts = np.bincount(node, minlength=len(nodes))
    starts = (np.cumsum(counts) - counts)[node]
    offset = centres[cell] - nodes[node]
    first_offset = offset[starts]
    sine = np.einsum("pc,pc->p", np.cross(first_offset, offset), nodes[node])
    cosine = np.einsum("pc,pc->p", first_offset, offset)
    anticlockwise = np.lexsort([np.arctan2(sine, cosine), node])
    polygons = np.full((len(nodes), max(counts.max(), 3)), -1, np.int32)
    polygons[node, np.arange(len(node)) - starts] = cell[anticlockwise]
    return fans(polygons)


def boundary_points(corners: Array) -> Array:
    """Return the ends of the edges that only one of the triangles with these corners (triangles, 3) has."""
    count = int(corners.max(initial=0)) + 1
    edges = np.sort(np.stack([corners, corners[:, _NEXT_CORNER]], axis=-1).reshape(-1, 2)).astype(np.int64)
    # Both ends of an edge are packed into one integer, so that edges can be counted.
    packed_edges, triangle_counts = np.unique(edges @ [count, 1], return_counts=True)
    return np.unique(np.divmod(packed_edges[triangle_counts == 1], count))


@dataclass(frozen=True)
class _SizeClass:
    """A _SizeClass holds the triangles whose longest edges are within one octave, ready to be searched."""

    triangles: Array  # their indices among all triangles
    centres: KDTree
    radius: float  # any of them lies within this distance of its centre


def _is_outside(weight: Array) -> Array:
    """Return which places lie outside their triangles, from their barycentric weights (places, 3)."""
    return weight.min(axis=1) < -_NEGLIGIBLE_WEIGHT


@dataclass(frozen=True, eq=False)
class Triangles:
    """A Triangles holds a triangulation of points on the unit sphere, and interpolates within it."""

    vectors: Array  # (points, 3)
    corners: Array  # (triangles, 3)

    @cached_property
    def areas(self) -> Array:
        """Return the area of each triangle, on the unit sphere."""
        return _map_over_triangles(_area, self.vectors, self.corners)

    @cached_property
    def _size_classes(self) -> list[_SizeClass]:
        """Return the triangles that have an area, grouped by octave of size. The class that covers most comes first."""
        length = longest_edges(self.vectors, self.corners)
        octaves = np.where(self.areas > 0, np.floor(np.log2(length + 1e-300)), np.nan)
        classes = []
        for octave in np.unique(octaves[np.isfinite(octaves)]):
            triangles = np.flatnonzero(octaves == octave).astype(np.int32)
            centres = _map_over_triangles(partial(np.einsum, "tec->tc"), self.vectors, self.corners[triangles])
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
            tree = KDTree(centres, compact_nodes=False, balanced_tree=False)
            longest = length[triangles].max()
            radius = float(longest * (_CENTRE_TO_CORNER + longest))  # the square allows for the sphere's curvature
            classes.append(_SizeClass(triangles, tree, radius))
        return sorted(classes, key=lambda size_class: -self.areas[size_class.triangles].sum())

    def _barycentric_weights(self, triangles: Array, places: Array) -> Array:
        """Return the weights (places, 3) of the point where the ray through each place meets its triangle's plane.

        If the ray does not meet the plane, they are all −1.
        """
        a, b, c = np.moveaxis(self.vectors[self.corners[triangles]] - places[:, None], 1, 0)
        opposite_areas = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        volumes = np.einsum("pec,pc->pe", opposite_areas, places)
        total = volumes.sum(axis=1, keepdims=True)
        return np.divide(volumes, total, out=np.full(volumes.shape, -1.0), where=total != 0)

    def _search(self, size_class: _SizeClass, places: Array, index: Array, weight: Array) -> None:
        """Seek a triangle of one class for each place that has none yet, and update `index` and `weight` in place.

        Triangles are tried in the order of their centres' distance, in growing batches. A place keeps the triangle in
        which its least weight is the greatest.
        """
        tree = size_class.centres
        sought = np.flatnonzero(_is_outside(weight))
        tried = 0
        while len(sought):
            ranks = list(range(tried + 1, 3 * tried + 2))
            workers = cores() if len(sought) > _FEW_PLACES else 1
            _, neighbours = tree.query(places[sought], ranks, distance_upper_bound=size_class.radius, workers=workers)
            for neighbour in neighbours.T:
                exists = neighbour < tree.n  # the tree answers its size where no centre is within the radius
                asking = sought[exists]
                candidates = size_class.triangles[neighbour[exists]]
                candidate_weight = self._barycentric_weights(candidates, places[asking])
                better = candidate_weight.min(axis=1) > weight[asking].min(axis=1)
                index[asking[better]] = self.corners[candidates[better]]
                weight[asking[better]] = candidate_weight[better]
            may_have_more = neighbours[:, -1] < tree.n
            sought = sought[may_have_more & _is_outside(weight[sought])]
            tried = ranks[-1]

    def around(self, places: Array) -> tuple[Array, Array]:
        """Return the corners and weights, (places, 3) each, of the triangle that holds each place.

        All weights of a place are 0 if no triangle holds it.
        """
        index = np.zeros((len(places), 3), int)
        weight = np.full((len(places), 3), -EDGE)  # so that a triangle which misses by less than this is accepted
        for size_class in self._size_classes:
            self._search(size_class, places, index, weight)
        weight[weight < _NEGLIGIBLE_WEIGHT] = 0
        return index, weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
