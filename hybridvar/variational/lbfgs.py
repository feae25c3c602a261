"""SciPy's L-BFGS, stopped by a rule that bounds the error.

The Hessian is at least I, so the distance to the minimum is at most ‖gradient‖. Stopping at
‖gradient‖ ≤ tolerance · ‖control‖ therefore bounds the relative error of the control vector. A rule relative to the
first gradient would not: one very precise observation makes that gradient huge.
"""

import time
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.progress import Activity, working_on
from hybridvar.variational.cost import CostFunction, MatrixCost, evaluate

MEMORY = 5  # pairs of vectors; on a quadratic, more save few iterations and cost time in proportion
_EVALUATIONS = 20  # of J for each iteration, at most
_ROUNDING = 1e-12  # the share of J by which two ways to its change may differ on a quadratic
_ROUNDING_IN_SINGLE = 1e-5


@dataclass(frozen=True)
class Minimum:
    """A Minimum holds where a minimisation ended, and the terms of J on the way."""

    control: Array
    terms: Array  # (iterations + 1, terms of J)
    converged: bool
    seconds: float  # without compilation

    @property
    def iterations(self) -> int:
        """Return the number of steps that were taken."""
        return len(self.terms) - 1


NO_MINIMUM = Minimum(control=np.zeros(0), terms=np.zeros((1, 0)), converged=True, seconds=0.0)  # of a filter


@dataclass(frozen=True)
class _Point:
    """A _Point holds a control vector, with the terms of J and the gradient there."""

    control: Array
    terms: Array
    gradient: Array


class _Search:
    """A _Search keeps the best point and the history of J over one or more runs of L-BFGS."""

    def __init__(self, cost: CostFunction | MatrixCost, tolerance: float, start: Array) -> None:
        self.cost = cost
        self.tolerance = tolerance
        self.rounding = _ROUNDING_IN_SINGLE if cost.innovation.dtype == np.float32 else _ROUNDING
        self.best = self._evaluate(start)
        self.latest = self.best  # which the line search may yet reject
        self.history = [self.best.terms]

    def _evaluate(self, control: Array) -> _Point:
        """Evaluate J and its gradient at a control vector."""
        return _Point(control, *evaluate(self.cost, control))

    @property
    def iterations(self) -> int:
        """Return the number of steps that have been accepted."""
        return len(self.history) - 1

    @property
    def converged(self) -> bool:
        """Return whether the best point meets the stopping rule."""
        return bool(np.linalg.norm(self.best.gradient) <= self.tolerance * np.linalg.norm(self.best.control))

    def descend(self, iterations: int, activity: Activity) -> None:
        """Run L-BFGS from the best point so far, for at most this many iterations."""
        start = self.best

        def objective(step: Array) -> tuple[float, Array]:
            # J(start + step) − J(start) by the trapezoidal rule, which is exact for a quadratic. Unlike J itself
            # it keeps its digits near the minimum, so a line search that rounding has stalled can start again.
            self.latest = self._evaluate(start.control + step) if step.any() else start
            change = (start.gradient @ step + self.latest.gradient @ step) / 2
            difference = self.latest.terms.sum() - start.terms.sum()
            if self.cost.huber is not None and abs(difference - change) > self.rounding * start.terms.sum():
                change = difference  # the step crossed a threshold of Huber's norm
            return change, self.latest.gradient

        def accept(intermediate_result: object) -> None:  # SciPy looks at the argument's name
            self.best = self.latest
            self.history.append(self.best.terms)
            activity.done += 1
            if self.converged:
                raise StopIteration

        options = {"ftol": 0, "gtol": 0, "maxiter": iterations, "maxfun": _EVALUATIONS * iterations, "maxcor": MEMORY}
        origin = np.zeros_like(start.control)
        scipy.optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", callback=accept, options=options)


def minimise(
    cost: CostFunction | MatrixCost, tolerance: float, max_iterations: int, start: Array | None = None
) -> Minimum:
    """Minimise J by L-BFGS, from `start` or else from zero. A run that stalls is restarted while that gains a step."""
    search = _Search(cost, tolerance, np.zeros(sum(cost.sizes)) if start is None else start)
    started = time.perf_counter()
    is_finite = np.isfinite(search.best.gradient).all()
    with one_blas_thread(), working_on("iterations") as activity:
        while is_finite and not search.converged and search.iterations < max_iterations:
            iterations_before = search.iterations
            search.descend(max_iterations - iterations_before, activity)
            if search.iterations == iterations_before:
                break
    return Minimum(search.best.control, np.stack(search.history), search.converged, time.perf_counter() - started)
