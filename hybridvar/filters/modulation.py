"""Modulate an ensemble: multiply each member by each leading mode φ of the vertical localisation.

The K M products have the covariance (Σ_m φ_m φ_mᵀ) ∘ P, which is the members' own, localised on the model's levels.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.filters.base import EnsembleDepartures
from hybridvar.filters.gain import AtElements
from hybridvar.filters.rescaling import centred
from hybridvar.filters.tapering import at_observations
from hybridvar.geometry import Correlation, Space, Taper
from hybridvar.matrices import leading_root
from hybridvar.observations import Observations

_LOST_VARIANCE = 0.02  # the most that a level loses to the modes left out by default, before it is scaled back to 1
_NO_VARIANCE = 1e-10
_SAMPLES_PER_LENGTH = 12  # of the modes, where the levels' heights differ from point to point


def _leading_modes(positions: Array, correlation: Correlation, count: int | None) -> Array:
    """Return so many modes (positions, M) of a correlation, the strongest first, or by default as many as it needs."""
    root = leading_root(correlation(positions[:, None] - positions), _NO_VARIANCE)[:, ::-1]
    least_variance = np.cumsum(root**2, axis=1).min(axis=0)  # among the levels, from so many modes
    if count is None:
        count = 1 + int(np.sum(least_variance < 1 - _LOST_VARIANCE))
    elif least_variance[:count][-1] < _NO_VARIANCE:
        raise InputError(
            f"the first {count} modes of the vertical localisation leave some level without variance. Take more modes, "
            "or a longer vertical length."
        )
    return root[:, :count]


@dataclass(frozen=True)
class VerticalModes:
    """VerticalModes hold the modes φ of a vertical localisation, which have a sum of squares of 1 at every position."""

    space: Space
    taper: Taper
    samples: Array  # vertical positions, ascending
    table: Array  # the modes there, (samples, M)

    @classmethod
    def of(cls, space: Space, taper: Taper, count: int | None) -> "VerticalModes":
        """Return the modes of a taper's vertical correlation. Without one, there is a single mode of ones."""
        samples = np.unique(space.vertical.positions)
        correlation = taper.vertical
        for similarity in taper.alike:
            if similarity.is_vertical:
                correlation = similarity.correlation
                steps = math.ceil(_SAMPLES_PER_LENGTH * np.ptp(similarity.values) / correlation.length)
                samples = np.linspace(similarity.values.min(), similarity.values.max(), steps + 1)
        table = _leading_modes(samples, correlation, count) if correlation else np.ones((len(samples), 1))
        return cls(space, taper, samples, table)

    def at(self, positions: Array) -> Array:
        """Return the modes (…, M) at some vertical positions."""
        modes = np.stack([np.interp(positions, self.samples, mode) for mode in self.table.T], axis=-1)
        return modes / np.linalg.norm(modes, axis=-1, keepdims=True)

    @cached_property
    def positions(self) -> Array:
        """Return the vertical position of every value, (fields, ny, nx), or (fields, 1, 1) if levels are flat."""
        for similarity in self.taper.alike:
            if similarity.is_vertical:  # its values are of one time, and the space may be a window's
                times = self.space.shape[0] // len(similarity.values)
                return np.tile(similarity.values, (times, 1, 1))
        return self.space.vertical.positions[:, None, None]

    def at_elements(self, elements: Array) -> Array:
        """Return the modes (elements, M) at some elements of the flat window."""
        place = np.unravel_index(elements % self.space.size, self.space.shape)
        return self.at(np.broadcast_to(self.positions, self.space.shape)[place])

    def at_reports(self, observations: Observations) -> Array:
        """Return the modes (p, M) at the level that a filter gives each report."""
        for similarity in self.taper.alike:
            if similarity.is_vertical:
                return self.at(at_observations(self.space, similarity, observations))
        return self.at(self.space.vertical.position_of(observations.pressure))

    def modulating(self, members_at: AtElements) -> AtElements:
        """Return the function from n elements to the modulated perturbations there, (n, M K), mode by mode."""

        def modulated_at(elements: Array) -> Array:
            products = self.at_elements(elements)[:, :, None] * members_at(elements)[:, None]
            return products.reshape(len(elements), -1)

        return modulated_at

    def observed(self, departures: EnsembleDepartures) -> Array:
        """Return Y = R^−½ H Z, (p, M K), where Z holds the modulated perturbations over √(K − 1).

        A modulated member is no state of the model, so H's tangent takes it. What the curvature of H adds to a real
        member counts as lying at the report's level. With one mode, Y is therefore the LETKF's V.
        """
        assert departures.members_at is not None
        reports, members = departures.members.shape
        elements = np.union1d([0], departures.operator.elements())  # some element, even if H has no weight
        operator = departures.operator.renumbered(elements.searchsorted)
        perturbations = departures.members_at(elements).T

        def tangent(values: Array) -> Array:
            return centred(operator(values[:, None, None])).T

        curvature = centred(np.asarray(departures.members, float), axis=1) - tangent(perturbations)
        observed = self.at_reports(departures.observations)[:, :, None] * curvature[:, None]
        for number, mode in enumerate(self.at_elements(elements).T):
            observed[:, number] += tangent(mode * perturbations)
        return np.asarray(departures.error.whiten(observed.reshape(reports, -1))) / np.sqrt(members - 1)
