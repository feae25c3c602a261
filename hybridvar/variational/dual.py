"""Conjugate gradients among the observations:  (G Gᵀ + I) z = R^−½ d  and  χ = Gᵀ z,  with G = R^−½ H U.

With the inner product of G Gᵀ, each step is the one that conjugate gradients take in control space, so J falls in every
step (Gratton and Tshimanga 2009). The vectors that are kept have one value for each report.
"""

import time

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor, one_blas_thread
from hybridvar.variational.cost import CostFunction, evaluate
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
    precision = cost.weight.dtype

    def applied(function: jax.stages.Wrapped, weights: Array) -> Array:
        with jax.enable_x64(precision == np.float64):
            return np.asarray(function(cost, weights.astype(precision)), float)

    innovation = np.asarray(cost.innovation, float)
    weights = np.zeros(len(innovation))  # z
    increment = np.zeros(len(innovation))  # G Gᵀ z
    residual = innovation
    direction = residual
    spread_direction = applied(_spread, direction)
    square = residual @ spread_direction  # of the gradient of J
    history: list[tuple[float, float]] = []
    started = time.perf_counter()
    with one_blas_thread():
        while square > tolerance**2 * (weights @ increment) and len(history) < max_iterations:
            curvature = spread_direction + direction
            step = square / (curvature @ spread_direction)
            weights = weights + step * direction
            increment = increment + step * spread_direction
            residual = residual - step * curvature
            spread_residual = applied(_spread, residual)
            memory = residual @ spread_residual / square
            square = residual @ spread_residual
            direction = residual + memory * direction
            spread_direction = spread_residual + memory * spread_direction
            history.append((weights @ increment / 2, np.sum((increment - innovation) ** 2) / 2))
    seconds = time.perf_counter() - started

    control = applied(adjoint, weights)
    last_terms, _ = evaluate(cost, control)
    shares = last_terms[:-1] / max(last_terms[:-1].sum(), np.finfo(float).tiny)
    between = [np.append(background * shares, observations) for background, observations in history[:-1]]
    converged = bool(square <= tolerance**2 * (weights @ increment))
    return Minimum(control, np.stack([first_terms, *between, last_terms]), converged, seconds)
