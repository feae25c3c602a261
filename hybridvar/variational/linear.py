"""Solvers for a quadratic J, whose minimum v solves (I + GᵀG) v = Gᵀd̃, with G = R^−½ H U and d̃ = R^−½ d."""

import time
from dataclasses import replace

import jax
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.limits import require_few_observations
from hybridvar.variational.conjugate import Iterate
from hybridvar.variational.cost import CostFunction, evaluate, observed_covariance, terms_of
from hybridvar.variational.lbfgs import Minimum


def conjugate_gradients(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Minimise J by conjugate gradients, with the stopping rule of L-BFGS, which SciPy's cannot be given."""
    first_terms, gradient = evaluate(cost, start)
    started = time.perf_counter()
    history = [first_terms]
    iterate = Iterate.first(start, residual=-gradient)
    # Without innovations, the gradient of J at any vector is the Hessian times that vector.
    no_innovation = jax.device_put(np.zeros(cost.innovation.shape, cost.innovation.dtype))
    homogeneous = replace(cost, innovation=no_innovation)
    with one_blas_thread():
        while not iterate.is_met(tolerance) and iterate.iterations < max_iterations and np.isfinite(history[-1]).all():
            _, curvature = evaluate(homogeneous, iterate.direction)
            iterate = iterate.step(curvature)
            history.append(terms_of(iterate.solution, cost.sizes, first_terms.sum() - iterate.cost_decrease))
    return Minimum(iterate.solution, np.stack(history), bool(iterate.is_met(tolerance)), time.perf_counter() - started)


def direct(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Minimise J by optimal interpolation, v = Gᵀ (G Gᵀ + I)⁻¹ d̃, with one dense solve among the reports.

    A start that already meets the stopping rule is returned as it is. In single precision, conjugate gradients make up
    for the rounding of the matrix.
    """
    reports = int(np.any(np.asarray(cost.weight), axis=1).sum())  # without the padding
    require_few_observations("oi", reports, "3dvar, which gives the same analysis")
    first_terms, gradient = evaluate(cost, start)
    if np.linalg.norm(gradient) <= tolerance * np.linalg.norm(start):
        return Minimum(start, first_terms[None], converged=True, seconds=0.0)

    precision = cost.weight.dtype
    is_double = precision == np.float64
    with jax.enable_x64(is_double):
        matrix = observed_covariance(cost)
    started = time.perf_counter()
    innovation = np.asarray(cost.innovation, float)
    weights = scipy.linalg.solve(matrix + np.eye(len(matrix)), innovation, assume_a="pos" if is_double else "sym")
    # The gradient of J at zero is −Gᵀ times its innovations, so the compiled gradient serves as the adjoint.
    _, gradient = evaluate(replace(cost, innovation=jax.device_put(weights.astype(precision))), 0 * start)
    control = -gradient
    converged = True
    if not is_double:
        refined = conjugate_gradients(cost, tolerance, max_iterations, control)
        control = refined.control
        converged = refined.converged
    last_terms, _ = evaluate(cost, control)
    return Minimum(control, np.stack([first_terms, last_terms]), converged, seconds=time.perf_counter() - started)
