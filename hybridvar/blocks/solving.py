"""Solve for the variational analysis of arrays, in a way that JAX can differentiate."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.arguments import (
    numbers_of,
    state_of,
    visible,
    whole_number_of,
)
from hybridvar.blocks.located import Located, space_of
from hybridvar.blocks.tangents import Tangent, observed_through
from hybridvar.covariance import Covariance, HybridCovariance
from hybridvar.covariance.function import require_root
from hybridvar.errors import InputError, warn
from hybridvar.observations import Operator
from hybridvar.variational.implicit import ImplicitSolver
from hybridvar.variational.problem import LinearProblem

_TOLERANCE = 1e-10
_TOLERANCE_IN_SINGLE = 1e-5
_DRIFT = 100  # tolerances by which the true residual may exceed the one that the iterations keep
_SETTLED = 1e-3  # the share of the increment by which the last of several outer loops may change it


@pytree
class SolveResult:
    """A SolveResult holds the result of `solve`."""

    analysis: Tensor
    increment: Tensor
    cost: Tensor  # J at the minimum
    converged: Tensor


def _tolerance_of(tolerance: Any, precision: Any) -> Tensor:
    """Return the tolerance of `solve`. None and 0 stand for the default of this precision."""
    number = numbers_of(0 if tolerance is None else tolerance, "tolerance")
    if is_traced(number):
        raise InputError("tolerance cannot be traced.")
    if number.shape or not 0 <= float(number) < 1:
        raise InputError(f"tolerance must be one number between 0 and 1, not {tolerance}.")
    return float(number) or (_TOLERANCE if precision == np.float64 else _TOLERANCE_IN_SINGLE)


def _linearised(
    covariance: HybridCovariance, background: Tensor, guess: Tensor, observations: Located
) -> LinearProblem:
    """Return the problem for the increment from the background, with H linearised about a guess."""
    space = space_of(observations)
    reports, _ = observations.used()
    tangent = observations.tangent(guess)
    name = "the background" if guess is background else "the analysis of an outer loop"
    innovation = reports.value - observations.of_used(guess, name)
    if guess is not background:
        innovation = innovation + tangent(guess - background)

    if isinstance(tangent, Tangent):
        covariance = observed_through(covariance, tangent)
        tangent = Operator.of(np.zeros((len(reports), 1), int), np.ones((len(reports), 1)))
    precision = jnp.zeros(()).dtype
    return LinearProblem(space, B=covariance, H=tangent, R=reports.covariance, d=innovation.astype(precision))


def _has_settled(increment: Tensor, earlier: Tensor) -> Tensor:
    """Return whether the last outer loop hardly changed any field's increment, and warn if it is seen to have."""
    change = jnp.abs(increment - earlier).max(axis=(1, 2))
    has_settled = jnp.all(change <= _SETTLED * jnp.abs(increment).max(axis=(1, 2)))
    seen = visible(has_settled)
    if seen is not None and not seen:
        warn(
            "The last outer loop of solve still changed the increment. Raise outer_loops, or start from a nearer state."
        )
    return has_settled


def solve(
    covariance: Covariance,
    background: Tensor,
    observations: Located,
    *,
    tolerance: float | None = None,
    max_iterations: int = 1000,
    outer_loops: int = 1,
) -> SolveResult:
    """Return the Kalman update of a background (fields, ny, nx) with this covariance, by conjugate gradients.

    `tolerance` bounds the residual, relative to the innovations. By default it is 1e-10, or 1e-5 in single precision.
    A nonlinear H is linearised about the background, and in each further one of `outer_loops` about the last analysis.
    """
    space = space_of(observations)
    precision = jnp.zeros(()).dtype
    tolerance = _tolerance_of(tolerance, precision)
    solver = ImplicitSolver(tolerance, whole_number_of(max_iterations, "max_iterations", least=1))
    outer_loops = whole_number_of(outer_loops, "outer_loops", least=1)
    background = jnp.asarray(state_of(background, "background", space.shape))
    hybrid = HybridCovariance.holding(require_root(covariance, space.shape))
    reports, _ = observations.used()
    if not len(reports):
        return SolveResult(background, 0 * background, jnp.zeros(()), jnp.array(True))

    guess = background
    increments = []
    for _ in range(1 if observations.is_linear else outer_loops):
        increment, cost, residual = _linearised(hybrid, background, guess, observations).solve(solver)
        seen_increment = visible(increment)
        if seen_increment is not None and not is_sound(seen_increment):
            suspects = "the covariance" if observations.is_linear else "the covariance or the derivative of H"
            raise InputError(f"solve has no finite result: {suspects} is not finite, or some errors are too small.")
        increments.append(increment)
        guess = background + increment

    converged = (residual <= _DRIFT * tolerance) & is_sound(increment)
    if len(increments) > 1:
        converged &= _has_settled(increment, increments[-2])
    seen_residual = visible(residual)
    if seen_residual is not None and not seen_residual <= _DRIFT * tolerance:
        warn(
            f"solve stopped at a residual of {seen_residual:.2g}. Raise max_iterations, or check whether some errors "
            "are too small for reports that disagree."
        )
    return SolveResult(guess, increment, cost, converged)
