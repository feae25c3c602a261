"""This module triangulates points that lie on circles of latitude, as those of a reduced Gaussian grid do.

Delaunay's triangles on the sphere are the faces of the convex hull. Between two circles, each face joins an edge of one
to the point of the other that is nearest in longitude to the edge's middle. So sorting finds them, with no search.
"""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array

_STEPS_IN_A_CIRCLE = 2**36  # longitudes are whole numbers of these, so that a tie is the same tie from both sides
_DIGITS_OF_A_RING = 12  # to which the sines of its points' latitudes agree


@dataclass(frozen=True, kw_only=True)
class _Edges:
    """_Edges join each point to the next one east on its ring. They are sorted by ring, and then by their middles."""

    ring: Array  # counted from the south
    middle: Array  # the longitude, in steps
    west: Array  # the index of the point at that end
    east: Array

    def facing(self, edges: Array, northwards: bool) -> Array:
        """Return the point on the next ring, north or south, that makes a triangle with each of these edges."""
        other_ring = self.ring[edges] + (1 if northwards else -1)
        places = self.ring * _STEPS_IN_A_CIRCLE + self.middle
        sought = other_ring * _STEPS_IN_A_CIRCLE + self.middle[edges]
        next_edge = np.searchsorted(places, sought, side="left" if northwards else "right")
        counts = np.bincount(self.ring)
        starts = (np.cumsum(counts) - counts)[other_ring]
        return self.west[starts + (next_edge - starts) % counts[other_ring]]


def _edges_of(vectors: Array) -> _Edges | None:
    """Return the edges along the rings, or None unless both hemispheres have some and each goes right round."""
    sines, ring, counts = np.unique(vectors[:, 2].round(_DIGITS_OF_A_RING), return_inverse=True, return_counts=True)
    if counts.min() < 3 or not sines[0] < 0 < sines[-1]:
        return None
    turns = np.arctan2(vectors[:, 1], vectors[:, 0]) / (2 * np.pi)
    longitude = np.rint(turns * _STEPS_IN_A_CIRCLE).astype(np.int64) % _STEPS_IN_A_CIRCLE
    west = np.argsort(ring * _STEPS_IN_A_CIRCLE + longitude).astype(np.int32)
    ends = np.cumsum(counts)
    east = np.roll(west, -1)
    east[ends - 1] = west[ends - counts]
    length = (longitude[east] - longitude[west]) % _STEPS_IN_A_CIRCLE
    if length.min() == 0 or length.max() >= _STEPS_IN_A_CIRCLE // 2:
        return None
    middle = (longitude[west] + length // 2) % _STEPS_IN_A_CIRCLE
    order = np.argsort(ring[west] * _STEPS_IN_A_CIRCLE + middle, kind="stable")
    return _Edges(ring=ring[west], middle=middle[order], west=west[order], east=east[order])


def _cap(ring_points: Array) -> Array:
    """Return the triangles within the ring that is nearest to a pole. Its points are on one circle, so any will do."""
    hub = np.full(len(ring_points) - 2, ring_points[0])
    return np.column_stack([hub, ring_points[1:-1], ring_points[2:]])


def _is_convex(vectors: Array, west: Array, east: Array, north: Array, south: Array) -> bool:
    """Return whether the two triangles on each edge, with their third corners north and south of it, fold outwards."""
    origin = vectors[west]
    outwards = np.cross(vectors[east] - origin, vectors[north] - origin)
    return bool(np.all(np.einsum("ec,ec->e", outwards, vectors[south] - origin) <= 0))


def triangles_between_rings(vectors: Array) -> Array | None:
    """Return the corners (triangles, 3) of the Delaunay triangles of unit vectors that lie on circles of latitude.

    The result is None for other points, and where the circles are so close that a triangle would span three of them.
    """
    edges = _edges_of(vectors)
    if edges is None:
        return None
    has_north = edges.ring < edges.ring[-1]
    has_south = edges.ring > 0
    north = edges.facing(np.flatnonzero(has_north), northwards=True)
    south = edges.facing(np.flatnonzero(has_south), northwards=False)
    has_both = has_north & has_south
    ends = edges.west[has_both], edges.east[has_both]
    if not _is_convex(vectors, *ends, north[has_both[has_north]], south[has_both[has_south]]):
        return None
    northward = np.column_stack([edges.west[has_north], edges.east[has_north], north])
    southward = np.column_stack([edges.east[has_south], edges.west[has_south], south])
    return np.concatenate([_cap(edges.west[~has_south]), northward, southward, _cap(edges.west[~has_north])])
