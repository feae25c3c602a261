"""Treat a covariance as a matrix, for small states and for methods that keep a few modes."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.base import Covariance

_POWER_STEPS = 6
_SPARE_MODES = 10  # that subspace iteration carries beyond twice the rank


@pytree
class DenseCovariance(Covariance):
    """A DenseCovariance holds its square root as a matrix."""

    root: Tensor  # (n, modes)
    shape: tuple[int, int, int] = field(metadata=STATIC)

    @classmethod
    def of_samples(cls, samples: Array) -> "DenseCovariance":
        """Return the sample covariance of states (samples, fields, ny, nx), with no more modes than values."""
        anomalies = (samples - samples.mean(axis=0)).reshape(len(samples), -1)
        triangle = np.linalg.qr(anomalies / np.sqrt(len(samples) - 1), mode="r")
        return cls(jnp.asarray(triangle).T, samples.shape[1:])

    @property
    def size(self) -> int:
        """Return the number of modes."""
        return self.root.shape[1]

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the root times the control vector, shaped as a state."""
        return (self.root @ control).reshape(self.shape)


@jax.jit
def _times(covariance: Covariance, columns: Tensor) -> Tensor:
    """Return U Uᵀ applied to each flat column of (n, r), one after the other."""
    state, adjoint = jax.vjp(covariance.on_grid, jnp.zeros(covariance.size))

    def times_column(column: Tensor) -> Tensor:
        control = adjoint(column.reshape(state.shape))[0]
        return covariance.on_grid(control).ravel()

    return jax.lax.map(times_column, columns.T).T


def covariance_times(covariance: Covariance, columns: Array) -> Array:
    """Return B applied to flat columns (n, r)."""
    return np.asarray(_times(covariance, columns))


def leading_modes(covariance: Covariance, rank: int, unit: Array) -> Array:
    """Return S (n, rank) with S Sᵀ ≈ B, by subspace iteration. It is exact at full rank.

    The modes are those of the state divided by `unit` (n,), so that no variable leads for its units alone.
    """
    size = len(unit)
    width = min(size, 2 * rank + _SPARE_MODES)
    unit = unit[:, None]
    image = np.random.default_rng(0).standard_normal((size, width))
    for _ in range(1 if width == size else _POWER_STEPS):
        basis = np.linalg.qr(image)[0]
        image = covariance_times(covariance, basis / unit) / unit
    eigenvalues, vectors = np.linalg.eigh(basis.T @ image)
    ascending_modes = unit * (basis @ vectors) * np.sqrt(np.maximum(eigenvalues, 0))
    return ascending_modes[:, ::-1][:, :rank]
