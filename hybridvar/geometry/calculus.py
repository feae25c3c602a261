"""This module takes derivatives and inverts the Laplacian, on a grid whose x spacing is h(y) times a constant."""

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.geometry.axis import Axis
from hybridvar.geometry.spectral import Basis, fourier_modes

_POLE_SCALE = 1e-6  # a row whose h is no larger than this is a pole


@pytree
class AxisModes:
    """AxisModes are the eigenfunctions of the second derivative along one axis, with the constant first."""

    synthesis: Tensor  # (points, modes)
    analysis: Tensor  # (points, modes): the weights that project a source on each mode
    eigenvalue: Tensor  # (modes,), k² in m⁻²
    uniform: Tensor  # (modes,): the projection of a source that is uniform, extension zone included

    @classmethod
    def fourier(cls, axis: Axis, spacing: float) -> "AxisModes":
        """Return the Fourier modes of an axis whose points are `spacing` metres apart.

        A bounded axis is extended by half its length, where the source is zero.
        """
        samples = axis.size if axis.periodic else axis.size * 3 // 2
        phase = 2 * np.pi * np.arange(axis.size) / samples
        waves, wavenumber = fourier_modes(phase, samples // 2, samples)
        return cls(
            synthesis=waves,
            analysis=waves / samples,
            eigenvalue=(2 * np.pi * wavenumber / (samples * spacing)) ** 2,
            uniform=(wavenumber == 0).astype(float),
        )


@pytree
class Calculus:
    """A Calculus differentiates fields along their last two axes, (ny, nx). Winds are relative to the grid."""

    d_dy: Tensor  # (ny, ny), in m⁻¹
    d_dx: Tensor  # (nx, nx), in m⁻¹ where h = 1
    h: Tensor  # (ny, 1): the relative spacing along each row
    over_h: Tensor  # (ny, ny): divides by h; a pole, where h = 0, takes its neighbour's value
    modes_y: AxisModes
    modes_x: AxisModes

    def gradient(self, scalar: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∂/∂x and ∂/∂y of a scalar field."""
        return self.over_h @ scalar @ self.d_dx.T, self.d_dy @ scalar

    def gradient_of(self, basis: Basis) -> tuple[Basis, Basis]:
        """Return the bases that synthesise ∂/∂x and ∂/∂y of a field from its coefficients in `basis`."""
        along_x = Basis(self.over_h @ basis.y, self.d_dx @ basis.x)
        along_y = Basis(self.d_dy @ basis.y, basis.x)
        return along_x, along_y

    def vorticity_divergence(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the vorticity and the divergence of a wind."""
        vorticity = self.over_h @ (v @ self.d_dx.T - self.d_dy @ (self.h * u))
        divergence = self.over_h @ (u @ self.d_dx.T + self.d_dy @ (self.h * v))
        return vorticity, divergence

    def wind(self, stream_function: Tensor, velocity_potential: Tensor) -> tuple[Tensor, Tensor]:
        """Return the wind u = −∂ψ/∂y + ∂χ/∂x, v = ∂ψ/∂x + ∂χ/∂y of a stream function ψ and a velocity potential χ."""
        psi_x, psi_y = self.gradient(stream_function)
        chi_x, chi_y = self.gradient(velocity_potential)
        return chi_x - psi_y, psi_x + chi_y

    def inverse_laplacian(self, source: Tensor) -> Tensor:
        """Return the ψ whose Laplacian is the source less its mean, which no closed domain can carry."""
        modes_y = self.modes_y
        modes_x = self.modes_x
        spectrum = modes_y.analysis.T @ source @ modes_x.analysis
        mean_coefficient = spectrum[..., :1, :1]
        spectrum -= mean_coefficient * jnp.outer(modes_y.uniform / modes_y.uniform[0], modes_x.uniform)
        eigenvalue = jnp.add.outer(modes_y.eigenvalue, modes_x.eigenvalue)
        eigenvalue = eigenvalue.at[0, 0].set(jnp.inf)  # which leaves ψ without a constant
        return -modes_y.synthesis @ (spectrum / eigenvalue) @ modes_x.synthesis.T


def reciprocal(h: Array) -> Array:
    """Return the matrix (ny, ny) that divides each row by its h. A pole, where h = 0, takes its neighbour's result."""
    rows = np.arange(len(h))
    inner_neighbour = np.where(rows == 0, 1, rows - 1)
    source_row = np.where(h > _POLE_SCALE, rows, inner_neighbour)
    return np.eye(len(h))[source_row] / h[source_row, None]
