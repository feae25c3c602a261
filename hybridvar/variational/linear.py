"""Solvers for a quadratic J, whose minimum v solves (I + GᵀG) v = Gᵀd̃, with G = R^−½ H U and d̃ = R^−½ d."""

import time
from dataclasses import replace

import jax
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.limits import require_few_observations
from hybridvar.variational.cost import CostFunction, evaluate, observed_covariance, terms_of
from hybridvar.variational.inverse import Iterate
from hybridvar.variational.lbfgs import Minimum


def conjugate_gradients(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Minimise J by conjugate gradients, with the stopping rule of L-BFGS, which SciPy's cannot be given."""
    first_terms, gradient = evaluate(cost, start)
    started = time.perf_counter()
    history = [first_terms]
    iterate = Iterate(control=start, residual=-gradient, direction=-gradient, square=gradient @ gradient)
    # Without innovations, the gradient of J at any vector is the Hessian times that vector.
    no_innovation = jax.device_put(np.zeros(cost.innovation.shape, cost.innovation.dtype))
    homogeneous = replace(cost, innovation=no_innovation)
    with one_blas_thread():
        while not iterate.is_met(tolerance) and iterate.iterations < max_iterations and np.isfinite(history[-1]).all():
            _, curvature = evaluate(homogeneous, iterate.direction)
            iterate = iterate.step(curvature)
            history.append(terms_of(iterate.control, cost.sizes, first_terms.sum() - iterate.cost_decrease))
    return Minimum(iterate.control, np.stack(history), bool(iterate.is_met(tolerance)), time.perf_counter() - started)


def direct(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Minimise J by optimal interpolation, v = Gᵀ (G Gᵀ + I)⁻¹ d̃, with one dense solve among the reports.

    A start that already meets the stopping rule is returned as it is.
    """
    reports = int(np.any(np.asarray(cost.weight), axis=1).sum())  # without the padding
    require_few_observations("oi", reports, "3dvar, which gives the same analysis")
    first_terms, gradient = evaluate(cost, start)
    if np.linalg.norm(gradient) <= tolerance * np.linalg.norm(start):
        return Minimum(start, first_terms[None], converged=True, seconds=0.0)

    matrix = np.asarray(observed_covariance(cost.sampler, cost.weight, len(start)))  # G Gᵀ
    started = time.perf_counter()
    weights = scipy.linalg.solve(matrix + np.eye(len(matrix)), np.asarray(cost.innovation), assume_a="pos")
    # The gradient of J at zero is −Gᵀ times its innovations, so the compiled gradient serves as the adjoint.
    _, gradient = evaluate(replace(cost, innovation=jax.device_put(weights)), 0 * start)
    control = -gradient
    last_terms, _ = evaluate(cost, control)
    return Minimum(control, np.stack([first_terms, last_terms]), converged=True, seconds=time.perf_counter() - started)
