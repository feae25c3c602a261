"""Reports that are far more precise than the background.

The matrices of an analysis hold (σ_b/σ_o)² beside 1. An error σ_o that is too small beside the background's σ_b
therefore rounds the other reports away. So every error has a floor, a small share of σ_b, at which the analysis already
meets the report. In single precision such reports also need a factorisation that does not square V.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_traced, namespace
from hybridvar.errors import warn

LEAST_ERROR = 1e-5  # as a share of σ_b. Rounding then costs about 1e-6 of the increment.
LEAST_ERROR_IN_SINGLE = 1e-3
SMALL_ERROR_IN_SINGLE = 0.02  # the share of σ_b below which single precision cannot afford to square V
_LEAST_VARIANCE = 1e-200  # stands for a variance of 0, so that the square of an innovation over its error is finite
_NOTICEABLE = 1.001  # a factor on an error that is more than the rounding of an earlier floor


def error_floor(variance: Tensor) -> Tensor:
    """Return the smallest error that each report may have, from the background's variance at the reports."""
    library = namespace(variance)
    if variance.dtype == np.float32:
        return LEAST_ERROR_IN_SINGLE * library.sqrt(variance + np.finfo(np.float32).tiny)
    return LEAST_ERROR * library.sqrt(variance + _LEAST_VARIANCE)


def floored_errors(error: Tensor, variance: Tensor, reports: str = "reports") -> Tensor:
    """Raise the errors (p,) to their floor, with a warning about these `reports` unless JAX is tracing them."""
    floor = error_floor(variance)
    library = namespace(error, floor)
    floored = library.where(error < floor, floor, error)
    if not is_traced(floored) and np.any(floored > _NOTICEABLE * error):
        share = LEAST_ERROR_IN_SINGLE if variance.dtype == np.float32 else LEAST_ERROR
        warn(
            f"The errors of some {reports} are too small to compute with, and are raised to {share:g} of the "
            "background's standard deviation. That is still nearly exact. Check their units, if it is not meant."
        )
    return floored


def floored_rows(scaled: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """Return V (p, K) and R^−½ d as they would be with every error raised to its floor."""
    factor = jnp.maximum(error_floor(jnp.sum(scaled**2, axis=1)), 1)
    return scaled / factor[:, None], innovation / factor


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Tensor) -> Tensor:
    """Return the flag. Under `vmap` it is one for the whole batch, so that `cond` still runs one branch only."""
    return flag


@_any_in_batch.def_vmap
def _pooled_flag(size: int, is_batched: list[bool], flags: Tensor) -> tuple[Tensor, bool]:
    """Return whether any flag of the batch is set, and tell JAX that this answer is not batched."""
    return _any_in_batch(flags.any()), False


def has_precise_report(scaled: Tensor) -> Tensor:
    """Return whether any row of V (p, K) is too large for VᵀV to be formed in single precision."""
    return _any_in_batch(jnp.any(jnp.sum(scaled**2, axis=1) > SMALL_ERROR_IN_SINGLE**-2))


def _factorised(scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows of U that belong to V, s and W, where V stacked on I is U diag(s) Wᵀ. So I + VᵀV = W s² Wᵀ."""
    stacked = jnp.vstack([scaled, jnp.eye(scaled.shape[1], dtype=scaled.dtype)])
    left, values, right = jnp.linalg.svd(stacked, full_matrices=False)
    return left[: len(scaled)], values, right.T


@jax.custom_jvp
def _solved_by_svd(scaled: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """Return (I + VᵀV)⁻¹ Vᵀ R^−½ d and T = (I + VᵀV)^−½, without forming VᵀV."""
    left, values, right = _factorised(scaled)
    return right @ (innovation @ left / values), (right / values) @ right.T


@_solved_by_svd.defjvp
def _solved_tangent(primals: tuple[Tensor, Tensor], tangents: tuple[Tensor, Tensor]) -> tuple[tuple, tuple]:
    """Differentiate `_solved_by_svd`. Unlike the derivative of the SVD, this holds at equal singular values."""
    scaled, innovation = primals
    scaled_change, innovation_change = tangents
    left, values, right = _factorised(scaled)
    projection = innovation @ left
    weights = right @ (projection / values)
    residual = innovation - left @ projection

    through_fit = (innovation_change - scaled_change @ weights) @ left / values
    through_residual = residual @ scaled_change @ right / values**2
    weights_change = right @ (through_fit + through_residual)

    half = values[:, None] * (left.T @ scaled_change @ right)  # Wᵀ Vᵀ dV W
    slopes = -1 / (values[:, None] * values * (values[:, None] + values))
    transform_change = right @ (slopes * (half + half.T)) @ right.T
    return (weights, (right / values) @ right.T), (weights_change, transform_change)


def weights_by_svd(tapers: Tensor | None, scaled: Tensor, innovation: Tensor) -> Tensor:
    """Return the weights (points, K, K + 1) that `local_weights` does, more slowly but with twice the digits."""
    innovation = jnp.where(jnp.any(scaled != 0, axis=1), innovation, 0)  # without spread it could only add rounding

    @jax.checkpoint  # or a gradient would keep a copy of V for every point
    def at_point(taper: Tensor) -> Tensor:
        root = jnp.where(taper > 0, jnp.sqrt(jnp.where(taper > 0, taper, 1)), 0)
        weights, transform = _solved_by_svd(root[:, None] * scaled, root * innovation)
        return jnp.column_stack([transform, weights / (scaled.shape[1] - 1) ** 0.5])

    return jax.lax.map(at_point, jnp.ones((1, len(scaled)), scaled.dtype) if tapers is None else tapers)
