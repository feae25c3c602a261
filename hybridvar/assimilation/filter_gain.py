"""Find the error of a filter's analysis, and the influence and the impact of its reports, from its gain.

With r = d − HKd, a report's departure from the analysis of the others is

    r_i + (HK)_ii (R⁻¹r)_i / (R⁻¹ − R⁻¹HK)_ii
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array
from hybridvar.assimilation.ensemble import prior_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Prior
from hybridvar.filters.gain import FactoredGain
from hybridvar.observations import Operator
from hybridvar.observations.errors import ObservationError, whitening_matrix


@dataclass(frozen=True)
class Predicted:
    """Predicted holds what a Kalman filter expected of every report, just before it took that report."""

    innovation: Array  # against the forecast for the report's slot
    root: Array  # of HPHᵀ, (p, columns)
    group: Array  # the innovations of different groups are independent

    def among(self, rows: Array) -> Array:
        """Return HPHᵀ among the reports in these rows."""
        return self.root[rows] @ self.root[rows].T * (self.group[rows, None] == self.group[rows])


class FilterGain:
    """A FilterGain tells what a filter's analysis owes to each report that it used. It works only when it is asked."""

    def variance(self) -> Array:
        """Return the variance of the analysis error, (fields, ny, nx)."""
        raise NotImplementedError

    def influence(self) -> tuple[Array, Array]:
        """Return each report's influence (HK)_ii, and its departure from the analysis of the others."""
        raise NotImplementedError

    def shares(self, elements: Array, gradient: Array) -> Array:
        """Return each report's share d_i (Kᵀg)_i of a change. g is 0 except at these elements of the flat window."""
        raise NotImplementedError

    def predicted(self) -> Predicted | None:
        """Return what the filter expected of the reports, unless the forecast's members tell that."""
        return None


def compact_matrix(operator: Operator) -> tuple[Array, csr_array]:
    """Return the elements of the flat window that H reads, and H as a sparse matrix on those alone."""
    elements = operator.elements()
    matrix = operator.matrix(elements.max(initial=0) + 1)
    return elements, csr_array(matrix[:, elements])


def left_out_departures(error: ObservationError, residual: Array, influence: Array, weighted_influence: Array) -> Array:
    """Return each report's departure from the analysis of the others. The last argument is the diagonal of R⁻¹HK."""
    precision = whitening_matrix(error).power(2).sum(axis=0) - weighted_influence
    return residual + influence * error.weigh(residual) / precision


def influence_by(
    gain: FactoredGain, operator: Operator, error: ObservationError, innovation: Array
) -> tuple[Array, Array]:
    """Return each report's influence under a gain, and its departure from the analysis of the others."""
    elements, matrix = compact_matrix(operator)
    influence = gain.diagonal(elements, matrix)
    if error.is_correlated:
        whitening = whitening_matrix(error)
        weighted_influence = gain.diagonal(elements, whitening.T @ whitening @ matrix)
    else:
        weighted_influence = error.weigh(influence)
    residual = innovation - matrix @ gain.increment(elements, innovation)
    return influence, left_out_departures(error, residual, influence, weighted_influence)


class Members(Protocol):
    """Members give a forecast's perturbations, whether those are in memory or on the disk."""

    @property
    def times(self) -> int:
        """Return the number of times in the window."""

    def members_at(self, scheme: Scheme, elements: Array) -> Array:
        """Return the perturbations (elements, K) at some elements of a member's flat window that the reports read."""

    def filtered_variance(self, scheme: Scheme, prior: Prior) -> Array:
        """Return the variance (fields, ny, nx) of the perturbations as the filter leaves them, on the state's grid."""


@dataclass(frozen=True)
class EnsembleGain(FilterGain):
    """An EnsembleGain is the gain of an ensemble filter. The error is the spread before any rescaling step."""

    scheme: Scheme
    members: Members
    departures: EnsembleDepartures
    context: CycleContext

    @cached_property
    def _prior(self) -> Prior:
        """Return what the filter was given, but for the perturbations."""
        return prior_of(self.scheme, np.zeros(0), self.departures, self.context)[0]

    @cached_property
    def _gain(self) -> FactoredGain:
        """Return K, which gives the increment on the members' grid."""
        assert self.scheme.filter is not None
        return self.scheme.filter.gain(self._prior, lambda elements: self.members.members_at(self.scheme, elements))

    @property
    def error(self) -> ObservationError:
        """Return R, as the filter took it."""
        return self.departures.error

    def in_window(self, innovations: Array) -> Array:
        """Return K d at all the times of the window, flat, for each row d."""
        elements = np.arange(self.members.times * self.scheme.space.size)
        return np.stack([self._gain.increment(elements, innovation) for innovation in innovations])

    def variance(self) -> Array:
        return self.members.filtered_variance(self.scheme, self._prior)

    def influence(self) -> tuple[Array, Array]:
        departures = self._prior.departures
        assert departures is not None and self.scheme.filter is not None
        influence, left_out = influence_by(self._gain, departures.operator, departures.error, departures.innovation)
        return influence, left_out if self.scheme.filter.is_linear else np.full(len(left_out), np.nan)

    def shares(self, elements: Array, gradient: Array) -> Array:
        if self.scheme.space.coarse:
            picking = Operator.of(elements[:, None], np.ones((len(elements), 1)))
            elements, interpolation = compact_matrix(picking.on_members(self.scheme.space))
            gradient = interpolation.T @ gradient
        return self.departures.innovation * self._gain.adjoint(elements, gradient)


@dataclass(frozen=True)
class GainFromElsewhere(EnsembleGain):
    """A GainFromElsewhere is that of a filter which took another system's departures, and so none of the reports."""

    innovation: Array  # of the reports that passed the checks

    def influence(self) -> tuple[Array, Array]:
        return np.zeros(len(self.innovation)), np.full(len(self.innovation), np.nan)

    def shares(self, elements: Array, gradient: Array) -> Array:
        return np.zeros(len(self.innovation))
