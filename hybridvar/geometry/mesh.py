"""Points of any kind on the sphere: a reduced Gaussian grid, a mesh, or stations."""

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
from hybridvar.geometry.mesh_roots import roots_at
from hybridvar.geometry.spectral import SpectralRoot
from hybridvar.geometry.triangles import Triangles, delaunay

_ROUNDING = 5.0  # m: how far single precision moves a position
_ALONE = 1e4  # m: the spacing that a single point is said to have
_POLAR = 70.0  # degrees of latitude, beyond which north differs much between the corners of a triangle


@dataclass(frozen=True, eq=False)
class Mesh(Grid):
    """Its state is one row of points, and a position on it is (latitude, longitude). Distances are chords."""

    corners: Array | None = None  # (triangles, 3); by default Delaunay's

    @cached_property
    def vectors(self) -> Array:
        assert self.earth is not None
        return self.earth.vectors[0]

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        assert self.earth is not None
        return self.earth.latitude[0], self.earth.longitude[0]

    @cached_property
    def triangles(self) -> Triangles:
        return Triangles(self.vectors, delaunay(self.vectors) if self.corners is None else self.corners)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.vectors, compact_nodes=False, balanced_tree=False)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """The side of a square as large as two typical triangles, or else the distance to a neighbour."""
        if (areas := self.triangles.areas).any():
            step = EARTH_RADIUS * float(np.sqrt(2 * np.median(areas[areas > 0])))
        else:
            gaps = EARTH_RADIUS * self._tree.query(self.vectors, [2])[0]
            step = float(np.median(gaps)) if (gaps := gaps[(gaps > _ROUNDING) & np.isfinite(gaps)]).size else _ALONE
        return step, step

    @cached_property
    def extent(self) -> float:
        return max(EARTH_RADIUS * float(np.ptp(self.vectors, axis=0).max()), self.spacing[0])

    @cached_property
    def area(self) -> Array:
        """A third of each of its triangles. A point without any has as much as is typical."""
        area = np.bincount(self.triangles.corners.ravel(), self.triangles.areas.repeat(3) / 3, self.x.size)
        area = np.where(area > 0, area, (self.spacing[0] / EARTH_RADIUS) ** 2)
        return area[None] / area.sum()

    def require_regular(self, what: str) -> NoReturn:
        raise InputError(f"{what} needs a regular grid, and cannot be used on a mesh or a list of points.")

    @property
    def row_scale(self) -> NoReturn:
        self.require_regular("a derivative or a spectrum")

    def _modes_y(self) -> NoReturn:
        self.require_regular("a derivative")

    def waves(self, shortest: float) -> NoReturn:
        self.require_regular("a split into bands")

    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        if zero_mean:
            self.require_regular("zero_mean")
        return roots_at(self.vectors, correlations, discard, lambda: self.area[0])

    def _from_the_boundary(self) -> Array:
        """The boundary is made of the edges that only one triangle has."""
        corners = self.triangles.corners.astype(np.int64)
        edges = np.sort(np.stack([corners, corners[:, [1, 2, 0]]], axis=-1).reshape(-1, 2)) @ [self.x.size, 1]
        edges, counts = np.unique(edges, return_counts=True)
        outer = np.unique(np.divmod(edges[counts == 1], self.x.size))
        return EARTH_RADIUS * KDTree(self.vectors[outer]).query(self.vectors)[0][None]

    def nearest(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The distance in metres from each position to the nearest point, and that point."""
        distance, index = self._tree.query(unit_vectors(y, x), workers=cores())
        return EARTH_RADIUS * distance, index

    def locate(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        inside = self.stencil(latitude, longitude)[1].any(axis=1)
        return np.where(inside, latitude, np.nan), np.where(inside, longitude % 360, np.nan)

    def stencil(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Barycentric, (points, 3) each. A position on a point takes that alone, and one outside takes nothing."""
        index, weight = np.zeros((len(y), 3), int), np.zeros((len(y), 3))
        rows = np.flatnonzero((np.abs(y) <= 90) & np.isfinite(x))
        places, place_of = np.unique(y[rows] + 1j * x[rows], return_inverse=True)  # a profile is sought once
        distance, nearest = self.nearest(places.real, places.imag)
        between = distance > np.clip(_ROUNDING, EDGE * self.spacing[0], 50 * EDGE * self.spacing[0])
        found = np.tile(nearest[:, None], 3), np.tile([1.0, 0, 0], (len(places), 1))
        if between.any():
            found[0][between], found[1][between] = self.triangles.around(
                unit_vectors(places.real[between], places.imag[between])
            )
        index[rows], weight[rows] = found[0][place_of], found[1][place_of]
        return index, weight

    def turning(self, y: Array, x: Array, index: Array) -> Array | None:
        """Near a pole, each corner's north is carried to the position."""
        if not (rows := np.flatnonzero(np.abs(y) > _POLAR)).size:
            return None
        angle, (latitude, longitude) = np.zeros(index.shape), (own[index[rows]] for own in self.nodes)
        angle[rows] = grid_angle(unit_vectors(y[rows], x[rows])[:, None], unit_vectors(latitude + 90, longitude))
        return angle

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        return y, x

    def cartesian(self, y: Array, x: Array) -> Array:
        return EARTH_RADIUS * unit_vectors(y, x)


def mesh(latitude: Array, longitude: Array, corners: Array | None = None) -> Mesh:
    """From positions in degrees. The LETKF is fastest if neighbours are near each other in the list."""
    if not (np.all(np.abs(latitude) <= 90 + 1e-4) and np.all(np.abs(longitude) <= 720)):
        raise InputError("every point needs a latitude within ±90°, and a longitude. Are the units right?")
    earth = Earth(np.clip(latitude, -90, 90)[None], longitude[None], lambda y, x: (y, x), aligned=True)
    return Mesh(Axis(np.zeros(1)), Axis(np.arange(float(len(latitude)))), earth, corners=corners)


def compact_order(latitude: Array, longitude: Array) -> Array:
    """An order in which neighbours stay together, and which does not depend on the order that the points came in."""
    first = np.lexsort([np.round(longitude % 360, 4) % 360, np.round(latitude, 4)])
    return first[KDTree(np.nan_to_num(unit_vectors(latitude[first], longitude[first])), compact_nodes=False).indices]
