"""Derivatives and the inverse Laplacian, for a grid whose x spacing is h(y) times a constant."""

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.spectral import Basis, fourier_modes


@pytree
class Modes:
    """Eigenfunctions of the second derivative along one axis, the constant first."""

    synthesis: Tensor  # (points, modes)
    analysis: Tensor  # (points, modes): the weights that project a source on each mode
    eigenvalue: Tensor  # (modes,), k² in m⁻²
    uniform: Tensor  # (modes,): the projection of a source that is uniform, extension zone included

    @classmethod
    def fourier(cls, axis: Axis, spacing: float) -> "Modes":
        """Fourier modes. A bounded axis is extended by half its length, where the source is zero."""
        samples = axis.size if axis.periodic else axis.size * 3 // 2
        waves, wavenumber = fourier_modes(2 * np.pi * np.arange(axis.size) / samples, samples // 2, samples)
        return cls(waves, waves / samples, (2 * np.pi * wavenumber / (samples * spacing)) ** 2, 1.0 * (wavenumber == 0))


@pytree
class Calculus:
    """Acts on the last two axes, (ny, nx). Winds are relative to the grid."""

    d_dy: Tensor  # (ny, ny), in m⁻¹
    d_dx: Tensor  # (nx, nx), in m⁻¹ where h = 1
    h: Tensor  # (ny, 1)
    over_h: Tensor  # (ny, ny): divides by h; a pole, where h = 0, takes its neighbour's value
    modes_y: Modes
    modes_x: Modes

    def gradient(self, scalar: Tensor) -> tuple[Tensor, Tensor]:
        return self.over_h @ scalar @ self.d_dx.T, self.d_dy @ scalar

    def gradient_of(self, basis: Basis) -> tuple[Basis, Basis]:
        """The bases that synthesise ∂/∂x and ∂/∂y of a field from its coefficients."""
        return Basis(self.over_h @ basis.y, self.d_dx @ basis.x), Basis(self.d_dy @ basis.y, basis.x)

    def vorticity_divergence(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return (
            self.over_h @ (v @ self.d_dx.T - self.d_dy @ (self.h * u)),
            self.over_h @ (u @ self.d_dx.T + self.d_dy @ (self.h * v)),
        )

    def wind(self, stream_function: Tensor, velocity_potential: Tensor) -> tuple[Tensor, Tensor]:
        """u = −∂ψ/∂y + ∂χ/∂x,  v = ∂ψ/∂x + ∂χ/∂y."""
        psi_x, psi_y = self.gradient(stream_function)
        chi_x, chi_y = self.gradient(velocity_potential)
        return chi_x - psi_y, psi_x + chi_y

    def inverse_laplacian(self, source: Tensor) -> Tensor:
        """ψ with ∇²ψ = the source less its mean, which no closed domain can carry."""
        y, x = self.modes_y, self.modes_x
        spectrum = y.analysis.T @ source @ x.analysis
        spectrum -= spectrum[..., :1, :1] * jnp.outer(y.uniform / y.uniform[0], x.uniform)
        eigenvalue = jnp.add.outer(y.eigenvalue, x.eigenvalue).at[0, 0].set(jnp.inf)
        return -y.synthesis @ (spectrum / eigenvalue) @ x.synthesis.T


def reciprocal(h: Array) -> Array:
    """The matrix `Calculus.over_h`."""
    rows = np.arange(len(h))
    source = np.where(h > 1e-6, rows, np.where(rows == 0, 1, rows - 1))
    return np.eye(len(h))[source] / h[source, None]
