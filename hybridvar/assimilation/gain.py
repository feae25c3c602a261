"""Apply the gain K of a variational analysis, which takes innovations to increments, and apply its adjoint."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, pad_rows, random_stream
from hybridvar.assimilation.incremental import Guess, Problem
from hybridvar.errors import warn
from hybridvar.observations.errors import ObservationError
from hybridvar.variational import CostFunction
from hybridvar.variational.cost import in_single_precision, observed, weakening
from hybridvar.variational.inverse import minima, sensitivity
from hybridvar.variational.problem import LinearProblem
from hybridvar.variational.propagated import Propagated

_HELD = 10_000_000  # values of controls and states at a time
_MOST_TRACE = 3e5  # of the Hessian, up to which single precision is enough for a loose tolerance


@partial(jax.jit, static_argnames=("first", "last"))
def _increments(root: Any, controls: Tensor, first: int, last: int) -> Tensor:
    """Return some fields of the increment of each control vector."""
    return jax.lax.map(lambda control: root.on_grid(control[: sum(root.sizes)])[first:last], controls)


@jax.jit
def pulled_back(root: Any, gradient: Tensor) -> Tensor:
    """Apply Uᵀ, which takes a gradient in the state to the gradient in the control vector."""
    pullback = jax.vjp(root.on_grid, jnp.zeros(sum(root.sizes)))[1]
    return pullback(gradient)[0]


class Gain:
    """A Gain is K, linearised about the analysis. Under Huber's norm each report has the error that it had there."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self.problem = problem
        self.count = len(problem.observations)
        if problem.is_linear and not problem.huber:
            self.guess = problem.background
        else:
            self.guess = replace(guess, states=guess.states.copy())  # the analysis is about to be clipped in place

    @cached_property
    def linear(self) -> LinearProblem:
        """Return the quadratic problem whose minimum is the analysis."""
        problem = self.problem
        linear = problem.linearised(problem.background if problem.is_linear else self.guess)
        if not problem.huber:
            return linear
        return linear.with_errors(weakening(problem.error.whiten(problem.residual(self.guess)), problem.huber))

    @cached_property
    def _rough_cost(self) -> CostFunction:
        """Return J in single precision, if the Hessian's trace shows that this is enough for a loose tolerance."""
        cost = self.linear.cost
        probe = random_stream(0, "trace").standard_normal(self.linear.size)
        if isinstance(self.linear.B, Propagated) or np.sum(np.square(observed(cost, probe))) > _MOST_TRACE:
            return cost
        return in_single_precision(cost)

    def _warn_unless(self, converged: Tensor) -> None:
        """Warn if any of some solves did not converge."""
        if not np.all(converged):
            warn("A further solve with the analysis's Hessian did not converge. Raise solver.max_iterations.")

    def batches(self, count: int) -> Iterator[slice]:
        """Split a number of solves into batches that fit in memory. Those of one size compile only once."""
        most = int(np.clip(_HELD // (self.linear.size + self.problem.window.background.size), 1, count))
        size = next((size for size in range(most, most // 2, -1) if count % size == 0), most)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def increments(self, controls: Array) -> Array:
        """Return the increment of each control vector, at the time of the analysis."""
        now = self.problem.window.fields()
        return np.asarray(_increments(self.linear.B, controls, now.start, now.stop))

    def minima(self, innovations: Array, starts: Array | None = None, tolerance: float = 0.0) -> tuple[Array, Array]:
        """Analyse each row of R^−½ d. Return the control vectors, and R^−½ H of their increments.

        `starts` are the control vectors of any perturbed backgrounds. A `tolerance` replaces the method's.
        """
        method = self.problem.method
        exact_cost = self.linear.cost
        padded = pad_rows(innovations.T, len(exact_cost.weight)).T
        is_relative = starts is not None
        starts = np.zeros((len(padded), 1)) if starts is None else starts
        for cost in dict.fromkeys([self._rough_cost if tolerance else exact_cost, exact_cost]):
            with jax.enable_x64(cost is exact_cost):
                controls, at_reports, converged = minima(
                    cost, padded, starts, tolerance or method.tolerance, method.max_iterations, is_relative
                )
            if np.all(converged):
                break
        self._warn_unless(converged)
        return np.asarray(controls, float), np.asarray(at_reports)[:, : self.count]

    def _controls_in_batches(self, innovations: Array) -> Iterator[Array]:
        """Yield the control vectors of K d, for a few rows d at a time."""
        whitened = self.linear.R.whiten(innovations.T).T
        return (self.minima(whitened[batch])[0] for batch in self.batches(len(innovations)))

    def controls(self, innovations: Array) -> Array:
        """Return the control vector of K d for each row d."""
        return np.concatenate(list(self._controls_in_batches(innovations)))

    def __call__(self, innovations: Array) -> Array:
        """Return K d for each row d."""
        return np.concatenate([self.increments(controls) for controls in self._controls_in_batches(innovations)])

    @property
    def error(self) -> ObservationError:
        """Return R, as the analysis took it."""
        return self.linear.R

    def in_window(self, innovations: Array) -> Array:
        """Return K d at all the times of the window, for each row d."""
        fields = len(self.problem.window.background)
        return np.asarray(_increments(self.linear.B, self.controls(innovations), 0, fields))

    def shares(self, by_control: Array) -> Array:
        """Return each report's share d_i (Kᵀg)_i of a change, from the measure's gradient in the control vector."""
        linear = self.linear
        method = self.problem.method
        by_whitened, converged = sensitivity(
            linear.cost, pad_rows(by_control, linear.size), method.tolerance, method.max_iterations
        )
        self._warn_unless(converged)
        innovation = linear.R.colour(np.asarray(linear.cost.innovation)[: self.count])
        return innovation * linear.R.whiten_adjoint(np.asarray(by_whitened)[: self.count])
