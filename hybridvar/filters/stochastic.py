"""Ensemble filters that draw random numbers. Each returns the increment of the mean and the analysis perturbations."""

import numpy as np
import scipy.linalg
from scipy.special import softmax

from hybridvar.arrays import Array
from hybridvar.filters.letkf import Taper, layers
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.observations import Observations

_CHUNK = 4_000_000  # values held at a time


def enkf(
    space: Space,
    perturbations: Array,
    observations: Observations,
    scaled: Array,
    innovation: Array,
    taper: Taper | None,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Every member takes the gain (C ∘ P Hᵀ) (C ∘ H P Hᵀ + R)⁻¹ with its own perturbed observations.

    As in Houtekamer and Mitchell (2001), C is taken between the places of the observations and the grid points.
    """
    grid, members = space.grid, len(perturbations)
    places, nodes = grid.cartesian(observations.y, observations.x), grid.cartesian(*grid.nodes)

    def localization(points: Array) -> Array | float:
        return taper.horizontal(grid.distances(points, places)) if taper else 1.0

    among = localization(places) * (scaled @ scaled.T)
    if taper and taper.vertical:
        among *= taper.vertical(np.subtract.outer(*[space.log_pressure(observations.pressure)] * 2))
    noise = centred(rng.standard_normal((members, len(innovation)))).T
    departures = innovation[:, None] + noise - np.sqrt(members - 1) * scaled
    weights = scipy.linalg.solve(among + np.eye(len(among)), departures, assume_a="sym")

    forecast = perturbations.reshape(members, space.shape[0], -1)
    moves, size = np.empty_like(forecast), max(_CHUNK // len(places), 1)
    for chunk in (slice(start, start + size) for start in range(0, len(nodes), size)):
        horizontal = localization(nodes[chunk])
        for fields, vertical in layers(space, observations, taper.vertical if taper else None):
            for field in np.arange(space.shape[0])[fields]:
                crossed = horizontal * vertical * (forecast[:, field, chunk].T @ scaled.T) / np.sqrt(members - 1)
                moves[:, field, chunk] = (crossed @ weights).T
    moves = moves.reshape(perturbations.shape)
    return moves.mean(axis=0), perturbations + centred(moves)


def importance(scaled: Array, innovation: Array) -> Array:
    """Each member's weight, in proportion to the likelihood of the observations."""
    departures = innovation[:, None] - np.sqrt(scaled.shape[1] - 1) * scaled
    return softmax(-np.sum(departures**2, axis=0) / 2)


def resample(perturbations: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The particle filter: the weighted mean, and members copied in proportion to their weights, systematically."""
    marks = (rng.random() + np.arange(len(weights))) / len(weights)
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)
    return np.tensordot(weights, perturbations, axes=1), centred(perturbations[chosen])
