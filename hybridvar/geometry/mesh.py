"""This module makes a grid of any points on the sphere: a reduced Gaussian grid, a mesh, or stations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, cores
from hybridvar.errors import InputError
from hybridvar.geometry.axis import EDGE, Axis
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, grid_angle, unit_vectors
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.mesh_roots import FEW_POINTS, roots_at
from hybridvar.geometry.spectral import SpectralRoot
from hybridvar.geometry.triangles import Triangles, boundary_points, centre_of, delaunay

_ROUNDING = 5.0  # m: how far single precision moves a position
_MOST_ROUNDING = 50 * EDGE  # spacings: the most that is put down to rounding, on a very fine mesh
_LONE_SPACING = 1e4  # m: the spacing that a single point is said to have
_POLAR_LATITUDE = 70.0  # degrees, beyond which north differs much between the corners of a triangle


@dataclass(frozen=True, eq=False)
class Mesh(Grid):
    """A Mesh is a grid of scattered points, whose state is one row.

    A position (y, x) on it is a latitude and a longitude in degrees. Distances are chords.
    """

    corners: Array | None = None  # (triangles, 3); by default Delaunay's
    originals: Array | None = None  # the indices of the points that are no copies of others; by default all

    @cached_property
    def vectors(self) -> Array:
        """Return the unit vector of every point, (points, 3)."""
        assert self.earth is not None
        return self.earth.vectors[0]

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """Return the latitudes and longitudes of all points."""
        assert self.earth is not None
        return self.earth.latitude[0], self.earth.longitude[0]

    @cached_property
    def triangles(self) -> Triangles:
        """Return the triangles that were given, or else Delaunay's."""
        corners = delaunay(self.vectors) if self.corners is None else self.corners
        return Triangles(self.vectors, corners)

    @cached_property
    def _tree(self) -> KDTree:
        """Return a search tree of the unit vectors of the points that are no copies."""
        vectors = self.vectors if self.originals is None else self.vectors[self.originals]
        return KDTree(vectors, compact_nodes=False, balanced_tree=False)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """Return the typical spacing in metres, as both dy and dx.

        It is the side of a square as large as two typical triangles or, without triangles, the distance to a neighbour.
        """
        areas = self.triangles.areas
        if areas.any():
            step = EARTH_RADIUS * float(np.sqrt(2 * np.median(areas[areas > 0])))
        else:
            step = self._distance_between_neighbours()
        return step, step

    def _distance_between_neighbours(self) -> float:
        """Return the median distance in metres from a point to the nearest other, leaving out points that coincide."""
        chords, _ = self._tree.query(self.vectors, k=[2])  # the nearest is the point itself
        gaps = EARTH_RADIUS * chords
        gaps = gaps[(gaps > _ROUNDING) & np.isfinite(gaps)]
        return float(np.median(gaps)) if gaps.size else _LONE_SPACING

    @cached_property
    def extent(self) -> float:
        """Return the longest side in metres of the box around the points, and at least one spacing."""
        return max(EARTH_RADIUS * float(np.ptp(self.vectors, axis=0).max()), self.spacing[0])

    @cached_property
    def area(self) -> Array:
        """Return the share of the domain that each point stands for, (1, points).

        A point has a third of each of its triangles. One without any has as much as is typical.
        """
        thirds = self.triangles.areas.repeat(3) / 3
        area = np.bincount(self.triangles.corners.ravel(), weights=thirds, minlength=self.x.size)
        typical_area = (self.spacing[0] / EARTH_RADIUS) ** 2
        area = np.where(area > 0, area, typical_area)
        return area[None] / area.sum()

    def require_regular(self, what: str) -> NoReturn:
        """Refuse the feature named `what`, which needs rows and columns."""
        raise InputError(
            f"{what} needs a regular grid, since a mesh or a list of points has no rows, spectrum or derivatives."
        )

    @property
    def row_scale(self) -> NoReturn:
        """Refuse, because a mesh has no rows."""
        self.require_regular("a derivative or a spectrum")

    def _modes_y(self) -> NoReturn:
        """Refuse, because a mesh has no derivatives."""
        self.require_regular("a derivative")

    def waves(self, shortest: float) -> NoReturn:
        """Refuse, because a mesh has no spectrum."""
        self.require_regular("a split into bands")

    @property
    def goes_round_the_globe(self) -> bool:
        """Return whether the points are too far apart to count as one region."""
        return centre_of(self.vectors) is None

    def affords_all_waves(self, reach: float) -> bool:
        """Return whether the points are so few that a root is that of the whole matrix between them."""
        return self.size <= FEW_POINTS

    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """Return the root of each correlation at the points. The roots share one control vector."""
        if zero_mean:
            self.require_regular("zero_mean")
        return roots_at(self.vectors, correlations, discard, area=lambda: self.area[0])

    def _distance_from_boundary(self) -> Array:
        """Return the distance (1, points) in metres to the nearest point of the boundary."""
        boundary = boundary_points(self.triangles.corners)
        chords, _ = KDTree(self.vectors[boundary]).query(self.vectors)
        return EARTH_RADIUS * chords[None]

    def nearest(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the distance in metres from each position to the nearest point, and the index of that point."""
        chords, index = self._tree.query(unit_vectors(y, x), workers=cores())
        return EARTH_RADIUS * chords, index if self.originals is None else self.originals[index]

    def locate(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the latitudes, and the longitudes within 0 to 360°, with NaN for a place outside the mesh."""
        _, weight = self.stencil(latitude, longitude)
        inside = weight.any(axis=1)
        return np.where(inside, latitude, np.nan), np.where(inside, longitude % 360, np.nan)

    def stencil(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the indices and barycentric weights, (positions, 3) each, that interpolate to positions.

        A position on a point takes that point alone, and one outside the mesh has weights of 0.
        """
        valid = np.flatnonzero((np.abs(y) <= 90) & np.isfinite(x))
        # Each distinct place is sought once, however many levels a profile has there.
        places, place_of = np.unique(y[valid] + 1j * x[valid], return_inverse=True)
        place_index, place_weight = self._stencil_of_places(places.real, places.imag)
        index = np.zeros((len(y), 3), int)
        weight = np.zeros((len(y), 3))
        index[valid] = place_index[place_of]
        weight[valid] = place_weight[place_of]
        return index, weight

    def _stencil_of_places(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        """Return the stencil of valid places: the nearest point if a place is on it, and else the triangle around."""
        distance, nearest = self.nearest(latitude, longitude)
        index = np.tile(nearest[:, None], 3)
        weight = np.tile([1.0, 0, 0], (len(latitude), 1))
        spacing = self.spacing[0]
        off_the_points = distance > np.clip(_ROUNDING, EDGE * spacing, _MOST_ROUNDING * spacing)
        if off_the_points.any():
            vectors = unit_vectors(latitude[off_the_points], longitude[off_the_points])
            index[off_the_points], weight[off_the_points] = self.triangles.around(vectors)
        return index, weight

    def turning(self, y: Array, x: Array, index: Array) -> Array | None:
        """Return the angle (positions, stencil) that turns a wind at the points `index` to east and north at (y, x).

        The wind is along the axes that the mesh has at each point. None means no turn.
        """
        assert self.earth is not None
        carried = self.carrying(y, x, index)
        if not self.is_turned:
            return carried
        return self.earth.angle[0, index] + (0 if carried is None else carried)

    def carrying(self, y: Array, x: Array, index: Array) -> Array | None:
        """Return the angle (positions, stencil) from east and north at the points `index` to those at (y, x).

        Near a pole, each corner's north is carried to the position. Elsewhere the angle is 0, and if no position is
        near a pole the result is None.
        """
        polar = np.flatnonzero(np.abs(y) > _POLAR_LATITUDE)
        if not polar.size:
            return None
        latitude, longitude = self.nodes
        corners = index[polar]
        north_at_corners = unit_vectors(latitude[corners] + 90, longitude[corners])
        angle = np.zeros(index.shape)
        angle[polar] = grid_angle(unit_vectors(y[polar], x[polar])[:, None], north_at_corners)
        return angle

    def angle(self, y: Array, x: Array) -> Array:
        """Return the angle from north to the y axis at the point that is nearest to each position."""
        assert self.earth is not None
        return self.earth.angle[0, self.nearest(y, x)[1]] if self.is_turned else np.zeros(len(y))

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the positions as they are, since on a mesh they are latitudes and longitudes."""
        return y, x

    def cartesian(self, y: Array, x: Array) -> Array:
        """Return positions as points (n, 3) on the Earth's surface, in metres."""
        return EARTH_RADIUS * unit_vectors(y, x)


def mesh(
    latitude: Array,
    longitude: Array,
    corners: Array | None = None,
    *,
    originals: Array | None = None,
    y_direction: Array | None = None,
) -> Mesh:
    """Return the mesh of points at these positions in degrees, with the triangles `corners` or else Delaunay's.

    Only the points `originals` are interpolated from, if the others are copies. The axes at each point are east and
    north, unless `y_direction` (points, 3) is given. The LETKF is fastest if neighbours are close in the list.
    """
    if not (np.all(np.abs(latitude) <= 90 + 1e-4) and np.all(np.abs(longitude) <= 720)):
        raise InputError("every point needs a latitude within ±90°, and a longitude. Are the units right?")
    earth = Earth(
        np.clip(latitude, -90, 90)[None],
        longitude[None],
        locate=lambda y, x: (y, x),
        aligned=y_direction is None,
        y_axis=None if y_direction is None else y_direction[None],
    )
    one_row = Axis(np.zeros(1))
    points = Axis(np.arange(float(len(latitude))))
    return Mesh(one_row, points, earth, corners=corners, originals=originals)


def compact_order(latitude: Array, longitude: Array) -> Array:
    """Return an order of points in which neighbours stay together, whatever the order that the points came in."""
    by_position = np.lexsort([np.round(longitude % 360, 4) % 360, np.round(latitude, 4)])
    vectors = np.nan_to_num(unit_vectors(latitude[by_position], longitude[by_position]))
    by_leaf = KDTree(vectors, compact_nodes=False).indices
    return by_position[by_leaf]
