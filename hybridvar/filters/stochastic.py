"""Ensemble filters that draw random numbers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.special import softmax

from hybridvar.arrays import Array
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.etkf import GlobalWeights
from hybridvar.filters.gain import AtElements, FactoredGain, LocalBlocks, global_blocks
from hybridvar.filters.rescaling import centred
from hybridvar.filters.tapering import CHUNK, Nodes, TaperedLayer, at_observations, layers
from hybridvar.geometry import Correlation, Taper
from hybridvar.geometry.grid import squared_distances
from hybridvar.limits import require_few_observations
from hybridvar.observations.errors import whitening_matrix


def _pairwise_differences(values: Array) -> Array:
    """Return values[i] − values[j] for all pairs, as a matrix."""
    return np.subtract.outer(values, values)


def _horizontal_tapers(correlation: Correlation | None, points: Array, nodes: Nodes) -> Array | float:
    """Return the horizontal taper between some points and the places of the reports, or 1 without a correlation."""
    return correlation(np.sqrt(squared_distances(points, nodes.places, nodes.box))) if correlation else 1.0


@dataclass(frozen=True)
class _LocalisedGain:
    """A _LocalisedGain gives each member the increment (C ∘ P Hᵀ) times its column of weights."""

    nodes: Nodes
    correlation: Correlation | None  # the horizontal taper
    layers: list[TaperedLayer]
    at_reports: Array  # the members over √(K − 1), (p, K)
    weights: Array  # (p, K)

    def of_layer(self, layer: TaperedLayer) -> "_LocalisedGain":
        """Return the gain of one layer, which may be called with any of that layer's fields."""
        return replace(self, layers=[layer])

    def increments(self, perturbations: Array, rows: slice = slice(None)) -> Array:
        """Return each member's increment in these rows of the grid, a part of a row at a time."""
        members, field_count, _, nx = perturbations.shape
        grid_rows = range(len(self.nodes.points))[rows]
        width = max(CHUNK // len(self.weights), 1)
        increments = np.empty_like(perturbations)
        for (row, grid_row), first_column in itertools.product(enumerate(grid_rows), range(0, nx, width)):
            columns = slice(first_column, first_column + width)
            horizontal = _horizontal_tapers(self.correlation, self.nodes.points[grid_row, columns], self.nodes)
            for layer in self.layers:
                tapers = layer.tapered(horizontal, (slice(grid_row, grid_row + 1), columns))
                for field in np.arange(field_count)[layer.fields]:
                    forecast = perturbations[:, field, row, columns]
                    cross_covariance = tapers * (forecast.T @ self.at_reports.T) / np.sqrt(members - 1)
                    increments[:, field, row, columns] = (cross_covariance @ self.weights).T
        return increments

    def __call__(self, perturbations: Array, rows: slice) -> Array:
        """Return the K analysis perturbations of these rows and, after them, the increment of the mean."""
        (layer,) = self.layers
        if not isinstance(layer.fields, slice):
            layer = replace(layer, fields=np.arange(perturbations.shape[1]))
        increments = self.of_layer(layer).increments(perturbations, rows)
        return np.concatenate([perturbations + centred(increments), increments.mean(axis=0, keepdims=True)])


@dataclass(frozen=True)
class EnKF(Filter):
    """The EnKF gives every member the gain (C ∘ P Hᵀ) (C ∘ H P Hᵀ + R)⁻¹, with its own perturbed observations.

    As in Houtekamer and Mitchell (2001), C is taken between the places of the observations and the grid points.
    """

    taper: Taper | None

    name = "enkf"
    is_localised = True
    streams = True

    @property
    def _correlation(self) -> Correlation | None:
        """Return the horizontal taper, if there is one."""
        return self.taper.horizontal if self.taper else None

    def _gain(self, prior: Prior) -> _LocalisedGain:
        """Perturb the observations, and solve for each member's weights of them."""
        observations = prior.observations
        require_few_observations("enkf", len(observations), "letkf")
        scaled, innovation = map(np.asarray, prior.scaled)
        members = scaled.shape[1]
        ny, nx = prior.space.grid.shape
        nodes = Nodes.of(prior.space.grid, observations, np.arange(ny), np.arange(nx))

        # The localisation is of the members' covariance, so it comes before R^−½ mixes the reports.
        assert prior.departures is not None
        error = prior.departures.error
        at_reports = error.colour(scaled)
        covariance = error.whiten(error.whiten(self._among_reports(prior, at_reports, nodes)).T)
        noise = centred(prior.context.random("observations").standard_normal((members, len(innovation)))).T
        departures = innovation[:, None] + noise - np.sqrt(members - 1) * scaled
        weights = scipy.linalg.solve(covariance + np.eye(len(covariance)), departures, assume_a="sym")
        all_layers = layers(prior.space, observations, self.taper)
        return _LocalisedGain(nodes, self._correlation, all_layers, at_reports, error.whiten_adjoint(weights))

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return the increment of the mean, and the analysis perturbations."""
        increments = self._gain(prior).increments(prior.perturbations)
        return increments.mean(axis=0), prior.perturbations + centred(increments)

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return each field's gain, which differs only from layer to layer."""
        gain = self._gain(prior)
        for_all_layers = later(replace, replace(gain, layers=[]))  # a copy, which a worker is sent only once
        updates = [None] * prior.space.shape[0]
        for layer in gain.layers:
            update = later(_LocalisedGain.of_layer, for_all_layers, layer)
            for field in np.arange(len(updates))[layer.fields]:
                updates[field] = update
        return updates

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return K. The perturbations of the reports are centred, so they leave the mean alone."""
        assert prior.departures is not None
        error = prior.departures.error
        at_reports = error.colour(np.asarray(prior.scaled[0]))
        reports, members = at_reports.shape
        first = np.zeros(1, int)
        nodes = Nodes.of(prior.space.grid, prior.observations, first, first)
        covariance = self._among_reports(prior, at_reports, nodes) + error.block(np.arange(reports))
        blocks = global_blocks(members_at, reports)
        if self.taper:
            blocks = LocalBlocks(prior.space, prior.observations, self.taper, members_at)
        return FactoredGain(blocks, at_reports / np.sqrt(members - 1), csr_array(np.linalg.inv(covariance)))

    def _among_reports(self, prior: Prior, scaled: Array, nodes: Nodes) -> Array:
        """Return C ∘ H P Hᵀ, (p, p), from the members at the reports over √(K − 1)."""
        space = prior.space
        covariance = _horizontal_tapers(self._correlation, nodes.places, nodes) * (scaled @ scaled.T)
        if self.taper is None:
            return covariance
        if self.taper.vertical:
            positions = space.vertical.position_of(prior.observations.pressure)
            covariance *= self.taper.vertical(_pairwise_differences(positions))
        for similarity in self.taper.alike:
            coordinate = at_observations(space, similarity, prior.observations)
            covariance *= similarity.correlation(_pairwise_differences(coordinate))
        return covariance


class EDA(Filter):
    """An EDA is an ensemble of analyses. Each member takes the variational gain, with its own perturbed reports."""

    name = "eda"
    is_localised = True
    streams = True

    def innovations_of_members(self, prior: Prior) -> Array:
        """Return ε − H x′ for each member, (K, p), where ε is a draw of the reports' errors."""
        assert prior.departures is not None
        error = prior.observations.covariance
        at_reports = centred(prior.departures.members.T)
        noise = centred(prior.context.random("eda").standard_normal((len(at_reports), len(error.sigma))))
        return error.colour(noise.T).T - at_reports

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return no increment, and the perturbations x′ + K (ε − H x′)."""
        assert prior.gain is not None
        analysed = prior.perturbations + prior.gain(self.innovations_of_members(prior))
        return np.zeros(prior.space.shape), centred(analysed)


class ParticleFilter(Filter):
    """A ParticleFilter weights the members by their likelihood, and copies them in proportion to their weights."""

    name = "pf"
    is_linear = False
    needs_observations = False
    streams = True

    def _resampled(self, prior: Prior) -> tuple[Array, Array]:
        """Return the members' weights, and the numbers of those that systematic resampling picks."""
        scaled, innovation = prior.scaled
        members = scaled.shape[1]
        departures = innovation[:, None] - np.sqrt(members - 1) * scaled
        weights = softmax(-np.sum(departures**2, axis=0) / 2)
        prior.reported["effective_size"] = 1 / np.sum(weights**2)

        evenly_spaced = (prior.context.random("resampling").random() + np.arange(members)) / members
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), evenly_spaced), members - 1)
        return weights, chosen

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return the weighted mean of the perturbations, and the resampled ones, centred."""
        weights, chosen = self._resampled(prior)
        return np.tensordot(weights, prior.perturbations, axes=1), centred(prior.perturbations[chosen])

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return the same copying and weighting for every field."""
        weights, chosen = self._resampled(prior)
        copying = centred(np.eye(len(weights))[chosen])
        return [GlobalWeights(np.column_stack([copying.T, weights]))] * prior.space.shape[0]

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return the derivative of the weighted mean, which is P Hᵀ R⁻¹ with the members' weighted covariance P."""
        assert prior.departures is not None
        weights, _ = self._resampled(prior)
        at_reports = np.sqrt(len(weights) - 1) * prior.scaled[0]
        right = weights * (at_reports - (at_reports @ weights)[:, None])
        return FactoredGain(global_blocks(members_at, len(right)), right, whitening_matrix(prior.departures.error))
