"""Covariances as matrices, for small states and for methods that keep a few modes."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.base import Covariance

_POWER_STEPS = 6


@pytree
class DenseCovariance(Covariance):
    root: Tensor  # (n, modes)
    shape: tuple[int, int, int] = field(metadata=STATIC)

    @classmethod
    def of_samples(cls, samples: Array) -> "DenseCovariance":
        flat = (samples - samples.mean(axis=0)).reshape(len(samples), -1)
        triangle = np.linalg.qr(flat / np.sqrt(len(samples) - 1), mode="r")
        return cls(jnp.asarray(triangle).T, samples.shape[1:])

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def on_grid(self, control: Tensor) -> Tensor:
        return (self.root @ control).reshape(self.shape)


@jax.jit
def _times(covariance: Covariance, columns: Tensor) -> Tensor:
    image, adjoint = jax.vjp(covariance.on_grid, jnp.zeros(covariance.size))
    return jax.lax.map(lambda own: covariance.on_grid(*adjoint(own.reshape(image.shape))).ravel(), columns.T).T


def times(covariance: Covariance, columns: Array) -> Array:
    """B applied to flat columns (n, r)."""
    return np.asarray(_times(covariance, columns))


def leading_modes(covariance: Covariance, rank: int, unit: Array) -> Array:
    """S (n, rank) with S Sᵀ ≈ B, by subspace iteration; exact at full rank.

    The modes are those of the state divided by `unit` (n,), so that no variable leads for its units alone.
    """
    width, unit = min(len(unit), 2 * rank + 10), unit[:, None]
    image = np.random.default_rng(0).standard_normal((len(unit), width))
    for _ in range(1 if width == len(unit) else _POWER_STEPS):
        basis = np.linalg.qr(image)[0]
        image = times(covariance, basis / unit) / unit
    values, vectors = np.linalg.eigh(basis.T @ image)
    return (unit * (basis @ vectors) * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :rank]
