"""The minimum of J as a function that JAX can compile, batch and differentiate.

With B = Σ w_i U_i U_iᵀ and G_i = R^−½ H U_i, the minimum is

    δx = Σ w_i U_i G_iᵀ z,    (I + Σ w_i G_i G_iᵀ) z = R^−½ d

That equation is differentiated, and never the iterations, so a gradient costs one more solve. Among the observations
the weights enter linearly, so a weight of 0 has a derivative, which √w would not give.

The row of a very precise report would swamp the others. So it is divided by a share of the background's σ there, and
not by its error, and its element of I shrinks to match. That leaves the solution as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.covariance import Covariance, HybridCovariance, Sampler
from hybridvar.geometry import Points
from hybridvar.variational.conjugate import LinearMap, iterated
from hybridvar.variational.problem import LinearProblem

_PRECISE = 0.03  # the share of the background's σ below which an error no longer scales its row
_PROBES = 4  # random draws that estimate that σ, which need only be of the right size
_OUTLYING = 100.0  # times the usual scaled innovation: the most that one report adds to the stopping rule's norm


class ImplicitMinimum(NamedTuple):
    """An ImplicitMinimum holds the solution of a linear problem, in arrays that JAX may trace."""

    increment: Tensor  # δx, (fields, ny, nx)
    cost: Tensor  # J there
    residual: Tensor  # as a share of the scaled innovations


class _Term(NamedTuple):
    """A _Term holds one term of B, with its G and Gᵀ."""

    weight: Tensor
    covariance: Covariance
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], tuple[Tensor]]


def _background_sigma(covariance: HybridCovariance, points: Points, from_points: Sampler) -> Tensor:
    """Estimate the background's standard deviation at each report, (p,), from a few random draws."""
    sampler = covariance.at(points)

    def squared_draw(key: Tensor) -> Tensor:
        control = 3**0.5 * jax.random.uniform(key, (covariance.size,), minval=-1)  # of variance 1
        return from_points(sampler(control)) ** 2

    keys = jax.random.split(jax.random.key(0, impl="unsafe_rbg"), _PROBES)  # the generator that compiles soonest
    return jnp.sqrt(jax.lax.map(squared_draw, keys).mean(axis=0))


def _excess(innovation: Tensor) -> Tensor:
    """Return the factor by which each scaled innovation exceeds what it may add to a norm, or else 1."""
    size = jnp.abs(innovation)
    return jnp.maximum(size / (_OUTLYING * jnp.maximum(jnp.median(size), 1)), 1)


@partial(jax.jit, static_argnames="max_iterations")
def _minimum(
    covariance: HybridCovariance,
    points: Points,
    from_points: Sampler,
    innovation: Tensor,
    error: Tensor,
    tolerance: Tensor,
    max_iterations: int,
    correlation: Tensor | None,
) -> ImplicitMinimum:
    """Solve for z, and return the increment that it makes.

    `from_points` applies H to the values at the points. The innovations and errors (p,) are not yet scaled.
    The errors' `correlation` (p, p), if they have one, takes the place of I.
    """
    sigma = _background_sigma(jax.lax.stop_gradient(covariance), points, from_points)
    least_scale = _PRECISE * jax.lax.stop_gradient(sigma)  # the solution does not depend on it
    is_precise = error < least_scale
    scale = jnp.where(is_precise, least_scale, error).astype(innovation.dtype)
    scaled_error = jnp.where(is_precise, error, 1) / jnp.where(is_precise, least_scale, 1)
    scaled_innovation = innovation / scale

    def observed(sampler: Sampler, control: Tensor) -> Tensor:
        return from_points(sampler(control)) / scale

    terms = []
    for weight, part in covariance.terms():
        forward = partial(observed, part.at(points))
        adjoint = jax.vjp(forward, jnp.zeros(part.size))[1]
        terms.append(_Term(weight, part, forward, adjoint))

    def times(z: Tensor) -> Tensor:
        correlated = scaled_error * z if correlation is None else correlation @ (scaled_error * z)
        return scaled_error * correlated + sum(term.weight * term.forward(term.adjoint(z)[0]) for term in terms)

    # A precise report where B has no variance keeps a huge scaled innovation, which must not end the iterations.
    constant_innovation = jax.lax.stop_gradient(scaled_innovation)
    excess = _excess(constant_innovation)
    whole_norm = jnp.linalg.norm(constant_innovation)
    capped_norm = jnp.linalg.norm(constant_innovation / excess)
    tolerance = tolerance * jnp.where(whole_norm > 0, capped_norm / whole_norm, 1)

    def solution_of(times: LinearMap, right: Tensor) -> Tensor:
        small_square = tolerance**2 * (right @ right)
        return iterated(times, right, lambda iterate: iterate.square <= small_square, max_iterations).solution

    z = jax.lax.custom_linear_solve(times, scaled_innovation, solution_of, symmetric=True)
    increment = sum(term.weight * term.covariance.on_grid(term.adjoint(z)[0]) for term in terms)
    residual = jnp.linalg.norm(jax.lax.stop_gradient(times(z) - scaled_innovation) / excess)
    return ImplicitMinimum(increment, scaled_innovation @ z / 2, residual / jnp.where(capped_norm > 0, capped_norm, 1))


@dataclass(frozen=True)
class ImplicitSolver:
    """An ImplicitSolver minimises a quadratic J from the background. JAX may trace any of B, H, R and d."""

    tolerance: float  # of the residual, relative to the innovations
    max_iterations: int

    def solve(self, problem: LinearProblem) -> ImplicitMinimum:
        """Return the increment at the minimum, and J there."""
        assert isinstance(problem.B, Covariance)
        assert problem.guess is None and problem.parameters is None and problem.huber is None
        points, from_points = problem.H.at_points(problem.space)
        every_report = np.arange(len(problem.d))
        return _minimum(
            HybridCovariance.holding(problem.B),
            points,
            from_points,
            innovation=problem.d,
            error=problem.R.sigma,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            correlation=problem.R.correlation(every_report) if problem.R.is_correlated else None,
        )
