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
from hybridvar.geometry import Grid, Taper
from hybridvar.limits import require_few_observations


def _pairwise_differences(values: Array) -> Array:
    """Return values[i] − values[j] for all pairs, as a matrix."""
    return np.subtract.outer(values, values)


@dataclass(frozen=True)
class EnKF(Filter):
    """The EnKF gives every member the gain (C ∘ P Hᵀ) (C ∘ H P Hᵀ + R)⁻¹, with its own perturbed observations.

    As in Houtekamer and Mitchell (2001), C is taken between the places of the observations and the grid points.
    """

    taper: Taper | None

    name = "enkf"
    is_localised = True

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return the increment of the mean, and the analysis perturbations."""
        observations = prior.observations
        require_few_observations("enkf", len(observations), "letkf")
        scaled, innovation = map(np.asarray, prior.scaled)
        members = len(prior.perturbations)
        places = prior.space.grid.cartesian(observations.y, observations.x)

        # The localisation is of the members' covariance, so it comes before R^−½ mixes the reports.
        assert prior.departures is not None
        error = prior.departures.error
        at_reports = error.colour(scaled)
        covariance = error.whiten(error.whiten(self._among_reports(prior, at_reports, places)).T)
        noise = centred(prior.context.random("observations").standard_normal((members, len(innovation)))).T
        departures = innovation[:, None] + noise - np.sqrt(members - 1) * scaled
        weights = scipy.linalg.solve(covariance + np.eye(len(covariance)), departures, assume_a="sym")
        increments = self._increments(prior, at_reports, places, error.whiten_adjoint(weights))
        return increments.mean(axis=0), prior.perturbations + centred(increments)

    def _horizontal_tapers(self, grid: Grid, points: Array, places: Array) -> Array | float:
        """Return the horizontal taper between some points and the places of the reports, or 1 without a taper."""
        return self.taper.horizontal(grid.distances(points, places)) if self.taper else 1.0

    def _among_reports(self, prior: Prior, scaled: Array, places: Array) -> Array:
        """Return C ∘ H P Hᵀ, (p, p), from the members at the reports over √(K − 1)."""
        space = prior.space
        covariance = self._horizontal_tapers(space.grid, places, places) * (scaled @ scaled.T)
        if self.taper is None:
            return covariance
        if self.taper.vertical:
            positions = space.vertical.position_of(prior.observations.pressure)
            covariance *= self.taper.vertical(_pairwise_differences(positions))
        for similarity in self.taper.alike:
            coordinate = at_observations(space, similarity, prior.observations)
            covariance *= similarity.correlation(_pairwise_differences(coordinate))
        return covariance

    def _increments(self, prior: Prior, scaled: Array, places: Array, weights: Array) -> Array:
        """Return each member's increment, (C ∘ P Hᵀ) times its column of `weights`, a part of a row at a time."""
        space = prior.space
        grid = space.grid
        perturbations = prior.perturbations
        all_layers = layers(space, prior.observations, self.taper)
        points = grid.places_of().reshape(*grid.shape, -1)
        width = max(CHUNK // len(places), 1)

        increments = np.empty_like(perturbations)
        for row, first_column in itertools.product(range(grid.y.size), range(0, grid.x.size, width)):
            columns = slice(first_column, first_column + width)
            horizontal = self._horizontal_tapers(grid, points[row, columns], places)
            for layer in all_layers:
                tapers = layer.tapered(horizontal, (slice(row, row + 1), columns))
                for field in np.arange(space.shape[0])[layer.fields]:
                    forecast = perturbations[:, field, row, columns]
                    cross_covariance = tapers * (forecast.T @ scaled.T) / np.sqrt(len(perturbations) - 1)
                    increments[:, field, row, columns] = (cross_covariance @ weights).T
        return increments


class EDA(Filter):
    """An EDA is an ensemble of analyses. Each member takes the variational gain, with its own perturbed reports."""

    name = "eda"
    is_localised = True

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return no increment, and the perturbations x′ + K (ε − H x′), where ε is a draw of the reports' errors."""
        assert prior.gain is not None and prior.departures is not None
        error = prior.observations.covariance
        at_reports = centred(prior.departures.members.T)
        noise = centred(prior.context.random("eda").standard_normal((len(at_reports), len(error.sigma))))
        analysed = prior.perturbations + prior.gain(error.colour(noise.T).T - at_reports)
        return np.zeros(prior.space.shape), centred(analysed)


class ParticleFilter(Filter):
    """A ParticleFilter weights the members by their likelihood, and copies them in proportion to their weights."""

    name = "pf"
    needs_observations = False

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return the weighted mean of the perturbations, and those that systematic resampling picks, centred."""
        scaled, innovation = prior.scaled
        members = scaled.shape[1]
        departures = innovation[:, None] - np.sqrt(members - 1) * scaled
        weights = softmax(-np.sum(departures**2, axis=0) / 2)
        prior.reported["effective_size"] = 1 / np.sum(weights**2)

        evenly_spaced = (prior.context.random("resampling").random() + np.arange(members)) / members
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), evenly_spaced), members - 1)
        return np.tensordot(weights, prior.perturbations, axes=1), centred(prior.perturbations[chosen])
