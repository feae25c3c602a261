"""The inverse of the Hessian I + GᵀG, with G = R^−½ H U, applied by compiled conjugate gradients."""

from functools import partial

import jax
import jax.numpy as jnp

from hybridvar.arrays import Tensor
from hybridvar.variational.conjugate import iterated
from hybridvar.variational.cost import CostFunction

_BATCH_VALUES = 200_000  # of the control vectors and stencils that are solved for at once


@jax.jit
def adjoint(cost: CostFunction, observed: Tensor) -> Tensor:
    """Apply Gᵀ, from one value for each report to a control vector."""
    origin = jnp.zeros(sum(cost.sizes), observed.dtype)
    pullback = jax.vjp(cost.observe, origin)[1]
    return pullback(observed)[0]


def solved(cost: CostFunction, right: Tensor, tolerance: Tensor, max_iterations: Tensor) -> tuple[Tensor, ...]:
    """Return (I + GᵀG)⁻¹ `right`, whether it met the stopping rule, and the number of iterations."""

    def hessian_times(control: Tensor) -> Tensor:
        return control + adjoint(cost, cost.observe(control))

    last = iterated(hessian_times, right, lambda iterate: iterate.is_met(tolerance), max_iterations)
    return last.solution, last.is_met(tolerance), last.iterations


@jax.jit
def sensitivity(
    cost: CostFunction, gradient: Tensor, tolerance: Tensor, max_iterations: Tensor
) -> tuple[Tensor, Tensor]:
    """Return G (I + GᵀG)⁻¹ `gradient`, and whether it converged.

    That is the adjoint of the minimum as a function of R^−½ d.
    """
    control, converged, _ = solved(cost, gradient, tolerance, max_iterations)
    return cost.observe(control), converged


def _batch_size(cost: CostFunction, problems: int) -> int:
    """Return how many problems to solve at once: the most that are small together and divide their number."""
    values_of_problem = sum(cost.sizes) + max(cost.operator_size, cost.weight.size)
    most = max(min(_BATCH_VALUES // values_of_problem, problems), 1)
    return next(size for size in range(most, 0, -1) if problems % size == 0)


@partial(jax.jit, static_argnames="relative")
def minima(
    cost: CostFunction, innovations: Tensor, starts: Tensor, tolerance: Tensor, max_iterations: Tensor, relative: bool
) -> tuple[Tensor, ...]:
    """Minimise J for each row of `innovations`, R^−½ d. Return the minima, G of them, and whether each converged.

    If `relative`, each row of `starts` is the control vector of that problem's background. Otherwise they are zeros.
    """

    def minimum(problem: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        innovation, start = problem
        if relative:
            innovation = innovation - cost.observe(start)
        change, converged, _ = solved(cost, adjoint(cost, innovation), tolerance, max_iterations)
        control = change + start
        return control, cost.observe(control), converged

    batch_size = _batch_size(cost, len(starts))
    return jax.lax.map(minimum, (innovations, starts), batch_size=batch_size if batch_size > 1 else None)
