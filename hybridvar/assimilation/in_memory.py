"""Analyse a forecast that is wholly in memory."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Applied, AtReports, assimilate_sampled
from hybridvar.assimilation.bounding import bound_members, bound_state
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.ensemble import EnsembleOutcome, members_in_single_precision, update_ensemble
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.original_units import (
    original_parts,
    original_states,
)
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Prior
from hybridvar.filters.rescaling import variance
from hybridvar.observations import Observations
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.quantities.box_cox import Transforms

_MANY_VALUES = 5_000_000  # of the members, from which their memory counts


@dataclass(frozen=True)
class ForecastInMemory:
    """A ForecastInMemory is a `SampledForecast` that holds all its fields, and updates them at once."""

    forecast: Forecast
    departures: Departures

    @property
    def biases(self) -> Biases | None:
        return self.forecast.biases

    @property
    def background(self) -> Array:
        return self.forecast.whole.background

    @property
    def times(self) -> int:
        return self.forecast.whole.times

    @property
    def has_members(self) -> bool:
        return self.forecast.perturbations is not None

    def transforms(self, scheme: Scheme) -> Transforms:
        """Return the transforms of whole states."""
        return scheme.space.transforms

    def problem(self, scheme: Scheme, departures: Departures, bias: BiasControl | None) -> Problem:
        """Return the variational problem of these departures."""
        return Problem(scheme, self.forecast.whole, departures, bias, first_tangent=departures.operator)

    def unwritten(self) -> "ForecastInMemory":
        """Return the forecast itself, since it writes nothing."""
        return self

    def members_at(self, scheme: Scheme, elements: Array) -> Array:
        """Return the perturbations (elements, K) at some elements of a member's flat window."""
        perturbations = self.forecast.whole.perturbations
        assert perturbations is not None
        fields, rows, columns = np.unravel_index(elements, perturbations.shape[1:])
        return perturbations[:, fields, rows, columns].T

    def filtered_variance(self, scheme: Scheme, prior: Prior) -> Array:
        """Return the variance of the perturbations as the filter leaves them, on the state's grid."""
        perturbations = self.forecast.perturbations
        assert scheme.filter is not None and perturbations is not None
        if len(prior.observations) or not scheme.filter.needs_observations:
            _, perturbations = scheme.filter(replace(prior, perturbations=perturbations))
        return variance(scheme.space.from_members(perturbations))

    def _clip_states(self, scheme: Scheme, by_time: Array) -> tuple[Array, Array]:
        """Clip the states (times, fields, ny, nx) in place. Return what was moved at the time of the analysis."""
        window = self.forecast.whole
        masks = [self.forecast.mask] * window.times if window.mask is None else window.mask.reshape(by_time.shape)
        backgrounds = window.background.reshape(by_time.shape)
        moves = [
            bound_state(scheme, by_time[slot], backgrounds[slot], masks[slot], is_now=slot == window.slot)
            for slot in range(window.times)
        ]
        return moves[window.slot]

    def _rounds_members(self, scheme: Scheme, at_reports: AtReports) -> bool:
        """Return whether the filter is to round the new members as it makes them, and so hold them in half the memory.

        They must be large and written in single precision, and nothing but their bounds may follow the filter.
        """
        perturbations = self.forecast.perturbations
        if not (scheme.filter and at_reports.solution and at_reports.gain) or perturbations is None:
            return False
        is_last = not (scheme.steps or scheme.space.transforms)
        return is_last and scheme.filter.rounds and self.forecast.is_single and perturbations.size > _MANY_VALUES

    def apply(self, scheme: Scheme, at_reports: AtReports) -> Applied:
        """Make the analysed fields and the new members, within their bounds."""
        forecast = self.forecast
        window = forecast.whole
        now = window.fields()
        states = None
        if at_reports.solution:
            states = np.require(at_reports.solution.guess.states, requirements="W")
            parts = at_reports.solution.guess.parts

        perturbations = None
        outcome = EnsembleOutcome(at_reports.context.inflation)
        if at_reports.for_filter and not self._rounds_members(scheme, at_reports):
            variational_state = None if states is None else states[now]
            increment, perturbations, outcome = update_ensemble(
                scheme, forecast, at_reports.for_filter, at_reports.context, variational_state, at_reports.gain
            )
            if states is None:
                states = window.background + increment
                parts = {"ensemble": increment}
        assert states is not None

        by_time = states.reshape(window.times, *scheme.space.shape)
        clipped = {"analysis": self._clip_states(scheme, by_time)}
        states = by_time.reshape(states.shape)
        members = None
        if at_reports.for_filter and scheme.makes_members:
            centre = scheme.space.centre_of_members(by_time[window.slot])
            if perturbations is None:
                members, outcome = members_in_single_precision(
                    scheme, forecast, at_reports.for_filter, at_reports.context, centre
                )
            else:
                members = np.add(perturbations, centre, out=perturbations)
            clipped["members"] = bound_members(scheme, members, forecast)
            members = original_states(scheme, members)
        by_time = original_states(scheme, by_time)
        return Applied(
            sampled_states=states,
            fields=by_time.reshape(states.shape),
            clipped=clipped,
            ensemble=outcome,
            state=by_time[window.slot],
            members=members,
            parts=original_parts(scheme.space, forecast.background, {name: part[now] for name, part in parts.items()}),
            window=by_time if forecast.window else None,
        )


def assimilate(
    scheme: Scheme,
    forecast: Forecast,
    observations: Observations,
    context: CycleContext,
    filter_departures: EnsembleDepartures | None = None,
) -> Analysis:
    """Analyse one forecast that is in memory, and renew its members.

    The filter uses `filter_departures` in place of the observations, if they are given.
    """
    scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
    sampled = ForecastInMemory(forecast, departures_of(scheme, forecast, observations))
    return assimilate_sampled(scheme, sampled, context, filter_departures)


def analysis_alone(scheme: Scheme, forecast: Forecast, observations: Observations) -> Analysis:
    """Analyse one forecast without the cost of new members, where the method can do without them."""
    return assimilate(replace(scheme, makes_members=False, steps=()), forecast, observations, CycleContext())
