"""The inverse of the Hessian I + GᵀG, applied by compiled conjugate gradients."""

from functools import partial

import jax
import jax.numpy as jnp

from hybridvar.arrays import Tensor
from hybridvar.variational.cost import CostFunction

_TOGETHER = 200_000  # values of control vectors that are solved for at once


def adjoint(cost: CostFunction, observed: Tensor) -> Tensor:
    """Gᵀ."""
    return jax.vjp(cost.observe, jnp.zeros(sum(cost.sizes), observed.dtype))[1](observed)[0]


def solved(cost: CostFunction, right: Tensor, tolerance: Tensor, max_iterations: Tensor) -> tuple[Tensor, ...]:
    """(I + GᵀG)⁻¹ `right`, whether it met the stopping rule of the minimisation, and the iterations."""

    def is_met(state: tuple[Tensor, ...]) -> Tensor:
        return state[3] <= tolerance**2 * state[0] @ state[0]

    def step(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        control, residual, direction, square, count = state
        image = direction + adjoint(cost, cost.observe(direction))
        size = square / (direction @ image)
        residual = residual - size * image
        following = residual @ residual
        return control + size * direction, residual, residual + following / square * direction, following, count + 1

    start = 0 * right, right, right, right @ right, 0
    last = jax.lax.while_loop(lambda state: ~is_met(state) & (state[4] < max_iterations), step, start)
    return last[0], is_met(last), last[4]


@jax.jit
def sensitivity(
    cost: CostFunction, gradient: Tensor, tolerance: Tensor, max_iterations: Tensor
) -> tuple[Tensor, Tensor]:
    """G (I + GᵀG)⁻¹ `gradient`, which is the adjoint of the minimum as a function of R^−½ d; and if it converged."""
    control, converged, _ = solved(cost, gradient, tolerance, max_iterations)
    return cost.observe(control), converged


@partial(jax.jit, static_argnames="relative")
def minima(
    cost: CostFunction, innovations: Tensor, starts: Tensor, tolerance: Tensor, max_iterations: Tensor, relative: bool
) -> tuple[Tensor, ...]:
    """For each row of R^−½ d, with a background control if `relative`: the minimum, G of it, and if it converged."""

    def one(given: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        innovation, start = given
        left = innovation - cost.observe(start) if relative else innovation
        control, converged, _ = solved(cost, adjoint(cost, left), tolerance, max_iterations)
        return control + start, cost.observe(control + start), converged

    size = sum(cost.sizes) + cost.weight.size
    together = next(
        count for count in range(max(min(_TOGETHER // size, len(starts)), 1), 0, -1) if not len(starts) % count
    )
    return jax.lax.map(one, (innovations, starts), batch_size=together if together > 1 else None)
