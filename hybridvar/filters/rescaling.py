"""The steps that turn the transform's perturbations (K, fields, ny, nx) into the next ensemble."""

import numpy as np

from hybridvar.arrays import Array

GROWTH_LIMIT = 1.5  # of a field's spread over its forecast spread, through inflation


def variance(perturbations: Array) -> Array:
    """At each element of the state, about zero, with K − 1."""
    return np.einsum("k...,k...->...", perturbations, perturbations) / (len(perturbations) - 1)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.sqrt(np.divide(numerator, denominator, out=np.ones_like(numerator), where=denominator > 0))


def relax_to_perturbations(analysed: Array, forecast: Array, share: float) -> Array:
    """Zhang et al. (2004)."""
    return (1 - share) * analysed + share * forecast


def relax_to_spread(analysed: Array, forecast: Array, share: float) -> Array:
    """Whitaker and Hamill (2012): σ_a becomes (1 − share) σ_a + share σ_f at every point."""
    return analysed * (1 - share + share * _ratio(variance(forecast), variance(analysed)))


def relax(analysed: Array, forecast: Array, to_perturbations: float, to_spread: float) -> Array:
    analysed = relax_to_perturbations(analysed, forecast, to_perturbations) if to_perturbations else analysed
    return relax_to_spread(analysed, forecast, to_spread) if to_spread else analysed


def safe_inflation(factor: float, analysed: Array, forecast: Array, observed: Array) -> Array:
    """The factor for each field, held down where it would compound from cycle to cycle.

    Inflation makes up for what the transform took. So a field that no observation touched gets back at most its
    forecast spread, and an observed one at most `GROWTH_LIMIT` times that.
    """
    taken = _ratio(variance(forecast).sum(axis=(1, 2)), variance(analysed).sum(axis=(1, 2)))
    return np.minimum(factor, np.maximum(taken * np.where(observed, GROWTH_LIMIT, 1), 1))


def centred(members: Array) -> Array:
    return members - members.mean(axis=0)


def mix_with_host(analysed: Array, host: Array, weight: Array) -> Array:
    """Blend each member's perturbation towards that of the host member which drives its boundaries."""
    return (1 - weight) * analysed + weight * centred(host)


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
