"""Covariances of a trajectory, whose states are stacked along the axis of fields: (times · fields, ny, nx)."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.geometry import Points


@pytree
class Persistent(Covariance):
    """A Persistent covariance gives the same increment at every time."""

    covariance: Covariance  # of one state
    fields: int = field(metadata=STATIC)  # of one state
    times: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        """Return the length of one state's control vector."""
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return one state's increment, repeated as (times · fields, ny, nx)."""
        return jnp.tile(self.covariance.on_grid(control), (self.times, 1, 1))

    def at(self, points: Points) -> Sampler:
        """Return one state's sampler at these points, whatever their times."""
        return self.covariance.at(replace(points, field=points.field % self.fields))


@pytree
class Independent:
    """An Independent root gives an unrelated increment at every time, as model error is taken to be."""

    covariance: Covariance  # of one state
    times: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        """Return the length of one state's control vector for each time."""
        return self.times * self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the increments as (times, fields, ny, nx), which are not stacked."""
        return jax.vmap(self.covariance.on_grid)(control.reshape(self.times, -1))
