"""Extend a covariance to a trajectory, whose states are stacked as (times · fields, ny, nx)."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.closed_form import ClosedForm, Stencils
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
        return self.covariance.at(self._at_one_time(points))

    def _at_one_time(self, points: Points) -> Points:
        """Return the same points in a single state."""
        return replace(points, field=points.field % self.fields)

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return one state's terms, which take no notice of the times."""

        def at_one_time(stencils: Stencils) -> Stencils:
            return replace(stencils, points=self._at_one_time(stencils.points))

        forms = self.covariance.closed_forms
        return forms and [form.wrapped(at_one_time) for form in forms]

    @property
    def has_closed_variance(self) -> bool:
        """Return whether one state's variance has a closed form."""
        return self.covariance.has_closed_variance

    def variance(self, points: Points) -> Array:
        """Return one state's variance at these points, whatever their times."""
        return self.covariance.variance(self._at_one_time(points))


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
