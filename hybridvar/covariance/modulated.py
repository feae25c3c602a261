"""Covariances made from another: multiplied by a similarity, or interpolated to another grid."""

from collections.abc import Iterable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.closed_form import ClosedForm, Stencils
from hybridvar.geometry import Points, Regridding, Similarity
from hybridvar.geometry.similarity import SimilarityModes

_SMALL = 100_000  # values, up to which all modes are taken at once


@pytree
class Modulated(Covariance):
    """A Modulated covariance is another one, B, times a similarity in some coordinate h: B ∘ exp(−Δh²/2L²).

    Its root is δx = Σ_m φ_m(h) U χ_m, with one copy of B's control vector for each of the similarity's modes φ_m.
    """

    covariance: Covariance
    modes: SimilarityModes

    @property
    def size(self) -> int:
        """Return the length of one copy of B's control vector for each mode."""
        return self.modes.count * self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return Σ_m φ_m(h) U χ_m, one mode after the other."""
        below, weight_below, weight_above = self.modes.between(self.modes.place)

        def add_mode(total: Tensor, mode: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
            mode_control, tabulated = mode
            increment = self.covariance.on_grid(mode_control)
            phi = weight_below * tabulated[below] + weight_above * tabulated[below + 1]
            weighted = increment.reshape(-1, *phi.shape) * phi  # φ repeats over the fields, or the times of a window
            return total + weighted.reshape(increment.shape), None

        controls = control.reshape(self.modes.count, -1)
        zeros = jnp.zeros_like(jax.eval_shape(self.covariance.on_grid, controls[0]))
        return jax.lax.scan(add_mode, zeros, (controls, self.modes.table.T))[0]

    def at(self, points: Points) -> Sampler:
        """Return B's sampler at these points, weighted by the modes there."""
        modes = self.modes.at(points.field, points.y, points.x).T
        return Partial(_modulated_samples, self.covariance.at(points), modes)


def _modulated_samples(sampler: Sampler, modes: Tensor, control: Tensor) -> Tensor:
    """Return Σ_m φ_m U χ_m at some points, where `modes` holds φ as (modes, points)."""
    controls = control.reshape(len(modes), -1)
    if modes.size + control.size <= _SMALL:
        return jnp.sum(jax.vmap(sampler)(controls) * modes, axis=0)

    def add_mode(total: Tensor, mode: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        mode_control, phi = mode
        return total + sampler(mode_control) * phi, None

    return jax.lax.scan(add_mode, jnp.zeros(modes.shape[1], control.dtype), (controls, modes))[0]


def modulated(covariance: Covariance, similarities: Iterable[Similarity]) -> Covariance:
    """Return the covariance multiplied by each of these similarities."""
    for similarity in similarities:
        covariance = Modulated(covariance, similarity.modes)
    return covariance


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
