"""Find the gain of a Kalman filter over a whole window, from the updates that it made slot by slot.

The update of a slot has the gain K = P_a Hᵀ R⁻¹. Its increment is carried on by the model, and so changes the
innovations of the later slots. The adjoint goes back through both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from scipy.sparse import csr_array

from hybridvar.arrays import Array, Tensor
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.filter_gain import FilterGain, Predicted, left_out_departures
from hybridvar.filters.kalman import Full, Link, Reduced, smooth_covariances
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations.errors import ObservationError


@jax.jit
def _adjoint_of_slot(dynamics: Dynamics, state: Tensor, gradient: Tensor) -> Tensor:
    """Carry a flat gradient back over the slot that starts from `state`."""
    _, adjoint, _ = jax.vjp(dynamics.slot, state, has_aux=True)
    return adjoint(gradient.reshape(state.shape))[0].ravel()


@dataclass(frozen=True)
class SlotReports:
    """SlotReports are the reports that a Kalman filter took in one update."""

    rows: Array
    operator: csr_array  # H, on the flat state
    error: ObservationError
    innovation: Array  # against the filter's forecast for that slot


@dataclass(frozen=True, kw_only=True)
class Slot:
    """A Slot holds one forecast and update of a Kalman filter. Its covariances are in that filter's form."""

    dynamics: Dynamics  # from the slot's start
    start: Array  # the state there
    forecast_covariance: Array
    analysis_covariance: Array
    reports: SlotReports | None


@dataclass(frozen=True)
class SequentialGain(FilterGain):
    """A SequentialGain is the gain of a Kalman filter or smoother. A report's influence is on the state of its slot."""

    filter: Full | Reduced
    departures: Departures
    slots: Sequence[Slot]
    links: Sequence[Link]  # of a smoother
    states: Array  # the analysis, stacked over the window

    def variance(self) -> Array:
        last = self.slots[-1]
        return self.filter.variance(last.analysis_covariance).reshape(last.start.shape).copy()

    def influence(self) -> tuple[Array, Array]:
        covariances = [slot.analysis_covariance for slot in self.slots]
        if self.links:
            covariances = smooth_covariances(covariances, self.links[1:])
        residual = self.departures.residual(self.states)
        influence = np.zeros(len(residual))
        left_out = residual.copy()
        for slot, covariance in zip(self.slots, covariances, strict=True):
            if reports := slot.reports:
                operator = reports.operator.toarray()
                weighted = reports.error.weigh(operator)
                gain = self.filter.times(covariance, weighted.T)
                influence[reports.rows] = np.sum(operator * gain.T, axis=1)
                left_out[reports.rows] = left_out_departures(
                    reports.error, residual[reports.rows], influence[reports.rows], np.sum(weighted * gain.T, axis=1)
                )
        return influence[self.departures.used], left_out[self.departures.used]

    def shares(self, elements: Array, gradient: Array) -> Array:
        size = self.slots[-1].start.size
        assert np.all(elements // size == len(self.slots)), "the measure is of the state at the end of the window"
        by_state = np.bincount(elements % size, gradient, size)
        by_report = np.zeros(len(self.departures.status))
        for slot in reversed(self.slots):
            if reports := slot.reports:
                observed = reports.operator @ self.filter.times(slot.analysis_covariance, by_state)
                by_report[reports.rows] = reports.error.weigh(observed)
                by_state = by_state - reports.operator.T @ by_report[reports.rows]
            by_state = np.asarray(_adjoint_of_slot(slot.dynamics, slot.start, by_state))
        return (self.departures.innovation * by_report)[self.departures.used]

    def predicted(self) -> Predicted:
        innovation = self.departures.innovation.copy()
        root = np.zeros((len(innovation), self.slots[0].forecast_covariance.shape[1]))
        for slot in self.slots:
            if reports := slot.reports:
                innovation[reports.rows] = reports.innovation
                root[reports.rows] = reports.operator @ self.filter.root(slot.forecast_covariance)
        return Predicted(innovation, root, group=self.departures.observations.slot)
