"""Solvers for a quadratic J, whose minimum solves (I + GᵀG) v = Gᵀd̃, with G = R^−½ H U."""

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
    """With the stopping rule of L-BFGS, which SciPy's conjugate gradients cannot be given."""
    terms, gradient = evaluate(cost, start)
    started, history, own = time.perf_counter(), [terms], Iterate(start, -gradient, -gradient, gradient @ gradient)
    hessian = replace(cost, innovation=jax.device_put(np.zeros(cost.innovation.shape, cost.innovation.dtype)))
    with one_blas_thread():
        while not own.is_met(tolerance) and own.iterations < max_iterations and np.isfinite(history[-1]).all():
            own = own.following(evaluate(hessian, own.direction)[1])
            history.append(terms_of(own.control, cost.sizes, terms.sum() - own.fall))
    return Minimum(own.control, np.stack(history), bool(own.is_met(tolerance)), time.perf_counter() - started)


def direct(cost: CostFunction, tolerance: float, max_iterations: int, start: Array) -> Minimum:
    """Optimal interpolation: v = Gᵀ (G Gᵀ + I)⁻¹ d̃, by one dense solve among the observations."""
    count = int(np.any(np.asarray(cost.weight), axis=1).sum())
    require_few_observations("oi", count, "3dvar, which gives the same analysis")
    terms, gradient = evaluate(cost, start)
    if np.linalg.norm(gradient) <= tolerance * np.linalg.norm(start):
        return Minimum(start, terms[None], True, 0.0)
    matrix = np.asarray(observed_covariance(cost.sampler, cost.weight, len(start)))
    started = time.perf_counter()
    weights = scipy.linalg.solve(matrix + np.eye(len(matrix)), np.asarray(cost.innovation), assume_a="pos")
    control = -evaluate(replace(cost, innovation=jax.device_put(weights)), 0 * start)[1]
    return Minimum(control, np.stack([terms, evaluate(cost, control)[0]]), True, time.perf_counter() - started)
