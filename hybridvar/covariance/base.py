"""A covariance is its square root U, so B = UUᵀ is symmetric and positive by construction."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Points

# From a control vector to the increment at some points. A pytree, so that `jit` takes its arrays as arguments.
Sampler = Callable[[Tensor], Tensor]


class Covariance(Protocol):
    @property
    def size(self) -> int:
        """The length of the control vector."""

    def on_grid(self, control: Tensor) -> Tensor:
        """U χ, as (fields, ny, nx)."""

    def at(self, points: Points) -> Sampler:
        """χ ↦ U χ at these points alone."""


def _gathered(covariance: Covariance, points: Points, control: Tensor) -> Tensor:
    return covariance.on_grid(control)[points.field, points.y, points.x]


def through_grid(covariance: Covariance, points: Points) -> Sampler:
    """The sampler of a covariance that needs the whole grid."""
    return Partial(_gathered, covariance, points)


def split(control: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    return jnp.split(control, np.cumsum(sizes)[:-1].tolist()) if sizes else []


@jax.jit
def _on_grid(covariance: Covariance, control: Tensor) -> Tensor:
    return covariance.on_grid(control)


@jax.jit
def _each_on_grid(covariance: Covariance, controls: Tensor) -> Tensor:
    return jax.lax.map(covariance.on_grid, controls)


def increment(covariance: Covariance, control: Array) -> Array:
    """`on_grid`, compiled."""
    return np.asarray(_on_grid(covariance, control))


def draw(covariance: Covariance, generators: Iterable[np.random.Generator]) -> Array:
    """One random state with this covariance from each generator, (draws, fields, ny, nx)."""
    return np.asarray(_each_on_grid(covariance, np.stack([rng.standard_normal(covariance.size) for rng in generators])))
