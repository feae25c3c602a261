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
from hybridvar.variational.cost import CostFunction, DenseCost, evaluate

MEMORY = 5  # pairs of vectors; on a quadratic, more save few iterations and cost time in proportion


@dataclass(frozen=True)
class Minimum:
    control: Array
    terms: Array  # (iterations + 1, terms of J)
    converged: bool
    seconds: float  # without compilation

    @property
    def iterations(self) -> int:
        return len(self.terms) - 1


NO_MINIMUM = Minimum(np.zeros(0), np.zeros((1, 0)), True, 0.0)  # of a filter


@dataclass(frozen=True)
class _Point:
    control: Array
    terms: Array
    gradient: Array


class _Search:
    def __init__(self, cost: CostFunction | DenseCost, tolerance: float, start: Array) -> None:
        self.cost, self.tolerance = cost, tolerance
        self.latest = self.best = self._evaluate(start)
        self.history = [self.best.terms]

    def _evaluate(self, control: Array) -> _Point:
        return _Point(control, *evaluate(self.cost, control))

    @property
    def converged(self) -> bool:
        return bool(np.linalg.norm(self.best.gradient) <= self.tolerance * np.linalg.norm(self.best.control))

    def descend(self, iterations: int) -> None:
        """Run L-BFGS from the best point so far."""
        start = self.best

        def objective(step: Array) -> tuple[float, Array]:
            # J(start + step) − J(start) by the trapezoidal rule, which is exact for a quadratic. Unlike J itself
            # it keeps its digits near the minimum, so a line search that rounding has stalled can start again.
            self.latest = self._evaluate(start.control + step) if step.any() else start
            change = (start.gradient @ step + self.latest.gradient @ step) / 2
            plain = self.latest.terms.sum() - start.terms.sum()
            if self.cost.huber is not None and abs(plain - change) > 1e-12 * start.terms.sum():
                change = plain  # the step crossed a threshold of Huber's norm
            return change, self.latest.gradient

        def accept(intermediate_result: object) -> None:
            self.best = self.latest
            self.history.append(self.best.terms)
            if self.converged:
                raise StopIteration

        options = {"ftol": 0, "gtol": 0, "maxiter": iterations, "maxfun": 20 * iterations, "maxcor": MEMORY}
        origin = np.zeros_like(start.control)
        scipy.optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", callback=accept, options=options)


def minimise(
    cost: CostFunction | DenseCost, tolerance: float, max_iterations: int, start: Array | None = None
) -> Minimum:
    search = _Search(cost, tolerance, np.zeros(sum(cost.sizes)) if start is None else start)
    started, is_finite = time.perf_counter(), np.isfinite(search.best.gradient).all()
    with one_blas_thread():
        while is_finite and not search.converged and (done := len(search.history) - 1) < max_iterations:
            search.descend(max_iterations - done)
            if len(search.history) - 1 == done:
                break
    return Minimum(search.best.control, np.stack(search.history), search.converged, time.perf_counter() - started)
