"""Conjugate gradients among the observations:  (G Gᵀ + I) z = R^−½ d  and  χ = Gᵀ z,  with G = R^−½ H U.

With the inner product of G Gᵀ, each step is the one that conjugate gradients take in control space, so J falls in every
step (Gratton and Tshimanga 2009). The vectors that are kept have one value for each report.
"""

import time
from functools import partial

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor, one_blas_thread
from hybridvar.variational.conjugate import Iterate
from hybridvar.variational.cost import CostFunction, applied, evaluate
from hybridvar.variational.inverse import adjoint
from hybridvar.variational.lbfgs import Minimum


@jax.jit
def _spread(cost: CostFunction, weights: Tensor) -> Tensor:
    """Return G Gᵀ `weights`: the increment that these weights of the reports make, at the reports."""
    return cost.observe(adjoint(cost, weights))


def dual_conjugate_gradients(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Minimise J among the observations, until ‖gradient‖ ≤ tolerance · ‖control‖.

    The iterations begin at the background, unless `start` already meets that rule. They know only the sum of the
    background's terms of J, which the history shares out as it is at the minimum.
    """
    first_terms, gradient = evaluate(cost, start)
    if np.linalg.norm(gradient) <= tolerance * np.linalg.norm(start):
        return Minimum(start, first_terms[None], converged=True, seconds=0.0)

    spread = partial(applied, _spread, cost)
    innovation = np.asarray(cost.innovation, float)
    iterate = Iterate.first(np.zeros(len(innovation)), residual=innovation, metric=spread)
    control_square = 0.0  # χᵀχ = zᵀ G Gᵀ z
    history: list[tuple[float, float]] = []
    started = time.perf_counter()
    with one_blas_thread():
        while iterate.square > tolerance**2 * control_square and iterate.iterations < max_iterations:
            iterate = iterate.step(curvature=iterate.image + iterate.direction, metric=spread)
            misfit = iterate.solution + iterate.residual  # R^−½ d − G Gᵀ z
            control_square = iterate.solution @ (innovation - misfit)
            history.append((control_square / 2, misfit @ misfit / 2))
    seconds = time.perf_counter() - started

    control = applied(adjoint, cost, iterate.solution)
    last_terms, _ = evaluate(cost, control)
    shares = last_terms[:-1] / max(last_terms[:-1].sum(), np.finfo(float).tiny)
    between = [np.append(background * shares, observations) for background, observations in history[:-1]]
    converged = bool(iterate.square <= tolerance**2 * control_square)
    return Minimum(control, np.stack([first_terms, *between, last_terms]), converged, seconds)
