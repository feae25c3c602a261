"""Linearise any JAX function of a state, so that `solve` can take it for H."""

from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance import Covariance, HybridCovariance, Sampler
from hybridvar.geometry import Points


@pytree
class Tangent:
    """A Tangent is the derivative of a function at a state: a linear map from an increment to the observations."""

    state: Tensor
    function: Callable[[Tensor], Tensor] = field(metadata=STATIC)

    def prepared(self) -> Callable[[Tensor], Tensor]:
        """Evaluate the function, and return the map. It is the adjoint's transpose, since some have only an adjoint."""
        values, adjoint = jax.vjp(self.function, self.state)
        _, transposed = jax.vjp(adjoint, jnp.zeros_like(values))
        return lambda increment: transposed((increment.astype(self.state.dtype),))[0]

    def __call__(self, increment: Tensor) -> Tensor:
        """Return the change of each observation for an increment (fields, ny, nx)."""
        return self.prepared()(increment)


@pytree
class _ObservedCovariance(Covariance):
    """An _ObservedCovariance has the observations for its points, and gives H U χ there."""

    covariance: Covariance
    tangent: Tangent

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the increment U χ."""
        return self.covariance.on_grid(control)

    def at(self, points: Points) -> Sampler:
        """Return χ ↦ H U χ, by way of the whole grid. There is a point for each observation, wherever it says."""
        tangent = self.tangent.prepared()
        return lambda control: tangent(self.on_grid(control))


def observed_through(covariance: HybridCovariance, tangent: Tangent) -> HybridCovariance:
    """Return the covariance with each term seen through H, so that a stencil of one point serves for each report."""
    terms = [weight * _ObservedCovariance(term, tangent) for weight, term in covariance.terms()]
    return sum(terms[1:], start=terms[0])
