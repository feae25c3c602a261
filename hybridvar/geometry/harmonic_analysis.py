"""This module takes fields on a grid to the coefficients of the grid's harmonics."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.harmonics import Harmonics
from hybridvar.geometry.spectral import fourier_modes

_FIT_TOLERANCE = 1e-7
_MOST_FIT_STEPS = 40
_FADE = 0.7  # of a field's length scale: the distance over which its extension falls by a factor of e
_SHORTEST_FADE = 0.3  # grid steps


def _least_squares(
    synthesis: Callable[[Tensor], Tensor], fields: Tensor, area: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """Return the coefficients, of this shape, whose synthesis fits the fields best when weighted by area.

    Under that weight the modes are nearly orthonormal, so conjugate gradients need only a few steps.
    """
    transpose = jax.linear_transpose(synthesis, jnp.zeros(shape))

    def project(values: Tensor) -> Tensor:
        return transpose(area * values)[0]

    def normal_operator(coefficients: Tensor) -> Tensor:
        return project(synthesis(coefficients))

    fitted, _ = jax.scipy.sparse.linalg.cg(
        normal_operator, project(fields), tol=_FIT_TOLERANCE, maxiter=_MOST_FIT_STEPS
    )
    return fitted


@jax.jit
def _fit_scalars(harmonics: Harmonics, fields: Tensor, area: Tensor) -> Tensor:
    """Fit coefficients (fields, J, M) to scalar fields (fields, ny, nx)."""
    return _least_squares(harmonics.scalar.on_grid, fields, area, shape=(len(fields), *harmonics.band.shape))


@jax.jit
def _fit_wind(harmonics: Harmonics, wind: Tensor, area: Tensor) -> Tensor:
    """Fit k ψ and k χ, (2, levels, J, M), to u and v, (2, levels, ny, nx)."""
    return _least_squares(harmonics.wind, wind, area, shape=(*wind.shape[:2], *harmonics.band.shape))


def is_closed(grid: Grid) -> bool:
    """Return whether a grid needs no extension zone, as a periodic plane and the whole sphere do not."""
    return grid.harmonics.samples == grid.shape


def _mean_square(fields: Array) -> Array:
    """Return the mean square of each field of (draws, fields, ny, nx) over draws and points, as (1, fields, 1, 1)."""
    return np.mean(fields**2, axis=(0, 2, 3), keepdims=True)


def _extend(fields: Array, axis: int, samples: int) -> Array:
    """Continue fields (draws, fields, ny, nx) from both edges through the extension zone, to `samples` along an axis.

    Value and slope carry on, and fade over the field's own length: the expected continuation of a smooth random
    field. So the extension adds neither a jump nor a scale that the field did not have.
    """
    gap = samples - fields.shape[axis]
    if gap == 0:
        return fields
    fields = np.moveaxis(fields, axis, -1)
    length_scale = np.sqrt(_mean_square(fields) / np.maximum(_mean_square(np.diff(fields)), 1e-300))
    fade = np.clip(_FADE * length_scale, _SHORTEST_FADE, max(gap / 4, _SHORTEST_FADE))
    distance = np.arange(1, gap + 1)
    envelope = np.exp(-distance / fade) * np.cos(np.pi / 2 * (distance / (gap + 1)) ** 2) ** 2

    def continued(edge: int, inner: int) -> Array:
        """Continue the fields outwards from the point `edge`, whose neighbour is `inner`."""
        value = fields[..., [edge]]
        slope = value - fields[..., [inner]]
        return envelope * (value * (1 + distance / fade) + slope * distance)

    zone = continued(edge=-1, inner=-2) + continued(edge=0, inner=1)[..., ::-1]
    return np.moveaxis(np.concatenate([fields, zone], axis=-1), -1, axis)


def _fourier_analysis(samples: int) -> Array:
    """Return the matrix (samples, modes) that projects even samples of a circle on its Fourier modes below Nyquist."""
    waves, _ = fourier_modes(2 * np.pi * np.arange(samples) / samples, (samples - 1) // 2, samples)
    return waves / samples


def _extended_coefficients(grid: Grid, fields: Array) -> Array:
    """Return the bi-Fourier coefficients (draws, fields, J, M) of fields on a grid that has an extension zone."""
    samples_y, samples_x = grid.harmonics.samples
    mean = fields.mean(axis=(-2, -1))
    anomaly = fields - mean[..., None, None]
    extended = _extend(anomaly, axis=-1, samples=samples_x)
    extended = _extend(extended, axis=-2, samples=samples_y)
    # The zone is mostly empty, and must not dilute the variance.
    gain = np.sqrt(_mean_square(anomaly) / np.maximum(_mean_square(extended), 1e-300))
    coefficients = _fourier_analysis(samples_y).T @ extended @ _fourier_analysis(samples_x) * gain
    coefficients[..., 0, 0] = mean
    return coefficients


def scalar_coefficients(grid: Grid, fields: Array) -> Array:
    """Return the coefficients (draws, fields, J, M) of scalar fields (draws, fields, ny, nx)."""
    if not is_closed(grid):
        return _extended_coefficients(grid, fields)
    return np.stack([_fit_scalars(grid.harmonics, draw, grid.area) for draw in fields])


def _stream_function(grid: Grid, u: Array, v: Array) -> Array:
    """Return the ψ whose differences between neighbours best fit a wind. It carries the mean wind as a slope."""
    dy, dx = grid.spacing
    ny, nx = grid.shape
    difference_y = np.diff(np.eye(ny), axis=0) / dy
    difference_x = np.diff(np.eye(nx), axis=0) / dx
    # The normal equations have the wind, averaged to the midpoints, on their right side.
    from_v = (v[..., 1:] + v[..., :-1]) / 2 @ difference_x
    from_u = difference_y.T @ (u[..., 1:, :] + u[..., :-1, :]) / 2
    source = from_v - from_u
    # They separate in the eigenvectors of the second difference along each axis.
    eigenvalue_y, modes_y = np.linalg.eigh(difference_y.T @ difference_y)
    eigenvalue_x, modes_x = np.linalg.eigh(difference_x.T @ difference_x)
    eigenvalue = eigenvalue_y[:, None] + eigenvalue_x
    eigenvalue[0, 0] = np.inf  # which leaves ψ without a constant
    return modes_y @ (modes_y.T @ source @ modes_x / eigenvalue) @ modes_x.T


def wind_coefficients(grid: Grid, u: Array, v: Array) -> tuple[Array, Array]:
    """Return k ψ and k χ, (draws, levels, J, M) each, of a grid-relative wind (draws, levels, ny, nx).

    A periodic plane's mean wind is left out. On a limited area χ is found from the divergence, and ψ from the rest.
    """
    if is_closed(grid):
        fitted = np.stack([_fit_wind(grid.harmonics, np.stack(wind), grid.area) for wind in zip(u, v, strict=True)])
        return fitted[:, 0], fitted[:, 1]
    calculus = grid.calculus
    _, divergence = calculus.vorticity_divergence(u, v)
    chi = np.asarray(calculus.inverse_laplacian(divergence))
    divergent_u, divergent_v = map(np.asarray, calculus.gradient(chi))
    psi = _stream_function(grid, u - divergent_u, v - divergent_v)
    wavenumber = np.asarray(grid.harmonics.wavenumber)
    return wavenumber * _extended_coefficients(grid, psi), wavenumber * _extended_coefficients(grid, chi)
