"""Carry a covariance over from another grid, such as that of a coarser ensemble."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.closed_form import ClosedForm, Stencils
from hybridvar.geometry import Points, Regridding


@pytree
class Interpolated(Covariance):
    """An Interpolated covariance is one on another grid, B, carried over by an interpolation I: I B Iᵀ."""

    covariance: Covariance
    regridding: Regridding
    columns: int = field(metadata=STATIC)  # nx of B's own grid

    @property
    def size(self) -> int:
        """Return the length of B's control vector."""
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return B's increment, interpolated."""
        return self.regridding(self.covariance.on_grid(control))

    def at(self, points: Points) -> Sampler:
        """Return a sampler that takes B's increment at the points of its grid around these, and interpolates it."""
        around, weight = self._around(points)
        return Partial(_interpolated_samples, self.covariance.at(around), weight)

    def _around(self, points: Points) -> tuple[Points, Tensor]:
        """Return the points of B's grid that are around these, and their weights (points, stencil)."""
        fields, index, weight = self.regridding.stencil(points.field, points.y, points.x)
        y, x = divmod(index, self.columns)
        return Points(*(indices.ravel().astype(np.int32) for indices in (fields, y, x))), weight

    def _on_inner_grid(self, stencils: Stencils) -> Stencils:
        """Return the stencils of H I."""
        around, weight = jax.device_get(self._around(stencils.points))
        rows = np.repeat(stencils.row, weight.shape[1])
        return Stencils(around, (stencils.weight[:, None] * weight).ravel(), rows, stencils.count)

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return B's terms, seen through the interpolation."""
        forms = self.covariance.closed_forms
        return forms and [form.wrapped(self._on_inner_grid) for form in forms]


def _interpolated_samples(sampler: Sampler, weight: Tensor, control: Tensor) -> Tensor:
    """Return for each point the sum over its stencil of `weight` (points, stencil) times the sampled increment."""
    return jnp.sum(weight * sampler(control).reshape(weight.shape), axis=1)
