"""Conjugate gradients among the observations:  (G Gᵀ + I) z = R^−½ d  and  χ = Gᵀ z,  with G = R^−½ H U.

With the inner product of G Gᵀ, each step is the one that conjugate gradients take in control space, so J falls in every
step (Gratton and Tshimanga 2009). Dense and precise reports need hundreds of such steps. An approximate inverse of
G Gᵀ + I then preconditions them. The vectors that are kept have one value for each report.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.progress import working_on
from hybridvar.variational.conjugate import Iterate, LinearMap
from hybridvar.variational.cost import CostFunction, applied, observed, terms_of
from hybridvar.variational.inverse import adjoint
from hybridvar.variational.lbfgs import Minimum

_STIFF = 100  # an eigenvalue of G Gᵀ, from which plain steps would number about 40 or more

# It builds a symmetric and positive map that is near the inverse of G Gᵀ + I. That takes time, so it may not be called.
Preconditioner = Callable[[], LinearMap]


@dataclass(frozen=True, kw_only=True)
class _Guess:
    """A _Guess holds the weights z of the reports after a step."""

    weights: Array
    increment: Array  # G Gᵀ z: what they add at the reports, over the errors
    gradient_square: float  # of J, in control space

    @property
    def control_square(self) -> float:
        """Return χᵀχ."""
        return float(self.weights @ self.increment)

    def is_met(self, tolerance: float) -> bool:
        """Return whether ‖gradient‖ ≤ tolerance · ‖control‖."""
        return bool(self.gradient_square <= tolerance**2 * self.control_square)


def _spread(cost: CostFunction, weights: Array) -> Array:
    """Return G Gᵀ `weights`: the increment that these weights of the reports make, at the reports."""
    return applied(observed, cost, applied(adjoint, cost, weights))


def _terms_and_gradient(cost: CostFunction, control: Array) -> tuple[Array, Array]:
    """Return the terms of J and its gradient, by the G and Gᵀ that the steps use, so that nothing more is compiled."""
    misfit = applied(observed, cost, control) - np.asarray(cost.innovation, float)
    terms = terms_of(control, cost.sizes, (control @ control + misfit @ misfit) / 2)
    return terms, control + applied(adjoint, cost, misfit)


def _plain_steps(cost: CostFunction, innovation: Array, iterate: Iterate) -> Iterator[_Guess]:
    """Yield the guess after each step of conjugate gradients with the inner product of G Gᵀ."""
    spread = partial(_spread, cost)
    while True:
        iterate = iterate.step(curvature=iterate.image + iterate.direction, metric=spread)
        increment = innovation - iterate.solution - iterate.residual
        yield _Guess(weights=iterate.solution, increment=increment, gradient_square=iterate.square)


def _preconditioned_steps(cost: CostFunction, innovation: Array, inverse: LinearMap) -> Iterator[_Guess]:
    """Yield the guess after each step of conjugate gradients that an approximate `inverse` preconditions.

    Their own iterates may raise J. So the guess moves to the lowest J on the line from the last guess to each of them.
    """
    weights = np.zeros(len(innovation))
    increment = np.zeros(len(innovation))
    iterate = Iterate.first(weights, residual=innovation, metric=inverse)
    while iterate.square > 0:
        direction = np.asarray(iterate.image)  # of the weights
        iterate = iterate.step(curvature=direction + _spread(cost, direction), metric=inverse)
        aimed_weights = inverse(iterate.solution)
        change = aimed_weights - weights
        change_of_increment = innovation - iterate.residual - aimed_weights - increment
        slope = change_of_increment @ (innovation - increment - weights)
        curvature = change_of_increment @ (change_of_increment + change)
        share = slope / curvature if curvature > 0 else 1.0
        weights = weights + share * change
        increment = increment + share * change_of_increment
        gradient = applied(adjoint, cost, weights + increment - innovation)
        yield _Guess(weights=weights, increment=increment, gradient_square=gradient @ gradient)


def dual_conjugate_gradients(
    cost: CostFunction,
    tolerance: float,
    max_iterations: int,
    start: Array,
    preconditioner: Preconditioner | None = None,
) -> Minimum:
    """Minimise J among the observations, until ‖gradient‖ ≤ tolerance · ‖control‖.

    The iterations begin at the background, unless `start` already meets that rule. They know only the sum of the
    background's terms of J, which the history shares out as it is at the minimum.
    """
    first_terms, gradient = _terms_and_gradient(cost, start)
    if np.linalg.norm(gradient) <= tolerance * np.linalg.norm(start):
        return Minimum(start, first_terms[None], converged=True, seconds=0.0)

    innovation = np.asarray(cost.innovation, float)
    zeros = np.zeros(len(innovation))
    first = Iterate.first(zeros, residual=innovation, metric=partial(_spread, cost))
    guess = _Guess(weights=zeros, increment=zeros, gradient_square=first.square)
    history: list[tuple[float, float]] = []
    started = time.perf_counter()
    with one_blas_thread(), working_on("iterations") as activity:
        if preconditioner and np.sum(np.asarray(first.image) ** 2) > _STIFF * first.square:
            steps = _preconditioned_steps(cost, innovation, preconditioner())
        else:
            steps = _plain_steps(cost, innovation, first)
        for guess in steps if first.square > 0 else ():
            activity.done += 1
            misfit = innovation - guess.increment
            history.append((guess.control_square / 2, misfit @ misfit / 2))
            if guess.is_met(tolerance) or len(history) == max_iterations or np.isnan(guess.gradient_square):
                break
    seconds = time.perf_counter() - started

    control = applied(adjoint, cost, guess.weights)
    last_terms, _ = _terms_and_gradient(cost, control)
    shares = last_terms[:-1] / max(last_terms[:-1].sum(), np.finfo(float).tiny)
    between = [np.append(background * shares, observations) for background, observations in history[:-1]]
    return Minimum(control, np.stack([first_terms, *between, last_terms]), guess.is_met(tolerance), seconds)
