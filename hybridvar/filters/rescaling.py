"""Sums over perturbations (K, fields, ny, nx), in NumPy or JAX, and bounds."""

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace

GROWTH_LIMIT = 1.5  # of a field's spread over its forecast spread, through inflation


def variance(perturbations: Array) -> Array:
    """At each element of the state, about zero, with K − 1."""
    return namespace(perturbations).einsum("k...,k...->...", perturbations, perturbations) / (len(perturbations) - 1)


def spread_ratio(forecast: Tensor, analysed: Tensor, axes: tuple[int, ...] = ()) -> Tensor:
    """σ_f / σ_a at each element, or pooled along some axes; 1 where there is no spread."""
    library = namespace(forecast, analysed)
    before, after = (variance(own).sum(axis=axes) for own in (forecast, analysed))
    return library.sqrt(library.where(after > 0, before / library.where(after > 0, after, 1), 1))


def safe_inflation(factor: float, analysed: Array, forecast: Array, observed: Array) -> Array:
    """The factor for each field, held down where it would compound from cycle to cycle.

    Inflation makes up for what the transform took. So a field that no observation touched gets back at most its
    forecast spread, and an observed one at most `GROWTH_LIMIT` times that.
    """
    taken, library = spread_ratio(forecast, analysed, (1, 2)), namespace(analysed)
    return library.minimum(factor, library.maximum(taken * library.where(observed, GROWTH_LIMIT, 1), 1))


def centred(members: Array, axis: int = 0) -> Array:
    return members - members.mean(axis=axis, keepdims=True)


def clip(states: Array, lower: Array, upper: Array, mask: Array | None) -> tuple[Array, Array]:
    """Apply each field's bounds in place. Returns the number of values moved and the largest move, by field."""
    count, largest = np.zeros(len(lower), int), np.zeros(len(lower))
    for field in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
        values = states[..., field, :, :]
        bounded = np.clip(values, lower[field], upper[field])
        if mask is not None:
            bounded = np.where(mask[field], values, bounded)
        count[field], largest[field] = np.count_nonzero(bounded != values), np.abs(bounded - values).max()
        values[...] = bounded
    return count, largest
