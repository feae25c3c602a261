"""K, the linear map from the innovations to the increment of an analysis that has been made, and its adjoint."""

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
from hybridvar.variational import CostFunction
from hybridvar.variational.cost import in_single_precision, observed, weakening
from hybridvar.variational.inverse import minima, sensitivity
from hybridvar.variational.propagated import Propagated

_HELD = 10_000_000  # values of controls and states at a time
_MOST_TRACE = 3e5


@partial(jax.jit, static_argnames=("first", "last"))
def _states(root: Any, controls: Tensor, first: int, last: int) -> Tensor:
    return jax.lax.map(lambda control: root.on_grid(control[: sum(root.sizes)])[first:last], controls)


@jax.jit
def pulled_back(root: Any, gradient: Tensor) -> Tensor:
    """Uᵀ."""
    return jax.vjp(root.on_grid, jnp.zeros(sum(root.sizes)))[1](gradient)[0]


class Gain:
    """Linearised about the analysis. Under Huber's norm each report has the error that it was given there."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self.problem, self._guess, self.count = problem, guess, len(problem.observations)
        self.root = problem.root_at(guess)

    @cached_property
    def weakening(self) -> Array:
        """The factor on each error."""
        problem = self.problem
        if not problem.huber:
            return np.ones(self.count)
        return weakening(problem.departures(self._guess) / problem.observations.error, problem.huber)

    @property
    def error(self) -> Array:
        return self.problem.observations.error * self.weakening

    @cached_property
    def cost(self) -> CostFunction:
        problem = self.problem
        cost = problem.linearised(problem.background if problem.is_linear else self._guess, single=False)
        if not problem.huber:
            return cost
        scale = pad_rows(1 / self.weakening, len(cost.weight))
        return replace(cost, weight=cost.weight * scale[:, None], innovation=cost.innovation * scale, huber=None)

    @cached_property
    def _rough(self) -> CostFunction:
        """In single precision, if the Hessian's trace shows that this is enough for a loose tolerance."""
        probe = random_stream(0, "trace").standard_normal(self.size)
        if isinstance(self.root, Propagated) or np.sum(np.square(observed(self.cost, probe))) > _MOST_TRACE:
            return self.cost
        return in_single_precision(self.cost)

    @property
    def size(self) -> int:
        return sum(self.cost.sizes)

    def _checked(self, converged: Tensor) -> None:
        if not np.all(converged):
            warn("A further solve with the analysis's Hessian did not converge. Raise solver.max_iterations.")

    def batches(self, count: int) -> Iterator[slice]:
        """Of one size if they can be, so that they compile once."""
        most = int(np.clip(_HELD // (self.size + self.problem.window.background.size), 1, count))
        size = next((own for own in range(most, most // 2, -1) if not count % own), most)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def states(self, controls: Array) -> Array:
        """The increments at the time of the analysis."""
        now = self.problem.window.fields()
        return np.asarray(_states(self.root, controls, now.start, now.stop))

    def analysed(self, innovations: Array, starts: Array | None = None, tolerance: float = 0.0) -> tuple[Array, Array]:
        """From rows of R^−½ d, and any background controls: the increments, and R^−½ H of them."""
        method, padded = self.problem.method, pad_rows(innovations.T, len(self.cost.weight)).T
        given = np.zeros((len(padded), 1)) if starts is None else starts, tolerance or method.tolerance
        for cost in dict.fromkeys([self._rough if tolerance else self.cost, self.cost]):
            with jax.enable_x64(cost is self.cost):
                controls, there, converged = minima(cost, padded, *given, method.max_iterations, starts is not None)
            if np.all(converged):
                break
        self._checked(converged)
        return self.states(np.asarray(controls, float)), np.asarray(there)[:, : self.count]

    def __call__(self, innovations: Array) -> Array:
        """K d for each row d."""
        return np.concatenate(
            [self.analysed(innovations[own] / self.error)[0] for own in self.batches(len(innovations))]
        )

    def shares(self, gradient: Array, by_bias: Array | None = None) -> Array:
        """d_i (Kᵀg)_i, which sum to g·δx. `gradient` is stacked like the window, and `by_bias` is its part in η."""
        by_control = np.append(pulled_back(self.root, gradient), [] if by_bias is None else by_bias)
        right, method = pad_rows(by_control, self.size), self.problem.method
        weights, converged = sensitivity(self.cost, right, method.tolerance, method.max_iterations)
        self._checked(converged)
        return (np.asarray(weights) * np.asarray(self.cost.innovation))[: self.count]
