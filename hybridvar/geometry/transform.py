"""From fields on a grid to the coefficients of its harmonics."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.harmonics import Harmonics
from hybridvar.geometry.spectral import fourier_modes


def _least_squares(
    synthesis: Callable[[Tensor], Tensor], fields: Tensor, area: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """Weighted by area, the modes are nearly orthonormal, so conjugate gradients need only a few steps."""
    transpose = jax.linear_transpose(synthesis, jnp.zeros(shape))

    def project(values: Tensor) -> Tensor:
        return transpose(area * values)[0]

    return jax.scipy.sparse.linalg.cg(lambda each: project(synthesis(each)), project(fields), tol=1e-7, maxiter=40)[0]


@jax.jit
def _fit_scalars(harmonics: Harmonics, fields: Tensor, area: Tensor) -> Tensor:
    return _least_squares(harmonics.scalar.on_grid, fields, area, (len(fields), *harmonics.band.shape))


@jax.jit
def _fit_wind(harmonics: Harmonics, wind: Tensor, area: Tensor) -> Tensor:
    return _least_squares(harmonics.wind, wind, area, (*wind.shape[:2], *harmonics.band.shape))


def is_closed(grid: Grid) -> bool:
    return grid.harmonics.samples == grid.shape


def _extend(fields: Array, axis: int, samples: int) -> Array:
    """Continue (draws, fields, ny, nx) through the extension zone, from both edges.

    Value and slope carry on, and fade over the field's own length: the expected continuation of a smooth random
    field. So the extension adds neither a jump nor a scale that the field did not have.
    """
    fields = np.moveaxis(fields, axis, -1)
    if (gap := samples - fields.shape[-1]) == 0:
        return np.moveaxis(fields, -1, axis)
    power, slope = (np.mean(each**2, axis=(0, 2, 3), keepdims=True) for each in (fields, np.diff(fields)))
    fade = np.clip(0.7 * np.sqrt(power / np.maximum(slope, 1e-300)), 0.3, max(gap / 4, 0.3))
    distance = np.arange(1, gap + 1)
    shape = np.exp(-distance / fade) * np.cos(np.pi / 2 * (distance / (gap + 1)) ** 2) ** 2
    right, left = (
        shape * (fields[..., [edge]] * (1 + distance / fade) + (fields[..., [edge]] - fields[..., [inner]]) * distance)
        for edge, inner in ((-1, -2), (0, 1))
    )
    return np.moveaxis(np.concatenate([fields, right + left[..., ::-1]], axis=-1), -1, axis)


def _extended_coefficients(grid: Grid, fields: Array) -> Array:
    mean, samples = fields.mean(axis=(-2, -1)), grid.harmonics.samples
    inside = fields - mean[..., None, None]
    whole = _extend(_extend(inside, -1, samples[1]), -2, samples[0])
    y, x = (fourier_modes(2 * np.pi * np.arange(size) / size, (size - 1) // 2, size)[0] / size for size in samples)
    # The zone is mostly empty, and must not dilute the variance.
    powers = [np.mean(each**2, axis=(0, 2, 3), keepdims=True) for each in (inside, whole)]
    coefficients = y.T @ whole @ x * np.sqrt(powers[0] / np.maximum(powers[1], 1e-300))
    coefficients[..., 0, 0] = mean
    return coefficients


def scalar_coefficients(grid: Grid, fields: Array) -> Array:
    """(draws, fields, ny, nx) to (draws, fields, J, M)."""
    if not is_closed(grid):
        return _extended_coefficients(grid, fields)
    return np.stack([_fit_scalars(grid.harmonics, each, grid.area) for each in fields])


def _stream_function(grid: Grid, u: Array, v: Array) -> Array:
    """The ψ whose differences between neighbours best fit a wind. It carries the domain's mean wind as a slope."""
    (dy, dx), (ny, nx) = grid.spacing, grid.shape
    along_y, along_x = np.diff(np.eye(ny), axis=0) / dy, np.diff(np.eye(nx), axis=0) / dx
    source = (v[..., 1:] + v[..., :-1]) / 2 @ along_x - along_y.T @ (u[..., 1:, :] + u[..., :-1, :]) / 2
    (a, y), (b, x) = (np.linalg.eigh(each.T @ each) for each in (along_y, along_x))
    eigenvalue = a[:, None] + b
    eigenvalue[0, 0] = np.inf
    return y @ (y.T @ source @ x / eigenvalue) @ x.T


def wind_coefficients(grid: Grid, u: Array, v: Array) -> tuple[Array, Array]:
    """k ψ and k χ, each (draws, levels, J, M), of a grid-relative wind. A periodic plane's mean wind is left out."""
    if is_closed(grid):
        both = np.stack([_fit_wind(grid.harmonics, np.stack(wind), grid.area) for wind in zip(u, v, strict=True)])
        return both[:, 0], both[:, 1]
    calculus = grid.calculus
    chi = np.asarray(calculus.inverse_laplacian(calculus.vorticity_divergence(u, v)[1]))
    chi_x, chi_y = map(np.asarray, calculus.gradient(chi))
    psi, k = _stream_function(grid, u - chi_x, v - chi_y), np.asarray(grid.harmonics.wavenumber)
    return k * _extended_coefficients(grid, psi), k * _extended_coefficients(grid, chi)
