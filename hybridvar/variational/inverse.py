"""The inverse of the Hessian I + GᵀG, applied by compiled conjugate gradients."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hybridvar.arrays import Tensor
from hybridvar.variational.cost import CostFunction

_TOGETHER = 200_000  # values of control vectors that are solved for at once


@jax.jit
def adjoint(cost: CostFunction, observed: Tensor) -> Tensor:
    """Gᵀ."""
    return jax.vjp(cost.observe, jnp.zeros(sum(cost.sizes), observed.dtype))[1](observed)[0]


class Iterate(NamedTuple):
    """Of conjugate gradients, in NumPy or JAX."""

    control: Tensor
    residual: Tensor  # the gradient of J, negated
    direction: Tensor
    square: Tensor  # of the residual
    fall: Tensor = 0.0  # of J so far
    iterations: Tensor = 0

    def following(self, image: Tensor) -> "Iterate":
        """From the Hessian's image of the direction."""
        size = self.square / (self.direction @ image)
        control, residual = self.control + size * self.direction, self.residual - size * image
        square, fall = residual @ residual, self.fall + size * self.square / 2
        direction = residual + square / self.square * self.direction
        return Iterate(control, residual, direction, square, fall, self.iterations + 1)

    def is_met(self, tolerance: Tensor) -> Tensor:
        """The stopping rule of `lbfgs`."""
        return self.square <= tolerance**2 * (self.control @ self.control)


def solved(cost: CostFunction, right: Tensor, tolerance: Tensor, max_iterations: Tensor) -> tuple[Tensor, ...]:
    """(I + GᵀG)⁻¹ `right`, whether it met the stopping rule of the minimisation, and the iterations."""
    last = jax.lax.while_loop(
        lambda own: ~own.is_met(tolerance) & (own.iterations < max_iterations),
        lambda own: own.following(own.direction + adjoint(cost, cost.observe(own.direction))),
        Iterate(0 * right, right, right, right @ right),
    )
    return last.control, last.is_met(tolerance), last.iterations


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
