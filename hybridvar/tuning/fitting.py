"""Find the minimum of an objective within bounds, and how well the data determine it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from hybridvar.arrays import Array, quickly_compiled
from hybridvar.matrices import whitening
from hybridvar.progress import working_on
from hybridvar.tuning.batches import Batch
from hybridvar.tuning.objectives import Objective, summed_moments, values_and_gradients

_NOT_FINITE = 1e10  # what a minimiser is told where the objective has no value
_GROUPS = 20  # of neighbouring blocks, whose gradients are taken as independent
_SINGULAR = 1e-9  # a curvature that counts as none
_LEAST_SHARE = 1e-3  # the share of a flat direction from which a parameter counts as confounded
_DAMPING = 4  # added to the Hessian's diagonal, to shorten steps in directions that the data say little about
_TOLERANCE = 1e-5  # of the objective, for one block
_MOST_ITERATIONS = 100
_ON_BOUND = 1e-7  # the distance within which a parameter is put on its bound
_LEAP = 0.2  # a change of x from one run to the next that is large
_REPEAT = 0.02  # and one that is as good as none


@dataclass(frozen=True)
class FitProblem:
    """A FitProblem is an objective, summed over batches of blocks of innovations, with any Gaussian prior on x."""

    objective: Objective
    batches: Sequence[Batch]
    prior: tuple[Array, Array] | None = None  # its mean, and its inverse covariance

    @property
    def count(self) -> int:
        """Return the number of observations, without the padding."""
        return sum(int(np.count_nonzero(batch.blocks.variance)) for batch in self.batches)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of blocks, and the rows of each with its padding."""
        return sum(len(batch.blocks.variance) for batch in self.batches), self.batches[0].blocks.variance.shape[1]

    def by_block(self, x: Array) -> tuple[Array, Array]:
        """Return each block's value (blocks,) and gradient (blocks, n) at x, with an equal share of the prior."""
        compiled = quickly_compiled(values_and_gradients, static_argnums=0)
        by_batch = [compiled(self.objective, *batch, x) for batch in self.batches]
        values, gradients = (np.concatenate(parts) for parts in zip(*by_batch, strict=True))
        if self.prior is None:
            return values, gradients
        mean, precision = self.prior
        offset = x - mean
        prior_gradient = precision @ offset / len(values)
        return values + offset @ prior_gradient / 2, gradients + prior_gradient

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Return the expected Hessian at x and the covariance of the gradient, each with the prior's precision."""
        compiled = quickly_compiled(summed_moments, static_argnums=0)
        hessian, scatter = np.sum([compiled(self.objective, *batch, x) for batch in self.batches], axis=0)
        precision = 0 if self.prior is None else self.prior[1]
        return hessian + precision, scatter + precision


@dataclass(frozen=True)
class Fit:
    """A Fit is a point x with the objective there."""

    x: Array
    value: float
    gradients: Array  # of each block
    converged: bool


def informed(hessian: Array) -> Array:
    """Return whether each parameter changes the objective at all."""
    return np.diag(hessian) > _SINGULAR


def confounded(hessian: Array) -> Array:
    """Return whether each parameter can change together with others and leave the objective as it is.

    A parameter on which the objective does not depend at all does not count.
    """
    is_informed = informed(hessian)
    scale = np.sqrt(np.diag(hessian)[is_informed])
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(is_informed, is_informed)] / np.outer(scale, scale))
    flat_directions = directions[:, curvatures < _SINGULAR]
    is_confounded = np.zeros(len(hessian), bool)
    is_confounded[is_informed] = np.any(np.abs(flat_directions) > _LEAST_SHARE, axis=1)
    return is_confounded


def fit(
    problem: FitProblem,
    start: Array,
    hessian: Array,
    lower: Array,
    upper: Array,
    tolerance: float | None = None,
    most_iterations: int = _MOST_ITERATIONS,
) -> Fit:
    """Minimise the objective between bounds by quasi-Newton steps, the first of which uses the expected `hessian`.

    The method is SLSQP, in the coordinates z in which that Hessian is the identity: x = start + basis z. An entry whose
    bounds are equal stays as it is. The steps end when the objective falls by less than the `tolerance`.
    """
    free = lower < upper
    if not free.any():
        values, gradients = problem.by_block(start)
        return Fit(start, values.sum(), gradients, converged=True)
    basis = np.zeros((len(start), free.sum()))
    basis[free] = whitening(hessian[np.ix_(free, free)] + _DAMPING * np.eye(free.sum())).T
    visited: list[Fit] = []

    def objective(z: Array) -> tuple[float, Array]:
        x = np.clip(start + basis @ z, lower, upper)
        values, gradients = problem.by_block(x)
        trials.done += 1
        if not np.isfinite(values.sum() + gradients.sum()):
            return _NOT_FINITE, np.zeros(len(z))
        visited.append(Fit(x, values.sum(), gradients, converged=True))
        return visited[-1].value - visited[0].value, gradients.sum(axis=0) @ basis

    within_bounds = {
        "type": "ineq",
        "fun": lambda z: np.concatenate([(start + basis @ z - lower)[free], (upper - start - basis @ z)[free]]),
        "jac": lambda z: np.vstack([basis[free], -basis[free]]),
    }
    block_count, _ = problem.shape
    options = {"ftol": tolerance or _TOLERANCE * np.sqrt(block_count), "maxiter": most_iterations}
    with working_on("trials of the fit") as trials:
        result = scipy.optimize.minimize(
            objective, np.zeros(free.sum()), jac=True, method="SLSQP", constraints=within_bounds, options=options
        )
    if not visited:
        raise np.linalg.LinAlgError("the covariance of the innovations is not positive definite")
    best = min(visited, key=lambda point: point.value)
    x = np.where(upper - best.x < _ON_BOUND, upper, best.x)
    x = np.where(best.x - lower < _ON_BOUND, lower, x)
    return Fit(x, best.value, best.gradients, converged=bool(result.success))


def standard_errors(hessian: Array, scatter: Array, gradients: Array) -> Array:
    """Return the standard errors of a minimum, from H⁻¹ J H⁻¹. That of a parameter which changes nothing is infinite.

    J, the covariance of the gradient, is the `scatter` that the model predicts or, with enough blocks, what their
    `gradients` show, if that is more. The latter allows for innovations that are not Gaussian, or are correlated from
    one block or cycle to the next.
    """
    is_informed = informed(hessian)
    among_informed = np.ix_(is_informed, is_informed)
    curvature = hessian[among_informed]
    inverse = np.linalg.inv(curvature + _SINGULAR * np.diag(np.diag(curvature)))
    variance = np.diag(inverse @ scatter[among_informed] @ inverse)
    if len(gradients) >= _GROUPS:
        anomalies = gradients[:, is_informed] - gradients[:, is_informed].mean(axis=0)
        steps = np.stack([group.sum(axis=0) for group in np.array_split(anomalies, _GROUPS)]) @ inverse
        variance = np.maximum(variance, _GROUPS * steps.var(axis=0, ddof=1))
    errors = np.full(len(hessian), np.inf)
    errors[is_informed] = np.sqrt(np.abs(variance))
    return errors


def next_trial(tried: list[Array], fitted: Array) -> Array:
    """Return the x to run next: the fit, or half way to it if it leaps back to values that were run before.

    Such leaps would go on for ever. They happen when a good run asks for so little static weight that the next loses
    the truth.
    """
    leaps = np.abs(fitted - tried[-1]).max() > _LEAP
    was_run = np.abs(fitted - tried).max(axis=1).min() < _REPEAT
    return (fitted + tried[-1]) / 2 if leaps and was_run else fitted
