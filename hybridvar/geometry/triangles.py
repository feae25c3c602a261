"""Triangles on the sphere: those of scattered points, and the one that a place lies in. Points are unit vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from hybridvar.arrays import Array, cores
from hybridvar.geometry.axis import EDGE

_HOLE = 3.5  # a triangle this many times as long as those around it spans a hole, or lies beyond the edge
_CHUNK = 200_000


def frame_about(pole: Array) -> Array:
    """Three axes as columns, the first of which points at `pole`."""
    second = np.cross(np.eye(3)[np.abs(pole).argmin()], pole)
    second /= np.linalg.norm(second)
    return np.stack([pole, second, np.cross(pole, second)], axis=1)


def centre_of(vectors: Array) -> Array | None:
    """Of points that keep within 80° of it; None for any others."""
    if not (size := np.linalg.norm(mean := (vectors.min(axis=0) + vectors.max(axis=0)) / 2)):
        return None
    return mean / size if (vectors @ mean).min() > np.cos(np.radians(80)) * size else None


def _whole(vectors: Array) -> Array:
    """On the sphere the Delaunay triangles are the convex hull's faces. A stereographic map keeps them, and keeps more
    digits in a small region."""
    try:
        if (centre := centre_of(vectors)) is None:
            hull = ConvexHull(vectors)
            return hull.simplices[hull.equations[:, 3] < 0]
        local = vectors @ frame_about(centre)
        return Delaunay(local[:, 1:] / (1 + local[:, :1])).simplices
    except (QhullError, ValueError):  # too few points, or all on one line
        return np.zeros((0, 3), np.int32)


def _by_chunk(function: Callable[[Array], Array], vectors: Array, corners: Array) -> Array:
    """Of the corners' vectors (triangles, 3, 3), of which all at once would be many times the size of a field."""
    return np.concatenate([function(vectors[own]) for own in np.array_split(corners, len(corners) // _CHUNK + 1)])


def _longest_edge(corners: Array) -> Array:
    edges = corners - corners[:, [1, 2, 0]]
    return np.sqrt(np.einsum("tec,tec->te", edges, edges).max(axis=1, initial=0))


def _area(corners: Array) -> Array:
    return np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2


def delaunay(vectors: Array) -> Array:
    """The corners (triangles, 3) of the Delaunay triangles, less those that span a hole."""
    corners = _whole(vectors)
    if not len(corners):
        return corners
    longest, usual = _by_chunk(_longest_edge, vectors, corners), np.full(len(vectors), np.inf)
    np.minimum.at(usual, corners.ravel(), longest.repeat(3))
    usual = np.maximum(usual, np.median(usual[np.isfinite(usual)]))
    return corners[longest <= _HOLE * usual[corners].max(axis=1)]


def fans(polygons: Array) -> Array:
    """The triangles of polygons (cells, corners), in which a negative corner is none."""
    corners = np.concatenate([polygons[:, [0, own, own + 1]] for own in range(1, polygons.shape[1] - 1)])
    return corners[(corners.min(axis=1) >= 0) & (corners != corners[:, [1, 2, 0]]).all(axis=1)]


def _tree(points: Array) -> KDTree:
    return KDTree(points, compact_nodes=False, balanced_tree=False)


@dataclass(frozen=True, eq=False)
class Triangles:
    vectors: Array  # (points, 3)
    corners: Array  # (triangles, 3)

    @cached_property
    def areas(self) -> Array:
        return _by_chunk(_area, self.vectors, self.corners)

    @cached_property
    def _by_size(self) -> list[tuple[Array, KDTree, float]]:
        """The triangles of each octave of sizes, with a tree of their centres and the radius that holds any."""
        longest, found = _by_chunk(_longest_edge, self.vectors, self.corners), []
        octave = np.where(self.areas > 0, np.floor(np.log2(longest + 1e-300)), np.nan)
        for size in np.unique(octave[np.isfinite(octave)]):
            rows = np.flatnonzero(octave == size).astype(np.int32)
            centres = _by_chunk(lambda corners: corners.mean(axis=1), self.vectors, self.corners[rows])
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
            found.append((rows, _tree(centres), float(longest[rows].max() * (0.7 + longest[rows].max()))))
        return sorted(found, key=lambda own: -self.areas[own[0]].sum())

    def _weights(self, triangles: Array, places: Array) -> Array:
        """Barycentric, where the ray through each place meets its triangle's plane."""
        a, b, c = np.moveaxis(self.vectors[self.corners[triangles]] - places[:, None], 1, 0)
        volumes = np.einsum("pec,pc->pe", np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1), places)
        total = volumes.sum(axis=1, keepdims=True)
        return np.divide(volumes, total, out=np.full(volumes.shape, -1.0), where=total != 0)

    def around(self, places: Array) -> tuple[Array, Array]:
        """The corners and weights (places, 3) of the triangle that holds each place; all weights 0 if none does."""
        index, weight = np.zeros((len(places), 3), int), np.full((len(places), 3), -EDGE)
        for rows, tree, radius in self._by_size:
            left, tried = np.flatnonzero(weight.min(axis=1) < -1e-9), 0
            while len(left):
                ranks = list(range(tried + 1, 3 * tried + 2))
                found = tree.query(places[left], ranks, distance_upper_bound=radius, workers=cores())[1]
                for candidate in found.T:
                    at, triangles = left[candidate < tree.n], rows[candidate[candidate < tree.n]]
                    own = self._weights(triangles, places[at])
                    better = own.min(axis=1) > weight[at].min(axis=1)
                    index[at[better]], weight[at[better]] = self.corners[triangles[better]], own[better]
                left, tried = left[(found[:, -1] < tree.n) & (weight[left].min(axis=1) < -1e-9)], ranks[-1]
        weight[weight < 1e-9] = 0
        return index, weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
