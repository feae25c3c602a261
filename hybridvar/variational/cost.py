"""J(χ, ξ) = ½ χᵀχ + ½ ξᵀξ + ½ |R^−½ (H δx − d)|², with δx the hybrid square root applied to (χ, ξ)."""

from dataclasses import field

import jax
import jax.numpy as jnp

from hybridvar.arrays import STATIC, Array, Tensor, pad_rows, padded_size, pytree
from hybridvar.covariance import HybridCovariance, Sampler
from hybridvar.covariance.base import split
from hybridvar.geometry import Space
from hybridvar.observations import Operator


@pytree
class CostFunction:
    sampler: Sampler  # from the control vector to δx at every stencil point
    weight: Tensor  # R^−½ H, (p, stencil)
    innovation: Tensor  # R^−½ d, (p,)
    sizes: tuple[int, ...] = field(metadata=STATIC)  # of each covariance's part of the control vector

    def observe(self, control: Tensor) -> Tensor:
        """R^−½ H δx."""
        return jnp.sum(self.weight * self.sampler(control).reshape(self.weight.shape), axis=1)

    def terms(self, control: Tensor) -> Tensor:
        """The term of each covariance, then J_o."""
        residuals = [*split(control, self.sizes), self.observe(control) - self.innovation]
        return jnp.stack([jnp.vdot(residual, residual) / 2 for residual in residuals])


def _padded(count: int) -> int:
    """Powers of two while observations cost little, so that cycling compiles rarely."""
    return padded_size(count, 1 << max(count - 1, 15).bit_length() if count <= 1024 else 1)


def cost_function(
    space: Space, covariance: HybridCovariance, operator: Operator, innovation: Array, error: Array
) -> CostFunction:
    def pad(values: Array) -> Array:
        return pad_rows(values, _padded(len(values)))

    sampler = covariance.at(space.points(pad(operator.index)))
    weight = pad(operator.weight / error[:, None])
    return jax.device_put(CostFunction(sampler, weight, pad(innovation / error), covariance.sizes))


@jax.jit
def value_and_gradient(cost: CostFunction, control: Tensor) -> tuple[Tensor, Tensor]:
    """The terms of J, and its gradient."""
    terms, pullback = jax.vjp(cost.terms, control)
    return terms, pullback(jnp.ones_like(terms))[0]


def observed_variance(cost: CostFunction, row: int) -> float:
    """H B Hᵀ / R for one observation, as |Uᵀ Hᵀ R^−½|²."""
    column = jax.jit(jax.grad(lambda control, cost: cost.observe(control)[row]))(jnp.zeros(sum(cost.sizes)), cost)
    return float(jnp.vdot(column, column))
