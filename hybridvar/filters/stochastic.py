"""Ensemble filters that draw random numbers."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import softmax

from hybridvar.arrays import Array
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.rescaling import centred
from hybridvar.filters.tapering import CHUNK, at_observations, layers
from hybridvar.geometry import Taper
from hybridvar.limits import require_few_observations


@dataclass(frozen=True)
class EnKF(Filter):
    """Every member takes the gain (C ∘ P Hᵀ) (C ∘ H P Hᵀ + R)⁻¹ with its own perturbed observations.

    As in Houtekamer and Mitchell (2001), C is taken between the places of the observations and the grid points.
    """

    taper: Taper | None

    name, is_localised = "enkf", True

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        space, perturbations, observations, taper = prior.space, prior.perturbations, prior.observations, self.taper
        (scaled, innovation), rng = map(np.asarray, prior.scaled), prior.context.random("observations")
        require_few_observations("enkf", len(observations), "letkf")
        grid, members = space.grid, len(perturbations)
        places, nodes = grid.cartesian(observations.y, observations.x), grid.places_of()

        def localization(points: Array) -> Array | float:
            return taper.horizontal(grid.distances(points, places)) if taper else 1.0

        among = localization(places) * (scaled @ scaled.T)
        if taper and taper.vertical:
            among *= taper.vertical(np.subtract.outer(*[space.vertical.position_of(observations.pressure)] * 2))
        for own in taper.alike if taper else ():
            among *= own.correlation(np.subtract.outer(*[at_observations(space, own, observations)] * 2))
        noise = centred(rng.standard_normal((members, len(innovation)))).T
        departures = innovation[:, None] + noise - np.sqrt(members - 1) * scaled
        weights = scipy.linalg.solve(among + np.eye(len(among)), departures, assume_a="sym")

        moves, groups = np.empty_like(perturbations), layers(space, observations, taper)
        nodes, width = nodes.reshape(*grid.shape, -1), max(CHUNK // len(places), 1)
        for row, start in itertools.product(range(grid.y.size), range(0, grid.x.size, width)):
            tile = np.s_[row : row + 1, start : start + width]
            horizontal = localization(nodes[tile][0])
            for layer in groups:
                tapers = layer.tapered(horizontal, tile)
                for field in np.arange(space.shape[0])[layer.fields]:
                    crossed = tapers * (perturbations[:, field, row, tile[1]].T @ scaled.T) / np.sqrt(members - 1)
                    moves[:, field, row, tile[1]] = (crossed @ weights).T
        return moves.mean(axis=0), perturbations + centred(moves)


class EDA(Filter):
    """An ensemble of analyses. Each member takes the variational gain, with its own perturbed reports."""

    name, is_localised = "eda", True

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        assert prior.gain is not None and prior.departures is not None
        error, observed = prior.observations.error, centred(prior.departures.members.T)
        noise = centred(prior.context.random("eda").standard_normal((len(observed), len(error))))
        return np.zeros(prior.space.shape), centred(prior.perturbations + prior.gain(error * noise - observed))


class ParticleFilter(Filter):
    """The mean weighted by the likelihood, and members copied in proportion to their weights, systematically."""

    name, needs_observations = "pf", False

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        scaled, innovation = prior.scaled
        departures = innovation[:, None] - np.sqrt(scaled.shape[1] - 1) * scaled
        weights = softmax(-np.sum(departures**2, axis=0) / 2)
        prior.reported["effective_size"] = 1 / np.sum(weights**2)
        marks = (prior.context.random("resampling").random() + np.arange(len(weights))) / len(weights)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)
        return np.tensordot(weights, prior.perturbations, axes=1), centred(prior.perturbations[chosen])
