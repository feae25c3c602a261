"""This module defines latitude-longitude grids, global or regional, about any pole. Distances are chords."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry.axis import Axis, difference_matrix
from hybridvar.geometry.calculus import AxisModes
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, unit_vectors
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.harmonics import Harmonics, spherical_harmonics
from hybridvar.geometry.latlon_roots import Rows, has_few_waves, spherical_roots  # noqa: F401 (Rows is released)
from hybridvar.geometry.spectral import SpectralRoot
from hybridvar.geometry.waves import Waves, cells_of, modes_along, modes_in_latitude

_METRES_PER_DEGREE = np.radians(1) * EARTH_RADIUS
_POLE_GAP = 1.01  # steps of latitude: the outermost rows of a global grid are within this of the poles
_MOST_STRAY = 0.05  # of the mean spacing along the rows, beyond which flat spectra draw a warning
_LATITUDE_ROUNDING = 1e-4  # degrees by which a rounded latitude may pass a pole


@dataclass(frozen=True, eq=False)
class LatitudeLongitude(Grid):
    """A LatitudeLongitude is a grid whose axes are in degrees, about its own pole. Its latitudes may be uneven."""

    units: str = "degrees"

    @property
    def spacing(self) -> tuple[float, float]:
        """Return the mean (dy, dx) in metres, with dx measured on the grid's equator."""
        return self.y.step * _METRES_PER_DEGREE, self.x.step * _METRES_PER_DEGREE

    @property
    def row_scale(self) -> Array:
        """Return the cosine of each row's latitude."""
        return np.cos(np.radians(self.y.coordinates))

    @cached_property
    def harmonics(self) -> Harmonics:
        """Return spherical harmonics if the grid covers the globe, and bi-Fourier modes otherwise."""
        reaches_the_poles = np.abs(self.y.coordinates[[0, -1]]).min() > 90 - _POLE_GAP * self.y.step
        if self.x.periodic and reaches_the_poles:
            return spherical_harmonics(self.y.coordinates, self.x)
        stray = np.abs(self.row_scale / self.row_scale.mean() - 1).max()
        if stray > _MOST_STRAY:
            warn(f"Spectra take this grid as flat, though the spacing along its rows strays {stray:.0%} from the mean.")
        return super().harmonics

    def cartesian(self, y: Array, x: Array) -> Array:
        """Return positions as points (n, 3) on the Earth's surface, in metres, in the frame of the grid's pole."""
        return EARTH_RADIUS * unit_vectors(self.y.coordinate(y), self.x.coordinate(x))

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the true latitude and longitude of each position."""
        if self.is_turned:
            return super().geographic(y, x)
        return self.y.coordinate(y), self.x.coordinate(x)

    def waves(self, shortest: float) -> Waves:
        """Return the eigenfunctions of the Laplacian down to the wavelength `shortest`, in metres."""
        latitude = np.radians(self.y.coordinates)
        highest = 2 * np.pi * EARTH_RADIUS / shortest
        waves_x, zonal_wavenumber = modes_along(self.x, np.radians(self.x.step), highest)
        waves_y, wavenumber = modes_in_latitude(latitude, zonal_wavenumber, highest)
        _, row_area = cells_of(latitude)
        return Waves(y=waves_y, x=waves_x, wavenumber=wavenumber / EARTH_RADIUS, root=np.sqrt(row_area)[:, None])

    def affords_all_waves(self, reach: float) -> bool:
        """Return whether the grid is small, with any extension zone for this reach."""
        return has_few_waves(self, reach)

    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """Return the root of each correlation, in Fourier modes along the rows and eigenvectors in latitude."""
        return spherical_roots(self, correlations, discard, zero_mean)

    def _extended_latitudes(self) -> tuple[Array, slice]:
        """Continue the latitudes by a quarter of their number each way, but not past a pole.

        Return them in radians, and the slice of them that is the grid's rows.
        """
        latitude = self.y.coordinates
        extension = self.y.step * np.arange(1, self.y.size // 4 + 2)
        south = latitude[0] - extension[::-1]
        south = south[south >= -90]
        north = latitude[-1] + extension
        north = north[north <= 90]
        return np.radians(np.concatenate([south, latitude, north])), slice(len(south), len(south) + len(latitude))

    def _modes_y(self) -> AxisModes:
        """Return the eigenvectors of h ∂/∂y (h ∂/∂y) by finite volumes, on rows extended towards the poles."""
        latitude, grid_rows = self._extended_latitudes()
        midpoints = (latitude[1:] + latitude[:-1]) / 2
        edges, _ = cells_of(latitude)
        cell_width = np.diff(edges)
        cell_scale = np.cos((edges[1:] + edges[:-1]) / 2)
        slope = difference_matrix(latitude, midpoints)
        stiffness = slope.T @ ((np.cos(midpoints) * np.diff(latitude))[:, None] * slope)
        eigenvalues, eigenvectors = scipy.linalg.eigh(stiffness, np.diag(cell_width / cell_scale))
        analysis = eigenvectors * (cell_width * cell_scale)[:, None]
        return AxisModes(
            synthesis=eigenvectors[grid_rows],
            analysis=analysis[grid_rows],
            eigenvalue=eigenvalues / EARTH_RADIUS**2,
            uniform=analysis.sum(axis=0),
        )


def angular_axes(latitude: Array, longitude: Array) -> tuple[Axis, Axis]:
    """Check coordinates in degrees, and return them as axes (y, x). Longitudes that close the circle are periodic."""
    y = Axis(np.asarray(latitude, float))
    x = Axis(np.asarray(longitude, float), cycle=360)
    if min(y.size, x.size) < 2:
        raise InputError("a latitude-longitude grid needs at least two points each way.")
    if np.any(np.diff(y.coordinates) <= 0) or np.abs(y.coordinates).max() > 90 + _LATITUDE_ROUNDING:
        raise InputError("the latitudes must be distinct, ascending and within ±90.")
    if not x.is_regular:
        raise InputError("the longitudes are not ascending in even steps. Interpolate to a regular grid.")
    if x.closes:
        x = Axis(x.coordinates[0] + np.arange(x.size) * 360 / x.size, periodic=True)
    return Axis(np.clip(y.coordinates, -90, 90)), x


def latitude_longitude(latitude: Array, longitude: Array) -> Grid:
    """Return a grid on the sphere or a part of it, from ascending coordinates in degrees."""
    y, x = angular_axes(latitude, longitude)

    def locate(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        return y.index(latitude), x.index(longitude)

    latitudes, longitudes = np.meshgrid(y.coordinates, x.coordinates, indexing="ij")
    return LatitudeLongitude(y, x, Earth(latitudes, longitudes, locate, aligned=True))
