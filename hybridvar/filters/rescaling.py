"""Sums over perturbations (K, fields, ny, nx), in NumPy or JAX, and bounds."""

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace

GROWTH_LIMIT = 1.5  # of a field's spread over its forecast spread, through inflation


def variance(perturbations: Array) -> Array:
    """Return the variance of centred perturbations at each element of the state, with the divisor K − 1."""
    squares = namespace(perturbations).einsum("k...,k...->...", perturbations, perturbations)
    return squares / (len(perturbations) - 1)


def spread_ratio(forecast: Tensor, analysed: Tensor, axes: tuple[int, ...] = ()) -> Tensor:
    """Return σ_f / σ_a at each element, or pooled along some axes of the state. It is 1 where σ_a is 0."""
    library = namespace(forecast, analysed)
    forecast_variance = variance(forecast).sum(axis=axes)
    analysis_variance = variance(analysed).sum(axis=axes)
    has_spread = analysis_variance > 0
    divisor = library.where(has_spread, analysis_variance, 1)
    return library.sqrt(library.where(has_spread, forecast_variance / divisor, 1))


def safe_inflation(factor: float, analysed: Array, forecast: Array, observed: Array) -> Array:
    """Return the factor for each field, held down where it would compound from cycle to cycle.

    Inflation makes up for what the transform took. So a field that no observation touched gets back at most its
    forecast spread, and an `observed` one at most `GROWTH_LIMIT` times that.
    """
    library = namespace(analysed)
    restoring = spread_ratio(forecast, analysed, axes=(1, 2))
    largest = library.maximum(restoring * library.where(observed, GROWTH_LIMIT, 1), 1)
    return library.minimum(factor, largest)


def centred(members: Array, axis: int = 0) -> Array:
    """Return the members less their mean."""
    return members - members.mean(axis=axis, keepdims=True)


def clip(states: Array, lower: Array, upper: Array, mask: Array | None) -> tuple[Array, Array]:
    """Apply each field's bounds to states (…, fields, ny, nx) in place, except where they are masked.

    Return for each field the number of values that were moved, and the largest move.
    """
    moved = np.zeros(len(lower), int)
    largest_move = np.zeros(len(lower))
    for field in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
        values = states[..., field, :, :]
        bounded = np.clip(values, lower[field], upper[field])
        if mask is not None:
            bounded = np.where(mask[field], values, bounded)
        moved[field] = np.count_nonzero(bounded != values)
        largest_move[field] = np.abs(bounded - values).max()
        values[...] = bounded
    return moved, largest_move
