"""Latitude-longitude grids, global or regional, about any pole. Distances are chords."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, leading_root
from hybridvar.errors import InputError, warn
from hybridvar.geometry.axis import Axis, difference_matrix, lagrange
from hybridvar.geometry.calculus import Modes
from hybridvar.geometry.correlation import TAIL, Correlation
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, unit_vectors
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.harmonics import Harmonics, spherical_harmonics
from hybridvar.geometry.plane import require_variance
from hybridvar.geometry.spectral import Basis, SpectralRoot, fold, fourier_modes, turns
from hybridvar.geometry.waves import Waves, cells_of, modes_along, modes_in_latitude

_DEGREE = np.radians(1) * EARTH_RADIUS
Rows = tuple[Array, tuple[Array, Array] | None]
_MANY_ROWS, _POINTS = 150, 8  # from which the control has rows of its own; and of the polynomial between those


@dataclass(frozen=True, eq=False)
class LatitudeLongitude(Grid):
    """The axes are in degrees, about the grid's own pole. Latitudes may be uneven."""

    units: str = "degrees"

    @property
    def spacing(self) -> tuple[float, float]:
        return self.y.step * _DEGREE, self.x.step * _DEGREE

    @property
    def row_scale(self) -> Array:
        return np.cos(np.radians(self.y.coordinates))

    @cached_property
    def harmonics(self) -> Harmonics:
        if self.x.periodic and np.abs(self.y.coordinates[[0, -1]]).min() > 90 - 1.01 * self.y.step:
            return spherical_harmonics(self.y.coordinates, self.x)
        if (stray := np.abs(self.row_scale / self.row_scale.mean() - 1).max()) > 0.05:
            warn(f"Spectra take this grid as flat, though the spacing along its rows strays {stray:.0%} from the mean.")
        return super().harmonics

    def cartesian(self, y: Array, x: Array) -> Array:
        return EARTH_RADIUS * unit_vectors(self.y.coordinate(y), self.x.coordinate(x))

    def geographic(self, y: Array, x: Array) -> tuple[Array, Array]:
        return super().geographic(y, x) if self.is_turned else (self.y.coordinate(y), self.x.coordinate(x))

    def _circle(self, correlation: Correlation, reach: float, narrowest: float) -> tuple[int, float, Array]:
        """Close the rows into circles: the number of samples, their step in radians, and the offsets within reach."""
        step = np.radians(self.x.step)
        sine = reach / (2 * EARTH_RADIUS * max(narrowest, 1e-9))
        if not self.x.periodic and sine < np.sqrt(0.5):
            gap, within = (int(np.ceil(2 * np.arcsin(share * sine) / step)) for share in (1, TAIL))
            samples = (self.x.size + gap) | 1
            if samples * step < 2 * np.pi:
                return samples, step, np.arange(-within, within + 1)
        samples = round(2 * np.pi / step)
        if not self.x.periodic and abs(samples * step - 2 * np.pi) > 1e-6 * step:
            # The grid's columns miss the samples, which must then resolve the correlation by themselves.
            length = max(correlation.length / EARTH_RADIUS, step / 8)
            samples = max(samples, int(16 * np.pi / length)) | 1
        return samples, 2 * np.pi / samples, np.arange(samples)

    def waves(self, shortest: float) -> Waves:
        phi, highest = np.radians(self.y.coordinates), 2 * np.pi * EARTH_RADIUS / shortest
        x, zonal = modes_along(self.x, np.radians(self.x.step), highest)
        y, wavenumber = modes_in_latitude(phi, zonal, highest)
        return Waves(y, x, wavenumber / EARTH_RADIUS, np.sqrt(cells_of(phi)[1])[:, None])

    def correlation_roots(
        self, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
    ) -> list[SpectralRoot]:
        """Transform along the rows, then take the eigenvectors of one matrix in latitude for each wavenumber.

        On a global grid these span the same space as spherical harmonics, to whatever degree the length needs.
        """
        shortest = min(correlations, key=lambda own: own.length)
        rows = [self._rows(own, discard) for own in correlations]
        narrowest = min(np.cos(phi).min() for phi, _ in rows)
        samples, step, _ = circle = self._circle(shortest, max(own.reach(discard) for own in correlations), narrowest)
        found = [
            self._in_latitude(own, its, circle, discard, zero_mean) for own, its in zip(correlations, rows, strict=True)
        ]
        area, onto = cells_of(np.radians(self.y.coordinates))[1], [Basis(None, None, own).onto_rows for _, own in rows]
        for m in range(max(map(len, found)) if len(found) > 1 else 0):
            having = [(own, its) for own, its in zip(found, onto, strict=True) if m < len(own)]
            for (own, _), turn in zip(having, turns([its(own[m]) for own, its in having], area), strict=True):
                own[m] = own[m] @ turn
        phase, parts = 2 * np.pi * np.arange(self.x.size) * np.radians(self.x.step) / (samples * step), []
        for roots, its, (_, between) in zip(found, onto, rows, strict=True):
            width = max(root.shape[1] for root in roots)
            waves, wavenumber = fourier_modes(phase, len(roots) - 1, samples)
            y = np.stack([np.pad(roots[m], [(0, 0), (0, width - roots[m].shape[1])]) for m in wavenumber])
            covariance = sum(count * root @ root.T for count, root in zip(np.bincount(wavenumber), roots, strict=True))
            size = np.sqrt(its(its(covariance).T).diagonal())[:, None]
            basis = Basis(y / size, waves) if between is None else Basis(y, waves, (between[0], between[1] / size))
            parts.append((basis, np.where(y.any(axis=1), 1.0, 0).T))
        return SpectralRoot.sharing(parts)

    def _rows(self, correlation: Correlation, discard: float) -> Rows:
        """The latitudes of the control in radians and, unless they are the grid's own, how they are interpolated.

        They go on beyond the grid's edges, and over the poles, so that Lagrange's polynomials are centred everywhere.
        """
        phi = np.radians(self.y.coordinates)
        step = correlation.length / EARTH_RADIUS / 3 * min(discard / 1e-5, 1) ** (1 / _POINTS)
        count = int(np.ptp(phi) / step) + _POINTS
        if correlation.shape != "gaussian" or 1.5 * count > len(phi) or len(phi) < _MANY_ROWS:
            return phi, None
        place, before = (phi - phi[0]) / step, _POINTS // 2 - 1
        weights = lagrange(place % 1 + before, _POINTS)
        return phi[0] + step * (np.arange(count) - before), (place.astype(np.int32), weights)

    def _in_latitude(
        self, correlation: Correlation, own: Rows, circle: tuple[int, float, Array], discard: float, zero_mean: bool
    ) -> list[Array]:
        """The root (rows, modes) of each wavenumber."""
        reach, (samples, step, offsets), (phi, between) = correlation.reach(discard), circle, own
        h, area = np.cos(phi), self.area.sum(axis=1)
        meridional = 2 * EARTH_RADIUS * np.abs(np.sin((phi[:, None] - phi) / 2))
        over_the_pole = 2 * EARTH_RADIUS * np.abs(np.cos((phi[:, None] + phi) / 2))
        zonal = (2 * EARTH_RADIUS * np.sin(offsets * step / 2)) ** 2

        def spectra(first: Array, second: Array) -> Array:
            chord = np.sqrt(np.abs(meridional[first, second, None] ** 2 + (h[first] * h[second])[:, None] * zonal))
            return np.fft.rfft(fold(correlation(chord), offsets, samples, axis=1)).real / samples

        rows = np.arange(len(phi))
        tail = 2 * np.cumsum(spectra(rows, rows)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
        count = int(np.sum(tail > discard / 2))
        blocks = np.zeros((count, len(rows), len(rows)))
        for row in rows:
            near = rows[(rows <= row) & (np.minimum(meridional[row], over_the_pole[row]) <= TAIL * reach)]
            blocks[:, row, near] = blocks[:, near, row] = spectra(np.full_like(near, row), near)[:, :count].T
        if zero_mean:
            centre = np.eye(len(rows)) - area @ Basis(None, None, between).onto_rows(np.eye(len(rows)))
            blocks[0] = centre @ blocks[0] @ centre.T
            require_variance(np.einsum("myy->y", blocks).min())

        return [leading_root(block, discard / (4 * count)) for block in blocks]

    def _modes_y(self) -> Modes:
        """Eigenvectors of h ∂/∂y (h ∂/∂y) by finite volumes, on rows extended towards the poles."""
        inner = self.y.coordinates
        extension = self.y.step * np.arange(1, self.y.size // 4 + 2)
        south, north = inner[0] - extension[::-1], inner[-1] + extension
        south, north = south[south >= -90], north[north <= 90]
        phi = np.radians(np.concatenate([south, inner, north]))
        between = (phi[1:] + phi[:-1]) / 2
        edges = cells_of(phi)[0]
        width, h = np.diff(edges), np.cos((edges[1:] + edges[:-1]) / 2)
        slope = difference_matrix(phi, between)
        stiffness = slope.T @ ((np.cos(between) * np.diff(phi))[:, None] * slope)
        values, vectors = scipy.linalg.eigh(stiffness, np.diag(width / h))
        analysis, own = vectors * (width * h)[:, None], slice(len(south), len(south) + len(inner))
        return Modes(vectors[own], analysis[own], values / EARTH_RADIUS**2, analysis.sum(axis=0))


def angular_axes(latitude: Array, longitude: Array) -> tuple[Axis, Axis]:
    """The axes of a latitude-longitude grid. Longitudes that close the circle are periodic."""
    y, x = Axis(np.asarray(latitude, float)), Axis(np.asarray(longitude, float), cycle=360)
    if min(y.size, x.size) < 2:
        raise InputError("a latitude-longitude grid needs at least two points each way.")
    if np.any(np.diff(y.coordinates) <= 0) or np.abs(y.coordinates).max() > 90 + 1e-4:
        raise InputError("the latitudes must be distinct, ascending and within ±90.")
    if not x.is_regular:
        raise InputError("the longitudes are not ascending in even steps. Interpolate to a regular grid.")
    if x.closes:
        x = Axis(x.coordinates[0] + np.arange(x.size) * 360 / x.size, periodic=True)
    return Axis(np.clip(y.coordinates, -90, 90)), x


def latitude_longitude(latitude: Array, longitude: Array) -> Grid:
    """The sphere or a part of it, from ascending coordinates in degrees."""
    y, x = angular_axes(latitude, longitude)
    latitudes, longitudes = np.meshgrid(y.coordinates, x.coordinates, indexing="ij")
    earth = Earth(latitudes, longitudes, lambda lat, lon: (y.index(lat), x.index(lon)), aligned=True)
    return LatitudeLongitude(y, x, earth)
