"""This module picks out the long waves of a field, by the eigenfunctions of the Laplacian.

A lateral boundary acts as a mirror.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.spectral import fourier_modes

_LEAST_COSINE = 1e-4  # of a latitude, so that a row on a pole has a finite zonal term


def ramp(wavenumber: Array, first: float, last: float) -> Array:
    """Return a response that is 1 up to the first wavenumber and 0 from the last, and a cos² in ln k between them."""
    progress = np.log(np.maximum(wavenumber, first) / first) / np.log(last / first)
    return np.cos(np.pi / 2 * progress) ** 2 * (progress < 1)


def modes_along(axis: Axis, step: float, highest: float) -> tuple[Array, Array]:
    """Return orthonormal waves (points, modes) along an axis up to the wavenumber `highest`, and their wavenumbers.

    They are Fourier modes on a periodic axis, and cosines on a bounded one. Wavenumbers are in radians for each unit of
    `step`.
    """
    index = np.arange(axis.size)
    if axis.periodic:
        waves, cycles = fourier_modes(2 * np.pi * index / axis.size, axis.size // 2, axis.size)
        half_cycles = 2 * cycles
    else:
        half_cycles = index
        cosines = np.cos(np.pi * np.outer(index + 0.5, half_cycles) / axis.size)
        waves = cosines * np.where(half_cycles > 0, np.sqrt(2), 1)
    wavenumber = np.pi * half_cycles / (axis.size * step)
    kept = wavenumber <= highest
    return waves[:, kept] / np.sqrt(axis.size), wavenumber[kept]


def cells_of(latitude: Array) -> tuple[Array, Array]:
    """Return the edges of the rows' cells, and each cell's area on the unit sphere for one radian of longitude.

    The latitudes and the edges are in radians.
    """
    midpoints = (latitude[1:] + latitude[:-1]) / 2
    southern_edge = 2 * latitude[0] - midpoints[0]
    northern_edge = 2 * latitude[-1] - midpoints[-1]
    edges = np.clip([southern_edge, *midpoints, northern_edge], -np.pi / 2, np.pi / 2)
    return edges, np.diff(np.sin(edges))


def modes_in_latitude(latitude: Array, zonal: Array, highest: float) -> tuple[Array, Array]:
    """Return the Laplacian's eigenvectors in latitude (M, rows, J) for each zonal wavenumber, and their wavenumbers.

    They are found by finite volumes on the unit sphere, up to the total wavenumber `highest`. The wavenumbers are
    (J, M). Where a zonal wavenumber has fewer than J modes, the rest are zero and have the wavenumber `highest`.
    """
    edges, area = cells_of(latitude)
    conductance = np.cos(edges[1:-1]) / np.diff(latitude)  # between neighbouring rows
    meridional_diagonal = (np.append(conductance, 0) + np.append(0, conductance)) / area
    off_diagonal = -conductance / np.sqrt(area[1:] * area[:-1])
    secant_squared = np.maximum(np.cos(latitude), _LEAST_COSINE) ** -2

    eigenpairs = {}
    for m in np.unique(zonal):
        diagonal = meridional_diagonal + m**2 * secant_squared
        eigenpairs[m] = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, select="v", select_range=(-1, highest**2))

    most_modes = max(len(eigenvalues) for eigenvalues, _ in eigenpairs.values())
    modes = np.zeros((len(zonal), len(latitude), most_modes))
    squared_wavenumber = np.full((most_modes, len(zonal)), highest**2)
    for column, m in enumerate(zonal):
        eigenvalues, eigenvectors = eigenpairs[m]
        count = len(eigenvalues)
        modes[column, :, :count] = eigenvectors
        squared_wavenumber[:count, column] = np.maximum(eigenvalues, 0)
    return modes, np.sqrt(squared_wavenumber)


@dataclass(frozen=True)
class Waves:
    """Waves hold a grid's long waves, as modes that are orthonormal once a field has been multiplied by `root`."""

    y: Array  # (ny, J), or (M, ny, J)
    x: Array  # (nx, M)
    wavenumber: Array  # (J, M)
    root: Array  # (ny, 1): the square root of each row's area

    def longer_than(self, wavelength: float, fields: Tensor) -> Tensor:
        """Return the part of fields (…, ny, nx) that lies in waves longer than `wavelength`.

        It has all of a wave of twice that length, none of one of half, and a ramp between them. `self.x` holds the M
        waves along a row, and `self.y` the J modes across the rows that go with each of them.
        """
        library = namespace(fields)
        response = ramp(self.wavenumber, first=np.pi / wavelength, last=4 * np.pi / wavelength)
        row_spectra = (fields.reshape(-1, *fields.shape[-2:]) * self.root) @ self.x  # (batch, ny, M)
        coefficients = library.transpose(row_spectra, (2, 0, 1)) @ self.y  # (M, batch, J)
        filtered = (coefficients * response.T[:, None]) @ self.y.swapaxes(-1, -2)  # (M, batch, ny)
        return (library.transpose(filtered, (1, 2, 0)) @ self.x.T / self.root).reshape(fields.shape)
