"""The minimum of an objective within bounds, and how well the data determine it."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from hybridvar.arrays import Array, whitening
from hybridvar.tuning.innovations import Block, Innovations
from hybridvar.tuning.objectives import Objective, moments, values_and_gradients

_GROUPS = 20  # of neighbouring blocks, whose gradients are taken as independent
_SINGULAR = 1e-9


@dataclass(frozen=True)
class Problem:
    objective: Objective
    innovations: Innovations
    blocks: Block
    prior: tuple[Array, Array] | None = None  # its mean, and its inverse covariance

    @property
    def count(self) -> int:
        """Of observations."""
        return int(np.count_nonzero(self.blocks.variance))

    def by_block(self, x: Array) -> tuple[Array, Array]:
        values, gradients = values_and_gradients(self.objective, self.innovations, self.blocks, x)
        if self.prior is None:
            return np.asarray(values), np.asarray(gradients)
        pull = self.prior[1] @ (offset := x - self.prior[0]) / len(values)  # each block has an equal share
        return np.asarray(values) + offset @ pull / 2, np.asarray(gradients) + pull

    def moments(self, x: Array) -> tuple[Array, Array]:
        hessian, scatter = moments(self.objective, self.innovations, self.blocks, x)
        precision = 0 if self.prior is None else self.prior[1]
        return np.asarray(hessian) + precision, np.asarray(scatter) + precision


@dataclass(frozen=True)
class Fit:
    x: Array
    value: float
    gradients: Array  # of each block
    converged: bool


def informed(hessian: Array) -> Array:
    """Which parameters change the objective at all."""
    return np.diag(hessian) > _SINGULAR


def confounded(hessian: Array) -> Array:
    """Which parameters can change together and leave the objective as it is."""
    known, tied = informed(hessian), np.zeros(len(hessian), bool)
    scale = np.sqrt(np.diag(hessian)[known])
    values, vectors = np.linalg.eigh(hessian[np.ix_(known, known)] / np.outer(scale, scale))
    tied[known] = np.any(np.abs(vectors[:, values < _SINGULAR]) > 1e-3, axis=1)
    return tied


def fit(problem: Problem, start: Array, hessian: Array, lower: Array, upper: Array) -> Fit:
    """Quasi-Newton steps, the first with the expected Hessian: SLSQP, in the coordinates in which that is I."""
    basis = whitening(hessian + 4 * np.eye(len(start))).T  # the 4 shortens blind steps
    seen: list[Fit] = []

    def objective(z: Array) -> tuple[float, Array]:
        values, gradients = problem.by_block(x := np.clip(start + basis @ z, lower, upper))
        if not np.isfinite(values.sum() + gradients.sum()):
            return 1e10, np.zeros(len(z))
        seen.append(Fit(x, values.sum(), gradients, True))
        return seen[-1].value - seen[0].value, gradients.sum(axis=0) @ basis

    inside = {
        "type": "ineq",
        "fun": lambda z: np.concatenate([start + basis @ z - lower, upper - start - basis @ z]),
        "jac": lambda z: np.vstack([basis, -basis]),
    }
    options = {"ftol": 1e-5 * np.sqrt(len(problem.blocks.variance)), "maxiter": 100}
    result = scipy.optimize.minimize(
        objective, 0 * start, jac=True, method="SLSQP", constraints=inside, options=options
    )
    if not seen:
        raise np.linalg.LinAlgError("the covariance of the innovations is not positive definite")
    best = min(seen, key=lambda each: each.value)
    x = np.where(best.x - lower < 1e-7, lower, np.where(upper - best.x < 1e-7, upper, best.x))
    return Fit(x, best.value, best.gradients, bool(result.success))


def standard_errors(hessian: Array, scatter: Array, gradients: Array) -> Array:
    """From H⁻¹ J H⁻¹, with J the covariance of the gradient; infinite for a parameter that changes nothing.

    J is what the model predicts or, with enough blocks, what their gradients show, if that is more. The latter
    allows for innovations that are not Gaussian, or are correlated from one block or cycle to the next.
    """
    known, errors = informed(hessian), np.full(len(hessian), np.inf)
    own = hessian[np.ix_(known, known)]
    inverse = np.linalg.inv(own + _SINGULAR * np.diag(np.diag(own)))
    variance = np.diag(inverse @ scatter[np.ix_(known, known)] @ inverse)
    if len(gradients) >= _GROUPS:
        groups = np.array_split(gradients[:, known] - gradients[:, known].mean(axis=0), _GROUPS)
        steps = np.stack([group.sum(axis=0) for group in groups]) @ inverse
        variance = np.maximum(variance, _GROUPS * steps.var(axis=0, ddof=1))
    errors[known] = np.sqrt(np.abs(variance))
    return errors


def next_trial(tried: list[Array], fitted: Array) -> Array:
    """The fit, unless it leaps back to values that were run before, and would for ever: then half way there.

    That happens when a good run asks for so little static weight that the next loses the truth.
    """
    leaps = np.abs(fitted - tried[-1]).max() > 0.2
    return (fitted + tried[-1]) / 2 if leaps and np.abs(fitted - tried).max(axis=1).min() < 0.02 else fitted
