"""This module builds the square root C^½ of an isotropic correlation on a latitude-longitude grid.

The correlation is transformed along the rows, which leaves one matrix in latitude for each zonal wavenumber. The root
holds the eigenvectors of those matrices. On a global grid they span the same space as spherical harmonics, to whatever
degree the length needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hybridvar.arrays import Array, Tensor, in_threads, one_blas_thread, shareable_zeros
from hybridvar.geometry.axis import Axis, lagrange
from hybridvar.geometry.correlation import TAIL, Correlation
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.plane import require_variance
from hybridvar.geometry.spectral import Basis, SpectralRoot, aligning_rotations, fold, fourier_modes
from hybridvar.geometry.waves import cells_of
from hybridvar.matrices import leading_root

_MANY_ROWS = 150  # of a grid, from which the control may have coarser rows
_LEAST_SAVING = 1.5  # the ratio of the grid's rows to the coarser ones, from which those are used
_POLYNOMIAL_NODES = 8  # of the interpolation between the coarser rows
_ROWS_PER_LENGTH = 3  # of the coarser rows; there are more if less than `_USUAL_DISCARD` may be lost
_USUAL_DISCARD = 1e-5
_FEW_VALUES = 2_000_000  # in the matrices of all zonal wavenumbers, of which a root may always keep every mode
_SAMPLES_PER_LENGTH = 8  # along a row whose columns miss the samples


@dataclass(frozen=True)
class Rows:
    """Rows hold the latitudes at which a root is computed: the grid's, or coarser ones."""

    latitude: Array  # in radians
    between: tuple[Array, Array] | None  # as in `Basis`; None if these are the grid's rows

    def onto_grid(self, values: Tensor) -> Array:
        """Interpolate values (rows, n) from these rows to the grid's."""
        return Basis(None, None, self.between).onto_rows(values)


@dataclass(frozen=True)
class _Circle:
    """A _Circle holds the even samples of longitude that close a row, round the globe or through an extension zone."""

    samples: int
    step: float  # between samples, in radians
    offsets: Array  # the samples within reach of sample 0


def _control_rows(y: Axis, correlation: Correlation, discard: float) -> Rows:
    """Choose the rows of a root: coarser ones for a Gaussian that is smooth on many rows, and else the grid's.

    Coarser rows go on beyond the grid's edges, and over the poles, so that Lagrange's polynomials are centred
    everywhere.
    """
    latitude = np.radians(y.coordinates)
    shrinkage = min(discard / _USUAL_DISCARD, 1) ** (1 / _POLYNOMIAL_NODES)
    step = correlation.length / EARTH_RADIUS / _ROWS_PER_LENGTH * shrinkage
    count = int(np.ptp(latitude) / step) + _POLYNOMIAL_NODES
    if correlation.shape != "gaussian" or _LEAST_SAVING * count > len(latitude) or len(latitude) < _MANY_ROWS:
        return Rows(latitude, between=None)
    rows_before_grid = _POLYNOMIAL_NODES // 2 - 1
    steps_from_edge = (latitude - latitude[0]) / step
    weights = lagrange(steps_from_edge % 1 + rows_before_grid, _POLYNOMIAL_NODES)
    coarse_latitude = latitude[0] + step * (np.arange(count) - rows_before_grid)
    return Rows(coarse_latitude, between=(steps_from_edge.astype(np.int32), weights))


def _close_rows(x: Axis, shortest_length: float, reach: float, narrowest_scale: float) -> _Circle:
    """Close the rows into circles: through an extension zone of one reach if that is shorter, else round the globe.

    `narrowest_scale` is the least cosine of latitude, where the reach spans the most longitude.
    """
    step = np.radians(x.step)
    half_angle_sine = reach / (2 * EARTH_RADIUS * max(narrowest_scale, 1e-9))
    if not x.periodic and half_angle_sine < np.sqrt(0.5):  # the reach spans less than 90° of longitude
        zone = int(np.ceil(2 * np.arcsin(half_angle_sine) / step))
        farthest = int(np.ceil(2 * np.arcsin(TAIL * half_angle_sine) / step))
        samples = (x.size + zone) | 1  # made odd
        if samples * step < 2 * np.pi:
            return _Circle(samples, step, offsets=np.arange(-farthest, farthest + 1))
    samples = round(2 * np.pi / step)
    if not x.periodic and abs(samples * step - 2 * np.pi) > 1e-6 * step:
        # The grid's columns miss the samples, which must then resolve the correlation by themselves.
        angular_length = max(shortest_length / EARTH_RADIUS, step / _SAMPLES_PER_LENGTH)
        samples = max(samples, int(2 * _SAMPLES_PER_LENGTH * np.pi / angular_length)) | 1
    return _Circle(samples, 2 * np.pi / samples, offsets=np.arange(samples))


def has_few_waves(grid: Grid, reach: float) -> bool:
    """Return whether the rows close for this reach on few samples, among which the grid's columns are."""
    circle = _close_rows(grid.x, np.inf, reach, narrowest_scale=grid.row_scale.min())
    is_on_columns = np.isclose(circle.step, np.radians(grid.x.step), rtol=1e-6, atol=0)
    return bool(is_on_columns and circle.samples * grid.y.size**2 <= _FEW_VALUES)


def _covariances_in_latitude(correlation: Correlation, latitude: Array, circle: _Circle, discard: float) -> Array:
    """Return the covariance between rows for each zonal wavenumber, (wavenumbers, rows, rows).

    The highest wavenumbers, which hold at most half of `discard` in any row, are left out.
    """
    reach = correlation.reach(discard)
    row_scale = np.cos(latitude)
    chord_on_meridian = 2 * EARTH_RADIUS * np.abs(np.sin((latitude[:, None] - latitude) / 2))
    chord_over_pole = 2 * EARTH_RADIUS * np.abs(np.cos((latitude[:, None] + latitude) / 2))
    squared_chord_on_equator = (2 * EARTH_RADIUS * np.sin(circle.offsets * circle.step / 2)) ** 2

    def cross_spectra(first: Array, second: Array) -> Array:
        """Transform the correlation between pairs of rows along the circle, to (pairs, wavenumbers)."""
        squared_zonal = (row_scale[first] * row_scale[second])[:, None] * squared_chord_on_equator
        chord = np.sqrt(np.abs(chord_on_meridian[first, second, None] ** 2 + squared_zonal))
        folded = fold(correlation(chord), circle.offsets, circle.samples, axis=1)
        return np.fft.rfft(folded).real / circle.samples

    rows = np.arange(len(latitude))
    highest_first = cross_spectra(rows, rows)[:, ::-1]
    variance_from_here_on = 2 * np.cumsum(highest_first, axis=1)[:, ::-1].max(axis=0)
    count = int(np.sum(variance_from_here_on > discard / 2))
    covariances = np.zeros((count, len(rows), len(rows)))
    for row in rows:
        within_reach = np.minimum(chord_on_meridian[row], chord_over_pole[row]) <= TAIL * reach
        near = rows[(rows <= row) & within_reach]
        spectra = cross_spectra(np.full_like(near, row), near)[:, :count].T
        covariances[:, row, near] = spectra
        covariances[:, near, row] = spectra
    return covariances


def _roots_in_latitude(
    grid: Grid, correlation: Correlation, rows: Rows, circle: _Circle, discard: float, zero_mean: bool
) -> list[Array]:
    """Return the root (rows, modes) of the covariance in latitude of each zonal wavenumber."""
    covariances = _covariances_in_latitude(correlation, rows.latitude, circle, discard)
    if zero_mean:
        identity = np.eye(len(rows.latitude))
        remove_mean = identity - grid.area.sum(axis=1) @ rows.onto_grid(identity)
        covariances[0] = remove_mean @ covariances[0] @ remove_mean.T
        require_variance(np.einsum("myy->y", covariances).min())
    return in_threads(partial(leading_root, discard=discard / (4 * len(covariances))), list(covariances))


def _align_roots(all_roots: list[list[Array]], all_rows: list[Rows], row_area: Array) -> None:
    """Rotate the roots of several correlations in place, so that one control vector is the same white noise to all.

    `all_roots[c][m]` is the root in latitude of correlation c at zonal wavenumber m.
    """
    for wavenumber in range(max(len(roots) for roots in all_roots)):
        present = [number for number, roots in enumerate(all_roots) if wavenumber < len(roots)]
        on_grid_rows = [all_rows[number].onto_grid(all_roots[number][wavenumber]) for number in present]
        for number, rotation in zip(present, aligning_rotations(on_grid_rows, row_area), strict=True):
            all_roots[number][wavenumber] = all_roots[number][wavenumber] @ rotation


def _basis_and_amplitude(x: Axis, roots: list[Array], rows: Rows, circle: _Circle) -> tuple[Basis, Array]:
    """Join the roots in latitude of all zonal wavenumbers into one basis, scaled to a variance of 1 in every row.

    The amplitude (J, M) is 1 for a mode, and 0 for the padding that gives all wavenumbers the same number of modes.
    """
    phase = 2 * np.pi * np.arange(x.size) * np.radians(x.step) / (circle.samples * circle.step)
    waves, wavenumbers = fourier_modes(phase, len(roots) - 1, circle.samples)
    most_modes = max(root.shape[1] for root in roots)
    modes_y = shareable_zeros((len(wavenumbers), len(rows.latitude), most_modes))
    for of_wave, wavenumber in zip(modes_y, wavenumbers, strict=True):
        of_wave[:, : roots[wavenumber].shape[1]] = roots[wavenumber]

    wave_counts = np.bincount(wavenumbers)  # 2 for a wavenumber that has both a cosine and a sine
    covariance = sum(count * root @ root.T for count, root in zip(wave_counts, roots, strict=True))
    covariance_on_grid = rows.onto_grid(rows.onto_grid(covariance).T)
    sigma = np.sqrt(covariance_on_grid.diagonal())[:, None]
    if rows.between is None:
        basis = Basis(modes_y / sigma, waves)
    else:
        first_row, weights = rows.between
        basis = Basis(modes_y, waves, between=(first_row, weights / sigma))
    return basis, np.where(modes_y.any(axis=1), 1.0, 0).T


@one_blas_thread()
def spherical_roots(
    grid: Grid, correlations: Sequence[Correlation], discard: float, zero_mean: bool
) -> list[SpectralRoot]:
    """Return the root of each correlation on a latitude-longitude grid. The roots share one control vector."""
    all_rows = [_control_rows(grid.y, correlation, discard) for correlation in correlations]
    circle = _close_rows(
        grid.x,
        shortest_length=min(correlation.length for correlation in correlations),
        reach=max(correlation.reach(discard) for correlation in correlations),
        narrowest_scale=min(np.cos(rows.latitude).min() for rows in all_rows),
    )
    all_roots = [
        _roots_in_latitude(grid, correlation, rows, circle, discard, zero_mean)
        for correlation, rows in zip(correlations, all_rows, strict=True)
    ]
    if len(correlations) > 1:
        _, row_area = cells_of(np.radians(grid.y.coordinates))
        _align_roots(all_roots, all_rows, row_area)
    parts = [_basis_and_amplitude(grid.x, roots, rows, circle) for roots, rows in zip(all_roots, all_rows, strict=True)]
    return SpectralRoot.sharing(parts)
