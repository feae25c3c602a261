"""This module builds the eigenfunctions of the Laplacian, in which homogeneous and isotropic statistics are diagonal.

They have unit mean square, so that squared coefficients add up to a mean variance. A wind is held as the
coefficients k ψ and k χ of its stream function and velocity potential, whose squares add up to the mean of u² + v².
"""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import sph_legendre_p_all

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.earth import EARTH_RADIUS
from hybridvar.geometry.spectral import Basis, fourier_modes

_HIGHEST_DEGREE = 159  # the memory of the spherical harmonics grows with the cube of their degree
_ON_THE_POLE = 1e-6  # degrees: a row this near to a pole is the pole
_OFF_THE_POLE = 1e-3  # degrees: how far from a pole its row is evaluated, so that 1 / cos φ is finite


@pytree
class Harmonics:
    """Harmonics hold the bases that synthesise a field and its gradient from coefficients (batch, J, M)."""

    scalar: Basis
    d_dx: Basis
    d_dy: Basis
    wavenumber: Tensor  # (J, M), k in m⁻¹
    band: Tensor  # (J, M): k in multiples of the longest wave's, or the degree on a sphere; −1 where there is no mode
    balance: Tensor | None  # (M, J, J): k ψ to the balanced geopotential times k / 2Ω; None where f is constant
    samples: tuple[int, int] = field(metadata=STATIC)  # the size of the grid with its extension zone

    @property
    def bands(self) -> int:
        """Return the number of bands of wavenumber, counting that of the mean."""
        return int(self.band.max()) + 1

    @property
    def per_wavenumber(self) -> Tensor:
        """Return 1/k for each mode (J, M), and 0 for the mean and where there is no mode."""
        is_wave = self.band > 0
        safe_wavenumber = jnp.where(is_wave, self.wavenumber, 1)
        return jnp.where(is_wave, 1 / safe_wavenumber, 0)

    def wind(self, coefficients: Tensor) -> Tensor:
        """Synthesise u and v, (2, batch, ny, nx), from the coefficients k ψ and k χ, (2, batch, J, M)."""
        psi, chi = coefficients * self.per_wavenumber
        u = self.d_dx.on_grid(chi) - self.d_dy.on_grid(psi)
        v = self.d_dx.on_grid(psi) + self.d_dy.on_grid(chi)
        return jnp.stack([u, v])

    def balanced(self, rotational: Tensor) -> Tensor:
        """Return the coefficients of the balanced geopotential P_b, from those of k ψ, (…, J, M).

        The balance is linear, ∇²P_b = ∇·(f ∇ψ). The scale of the result is left to a regression.
        """
        if self.balance is None:
            return rotational
        return jnp.einsum("mij,...jm->...im", self.balance, rotational)


def _extended_size(axis: Axis) -> int:
    """Return the number of points of an axis with its extension zone, which adds half to a bounded axis."""
    return axis.size if axis.periodic or axis.size == 1 else axis.size * 3 // 2


def _waves_and_slopes(axis: Axis, spacing: float) -> tuple[Array, Array, Array]:
    """Return the Fourier modes (points, modes) of an extended axis, their derivatives, and their wavenumbers in m⁻¹."""
    samples = _extended_size(axis)
    phase = 2 * np.pi * np.arange(axis.size) / samples
    waves, cycles = fourier_modes(phase, (samples - 1) // 2, samples)
    wavenumber = 2 * np.pi * cycles / (samples * spacing)
    # The slope of a cosine is −k times the sine that follows it, and that of a sine is k times the cosine before it.
    mode = np.arange(len(cycles))
    is_cosine = mode % 2 == 1
    partner = np.maximum(np.where(is_cosine, mode + 1, mode - 1), 0)
    slopes = np.where(is_cosine, -wavenumber, wavenumber) * waves[:, partner]
    return waves, slopes, wavenumber


def flat_harmonics(axes: tuple[Axis, Axis], spacing: tuple[float, float]) -> Harmonics:
    """Return the bi-Fourier modes of a plane, with spacings in metres. A bounded axis is made half as long again."""
    y, x = axes
    dy, dx = spacing
    waves_y, slopes_y, wavenumber_y = _waves_and_slopes(y, dy)
    waves_x, slopes_x, wavenumber_x = _waves_and_slopes(x, dx)
    wavenumber = np.hypot(wavenumber_y[:, None], wavenumber_x)
    if not wavenumber.any():
        raise InputError(
            "the grid has too few points to hold a wave, so it has no spectrum for diagnostics, a calibration or a "
            "balance. Leave those out."
        )
    lowest_wavenumber = wavenumber[wavenumber > 0].min()
    harmonics = Harmonics(
        scalar=Basis(waves_y, waves_x),
        d_dx=Basis(waves_y, slopes_x),
        d_dy=Basis(slopes_y, waves_x),
        wavenumber=wavenumber,
        band=np.round(wavenumber / lowest_wavenumber).astype(int),
        balance=None,
        samples=(_extended_size(y), _extended_size(x)),
    )
    return jax.device_put(harmonics)


def _legendre(truncation: int, sine: Array) -> tuple[Array, Array]:
    """Return the Legendre functions P at sines of latitude, and their northward derivatives per metre.

    Both are (order m, latitude, degree n).
    """
    with_negative_orders = sph_legendre_p_all(truncation, truncation, np.arccos(sine), diff_n=1)
    value, southward = with_negative_orders[:, :, : truncation + 1].transpose(0, 2, 3, 1)
    return np.sqrt(4 * np.pi) * value, -np.sqrt(4 * np.pi) * southward / EARTH_RADIUS


def _balance_coupling(truncation: int, wavenumber: Array) -> Array:
    """Return the matrices (order m, degree n, degree n′) of linear balance, given the wavenumber k of each degree.

    An element is the mean of sin φ ∇Y·∇Y′ / k k′ over the sphere, by Gaussian quadrature.
    """
    sine, quadrature_weight = np.polynomial.legendre.leggauss(truncation + 2)
    value, northward = _legendre(truncation, sine)
    order = np.arange(truncation + 1)
    eastward = value * order[:, None, None] / (EARTH_RADIUS * np.sqrt(1 - sine**2)[:, None])
    weight = (quadrature_weight * sine / 2)[:, None]
    coupling = northward.swapaxes(1, 2) @ (weight * northward) + eastward.swapaxes(1, 2) @ (weight * eastward)
    coupling[:, 1:, 1:] /= np.outer(wavenumber[1:], wavenumber[1:])
    return coupling


def spherical_harmonics(latitude: Array, x: Axis) -> Harmonics:
    """Return the spherical harmonics of a global grid, truncated triangularly at the highest degree it determines."""
    rows_off_the_poles = int(np.sum(np.abs(latitude) < 90 - _ON_THE_POLE))
    truncation = min(rows_off_the_poles - 1, (x.size - 1) // 2, _HIGHEST_DEGREE)

    phi = np.radians(np.clip(latitude, -90 + _OFF_THE_POLE, 90 - _OFF_THE_POLE))
    legendre, northward = _legendre(truncation, np.sin(phi))
    waves, order = fourier_modes(2 * np.pi * np.arange(x.size) / x.size, truncation, x.size)
    eastward = x.derivative() @ waves * np.degrees(1) / EARTH_RADIUS

    degree = np.arange(truncation + 1)
    wavenumber = np.sqrt(degree * (degree + 1.0)) / EARTH_RADIUS
    band = np.where(degree[:, None] >= order, degree[:, None], -1)
    harmonics = Harmonics(
        scalar=Basis(legendre[order], waves),
        d_dx=Basis(legendre[order] / np.cos(phi)[:, None], eastward),
        d_dy=Basis(northward[order], waves),
        wavenumber=wavenumber[:, None] * (band >= 0),
        band=band,
        balance=_balance_coupling(truncation, wavenumber)[order],
        samples=(len(latitude), x.size),
    )
    return jax.device_put(harmonics)
