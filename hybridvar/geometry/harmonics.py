"""The eigenfunctions of the Laplacian on a grid, in which homogeneous and isotropic statistics are diagonal.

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


@pytree
class Harmonics:
    scalar: Basis
    d_dx: Basis
    d_dy: Basis
    wavenumber: Tensor  # (J, M), k in m⁻¹
    band: Tensor  # (J, M): k in multiples of the longest wave's, or the degree on a sphere; −1 where there is no mode
    balance: Tensor | None  # (M, J, J): k ψ to the balanced geopotential times k / 2Ω; None where f is constant
    samples: tuple[int, int] = field(metadata=STATIC)  # the size of the grid with its extension zone

    @property
    def bands(self) -> int:
        return int(self.band.max()) + 1

    @property
    def per_wavenumber(self) -> Tensor:
        """1/k, and 0 for the mean."""
        return jnp.where(self.band > 0, 1 / jnp.where(self.band > 0, self.wavenumber, 1), 0)

    def wind(self, coefficients: Tensor) -> Tensor:
        """(2, batch, J, M) of k ψ and k χ, to (2, batch, ny, nx) of u and v."""
        psi, chi = coefficients * self.per_wavenumber
        return jnp.stack(
            [self.d_dx.on_grid(chi) - self.d_dy.on_grid(psi), self.d_dx.on_grid(psi) + self.d_dy.on_grid(chi)]
        )

    def balanced(self, rotational: Tensor) -> Tensor:
        """P_b from (…, J, M) of k ψ, by linear balance: ∇²P_b = ∇·(f ∇ψ). Its scale is left to a regression."""
        return rotational if self.balance is None else jnp.einsum("mij,...jm->...im", self.balance, rotational)


def flat_harmonics(axes: tuple[Axis, Axis], spacing: tuple[float, float]) -> Harmonics:
    """Bi-Fourier modes. A bounded axis is extended by half its length."""
    waves, slopes, wavenumbers, samples = [], [], [], []
    for axis, step in zip(axes, spacing, strict=True):
        samples.append(count := axis.size if axis.periodic or axis.size == 1 else axis.size * 3 // 2)
        modes, m = fourier_modes(2 * np.pi * np.arange(axis.size) / count, (count - 1) // 2, count)
        k, index = 2 * np.pi * m / (count * step), np.arange(len(m))
        cosine = index % 2 == 1
        waves.append(modes)
        slopes.append(np.where(cosine, -k, k) * modes[:, np.maximum(np.where(cosine, index + 1, index - 1), 0)])
        wavenumbers.append(k)
    k = np.hypot(wavenumbers[0][:, None], wavenumbers[1])
    if not k.any():
        raise InputError(
            "the grid has too few points to hold a wave, so it has no spectrum for diagnostics, a calibration or a "
            "balance. Leave those out."
        )
    band = np.round(k / k[k > 0].min()).astype(int)
    bases = Basis(waves[0], waves[1]), Basis(waves[0], slopes[1]), Basis(slopes[0], waves[1])
    return jax.device_put(Harmonics(*bases, k, band, None, (samples[0], samples[1])))


def spherical_harmonics(latitude: Array, x: Axis) -> Harmonics:
    """Triangular truncation at the highest degree that the grid determines."""
    degree = min(int(np.sum(np.abs(latitude) < 90 - 1e-6)) - 1, (x.size - 1) // 2, _HIGHEST_DEGREE)

    def legendre(sine: Array) -> tuple[Array, Array]:
        """P and its derivative northward, (m, latitude, n)."""
        value, slope = sph_legendre_p_all(degree, degree, np.arccos(sine), diff_n=1)[:, :, : degree + 1].transpose(
            0, 2, 3, 1
        )
        return np.sqrt(4 * np.pi) * value, -np.sqrt(4 * np.pi) * slope / EARTH_RADIUS

    phi = np.radians(np.clip(latitude, -90 + 1e-3, 90 - 1e-3))
    value, northward = legendre(np.sin(phi))
    waves, m = fourier_modes(2 * np.pi * np.arange(x.size) / x.size, degree, x.size)
    eastward = x.derivative() @ waves * np.degrees(1) / EARTH_RADIUS
    n = np.arange(degree + 1)
    k = np.sqrt(n * (n + 1.0)) / EARTH_RADIUS

    # The mean of sin φ ∇Y·∇Y′ / k k′ over the sphere, by Gaussian quadrature.
    sine, weight = np.polynomial.legendre.leggauss(degree + 2)
    p, north = legendre(sine)
    east = p * n[:, None, None] / (EARTH_RADIUS * np.sqrt(1 - sine**2)[:, None])
    coupling = np.add(*(part.swapaxes(1, 2) @ ((weight * sine / 2)[:, None] * part) for part in (north, east)))
    coupling[:, 1:, 1:] /= np.outer(k[1:], k[1:])

    bases = Basis(value[m], waves), Basis(value[m] / np.cos(phi)[:, None], eastward), Basis(northward[m], waves)
    band = np.where(n[:, None] >= m, n[:, None], -1)
    return jax.device_put(Harmonics(*bases, k[:, None] * (band >= 0), band, coupling[m], (len(latitude), x.size)))
