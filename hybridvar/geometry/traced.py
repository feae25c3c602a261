"""This module builds the square root C^½ of a Gaussian correlation whose length JAX is tracing.

A truncation would change its shape with the length, so none is made, and the cost grows with the grid's side cubed.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_traced
from hybridvar.errors import InputError
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.correlation import Correlation, correlation_of
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.spectral import Basis, SpectralRoot, fourier_modes
from hybridvar.geometry.waves import cells_of
from hybridvar.matrices import symmetric_root

_IMAGES = 6  # each way round a periodic axis
_MOST_VALUES = 100_000_000  # samples of longitude · rows²
_OVERSAMPLING = 4  # samples of longitude for each column, if the columns do not divide the circle


def _root_along(axis: Axis, length: Tensor) -> Tensor:
    """Return the symmetric root (size, size) of a Gaussian correlation along one axis, summed over periodic images."""
    images = axis.size * np.arange(-_IMAGES, _IMAGES + 1) if axis.periodic else np.zeros(1)
    index = np.arange(axis.size)
    squared_lengths = ((index[:, None] + images) * axis.step / length) ** 2
    by_lag = correlation_of(squared_lengths, "gaussian", jnp).sum(axis=1)
    lags = np.abs(index[:, None] - index)
    return symmetric_root((by_lag / by_lag[0])[lags])


def _basis_on_the_sphere(grid: Grid, length: Tensor) -> Basis:
    """Return the root of a Gaussian as Fourier modes along the rows, each with the root of its matrix in latitude."""
    columns_in_circle = 360 / grid.x.step
    if abs(columns_in_circle - round(columns_in_circle)) < 1e-6:
        samples = round(columns_in_circle)
    else:
        samples = int(_OVERSAMPLING * columns_in_circle) | 1  # made odd
    if samples * grid.y.size**2 > _MOST_VALUES:
        raise InputError("this latitude-longitude grid is too fine for a traced length. Give the length as a number.")

    # The haversine is the square of the chord in diameters, here (samples, rows, rows).
    latitude = np.radians(grid.y.coordinates)
    meridional = np.sin((latitude[:, None] - latitude) / 2) ** 2
    zonal = np.sin(np.pi * np.arange(samples) / samples) ** 2
    haversine = meridional + zonal[:, None, None] * np.outer(grid.row_scale, grid.row_scale)
    correlation = correlation_of(haversine * (2 * EARTH_RADIUS / length) ** 2, "gaussian", jnp)
    by_wavenumber = jnp.fft.rfft(correlation, axis=0).real

    _, row_area = cells_of(latitude)
    weight = np.sqrt(row_area)[:, None]  # so that the control is the same white noise for every length
    roots = symmetric_root(weight * by_wavenumber * weight.T / samples) / weight
    waves, wavenumber = fourier_modes(np.radians(grid.x.step) * np.arange(grid.x.size), samples // 2, samples)
    return Basis(roots[wavenumber], jnp.asarray(waves))


def _traced_root(grid: Grid, length: Tensor) -> SpectralRoot:
    """Return the root of a Gaussian correlation with all its modes, as a function of the length that JAX can trace."""
    grid.require_regular("a length that JAX traces")
    if grid.units == "degrees":
        basis = _basis_on_the_sphere(grid, length)
    else:
        # On a plane the Gaussian is a product of one along each axis.
        basis = Basis(_root_along(grid.y, length), _root_along(grid.x, length))
    shape = (basis.y.shape[-1], basis.x.shape[1])
    size = shape[0] * shape[1]
    return SpectralRoot(basis, amplitude=jnp.ones(shape), slot=jnp.arange(size).reshape(shape), size=size)


def horizontal_roots(
    grid: Grid, correlations: Sequence[Correlation], discard: float, zero_mean: bool = False
) -> list[SpectralRoot]:
    """Return the root of each correlation, all for one control vector.

    They are the grid's truncated roots, of which equal correlations share one. If a length is traced, they are
    untruncated Gaussians instead.
    """
    lengths = [correlation.length for correlation in correlations]
    if is_traced(*lengths):
        return [_traced_root(grid, length) for length in lengths]
    distinct = list(dict.fromkeys(correlations))
    roots = grid.correlation_roots(distinct, discard, zero_mean)
    return [roots[distinct.index(correlation)] for correlation in correlations]
