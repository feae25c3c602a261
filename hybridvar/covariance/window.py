"""Covariances of a trajectory, whose states are stacked along the axis of fields: (times · fields, ny, nx)."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.geometry import Points


@pytree
class Persistent(Covariance):
    """The same increment at every time."""

    covariance: Covariance
    fields: int = field(metadata=STATIC)
    times: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        return jnp.tile(self.covariance.on_grid(control), (self.times, 1, 1))

    def at(self, points: Points) -> Sampler:
        return self.covariance.at(replace(points, field=points.field % self.fields))


@pytree
class Independent:
    """Another increment at every time, as model error is taken to be. `on_grid` gives (times, fields, ny, nx)."""

    covariance: Covariance
    times: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.times * self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        return jax.vmap(self.covariance.on_grid)(control.reshape(self.times, -1))
