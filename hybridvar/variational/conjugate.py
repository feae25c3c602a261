"""Conjugate gradients for A x = b, in NumPy or JAX. Every solver of this kind takes its steps from here.

A is symmetric and positive in the inner product uᵀ M v. The metric M is the identity, except among the observations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from hybridvar.arrays import Tensor

LinearMap = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    """An Iterate holds the state of conjugate gradients between two steps."""

    solution: Tensor  # x
    residual: Tensor  # b − A x
    direction: Tensor
    square: Tensor  # of the residual's norm
    image: Tensor | None = None  # M times the direction, if there is a metric
    cost_decrease: Tensor = 0.0  # of the quadratic whose minimum is x, so far
    iterations: Tensor = 0

    @classmethod
    def first(cls, solution: Tensor, residual: Tensor, metric: LinearMap | None = None) -> "Iterate":
        """Return the state before the first step, at a guess that leaves this residual."""
        image = metric(residual) if metric else None
        return cls(solution, residual, residual, residual @ (image if metric else residual), image)

    def step(self, curvature: Tensor, metric: LinearMap | None = None) -> "Iterate":
        """Take one step. `curvature` is A times the direction."""
        step_length = self.square / (curvature @ (self.image if metric else self.direction))
        residual = self.residual - step_length * curvature
        residual_image = metric(residual) if metric else residual
        square = residual @ residual_image
        memory = square / self.square
        return Iterate(
            solution=self.solution + step_length * self.direction,
            residual=residual,
            direction=residual + memory * self.direction,
            square=square,
            image=residual_image + memory * self.image if metric else None,
            cost_decrease=self.cost_decrease + step_length * self.square / 2,
            iterations=self.iterations + 1,
        )

    def is_met(self, tolerance: Tensor) -> Tensor:
        """Return whether ‖residual‖ ≤ tolerance · ‖solution‖, which in control space is the rule of `lbfgs` too."""
        return self.square <= tolerance**2 * (self.solution @ self.solution)


def iterated(times: LinearMap, right: Tensor, is_done: Callable[[Iterate], Tensor], max_iterations: Tensor) -> Iterate:
    """Solve A x = `right` from x = 0, in a loop that JAX compiles. `times` applies A."""

    def goes_on(iterate: Iterate) -> Tensor:
        is_unfinished = ~is_done(iterate) & (iterate.iterations < max_iterations)
        return is_unfinished & (iterate.square > 0)  # which NaN is not

    def step(iterate: Iterate) -> Iterate:
        return iterate.step(times(iterate.direction))

    return jax.lax.while_loop(goes_on, step, Iterate.first(0 * right, right))
