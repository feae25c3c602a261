"""Multiply a covariance by a similarity, such as one in the height of the ground."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from hybridvar.arrays import Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.geometry import Points, Similarity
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
