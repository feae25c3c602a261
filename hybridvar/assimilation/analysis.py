"""Make one analysis from arrays, in the same way for files and for cycling.

It has three steps: sample the forecast at the reports, analyse there, and apply the result to the fields. Only the
first and the last depend on where the members are, and a `SampledForecast` takes care of those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from hybridvar.arrays import Array, Fields
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.ensemble import EnsembleOutcome, ensemble_departures
from hybridvar.assimilation.filter_gain import EnsembleGain, FilterGain, GainFromElsewhere, Members
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.original_units import (
    TransformedFields,
    original_departures,
)
from hybridvar.assimilation.reach import within_reach
from hybridvar.assimilation.revised_errors import with_estimated_errors
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.solution import Solution, bias_control, biases_of_new_channels, solve_at_reports
from hybridvar.filters.base import CycleContext, EnsembleDepartures
from hybridvar.geometry.amounts import with_transforms
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.observations.relocation import has_moving_levels, relocated_departures
from hybridvar.quantities.box_cox import Transforms
from hybridvar.variational import Minimum
from hybridvar.variational.lbfgs import NO_MINIMUM


@dataclass(frozen=True)
class Uncertainty:
    """An Uncertainty holds the error of an analysis, and what each report has contributed to it."""

    error: Array  # the standard deviation, (fields, ny, nx)
    draws: int  # 0 if it is exact
    influence: Array  # of every report; NaN if it was not used
    left_out: Array  # observed minus the analysis of all the others


@dataclass(frozen=True)
class Impact:
    """An Impact holds the change that an analysis made in a measure of error, and each report's share of it."""

    shares: Array  # of every report; NaN if it was not used. Negative is good.
    actual: float  # the true change in the measure of error

    @classmethod
    def unknown(cls, reports: int) -> "Impact":
        """Return the impact of an analysis that nothing was there to measure."""
        return cls(np.full(reports, np.nan), np.nan)


@dataclass(frozen=True)
class Analysis:
    """An Analysis holds the analysed state and members, with all that is known of how they came about.

    Its fields, departures and residuals are in the original units. Its gain and its misfit are of transformed values.
    """

    state: Array
    members: Array | None
    departures: Departures
    residual: Array  # observed minus analysis
    clipped: dict[str, tuple[Array, Array]]  # count and largest move, by field
    parts: Mapping[str, Array] = field(default_factory=dict)  # the static and the ensemble share of the increment
    minimum: Minimum = NO_MINIMUM
    ensemble: EnsembleOutcome = field(default_factory=EnsembleOutcome)
    window: Array | None = None  # the analysis at every time, (times, fields, ny, nx)
    biases: Biases | None = None
    gain: Gain | FilterGain | None = None  # None if a variational method used no report
    uncertainty: Uncertainty | None = None  # if it has been asked for, like the next
    impact: Impact | None = None
    misfit: Array | None = None  # of the used reports at the minimum of J, before any value is clipped
    transformed: tuple[Departures, Array] | None = (
        None  # the departures and the residual, if a variable has a transform
    )

    @property
    def as_analysed(self) -> "Analysis":
        """Return the analysis with its departures and residuals as J and the checks have them: transformed."""
        if self.transformed is None:
            return self
        departures, residual = self.transformed
        return replace(self, departures=departures, residual=residual, transformed=None)

    @property
    def without_forecast(self) -> "Analysis":
        """Return the analysis without the parts that keep the forecast's members in memory."""
        departures = replace(self.departures, ensemble=lambda: None)
        return replace(self, departures=departures, gain=None, transformed=None)


@dataclass(frozen=True)
class AtReports:
    """AtReports holds the analysis as it is made at the reports, which is all that the fields need to follow."""

    solution: Solution | None  # of a variational method
    gain: Gain | None  # of that, if it used some report
    for_filter: EnsembleDepartures | None  # what the filter is told, if one is to run
    context: CycleContext


@dataclass(frozen=True, kw_only=True)
class Applied:
    """Applied holds the fields after an analysis has been applied to them. Those on the disk are left out."""

    sampled_states: Array  # the analysis, as the departures' H takes it, and so transformed
    fields: Fields  # the whole analysis, stacked over its times, in the original units
    clipped: dict[str, tuple[Array, Array]]  # this and the rest are as in `Analysis`
    ensemble: EnsembleOutcome
    state: Array = field(default_factory=lambda: np.zeros(0))
    members: Array | None = None
    parts: Mapping[str, Array] = field(default_factory=dict)
    window: Array | None = None


class SampledForecast(Members, Protocol):
    """A SampledForecast has been compared with the reports. Its fields may be in memory or on the disk."""

    @property
    def departures(self) -> Departures: ...

    @property
    def biases(self) -> Biases | None:
        """Return what an earlier analysis has found of the reports' biases."""

    @property
    def background(self) -> Array:
        """Return the background, as the departures' H takes it."""

    @property
    def times(self) -> int:
        """Return the number of times in the window."""

    @property
    def has_members(self) -> bool: ...

    def transforms(self, scheme: Scheme) -> Transforms:
        """Return the transforms of states that are laid out as `background` is."""

    def problem(self, scheme: Scheme, departures: Departures, bias: BiasControl | None) -> Problem:
        """Return the variational problem of these departures."""

    def apply(self, scheme: Scheme, at_reports: AtReports) -> Applied:
        """Make the analysed fields and the new members, within their bounds."""

    def unwritten(self) -> "SampledForecast":
        """Return the forecast for a trial, whose `apply` writes nothing and need only be right at the reports."""


def analysed_departures(
    scheme: Scheme,
    biases: Biases | None,
    departures: Departures,
    solution: Solution | None,
    *,
    background: Array,
    states: Array,
    fields: Fields,
    times: int,
) -> tuple[Array, Biases | None]:
    """Return observed minus the analysis at every report, as transformed, and the analysed biases.

    `background` and `states` are as the departures' H takes them, and `fields` are the whole analysis over its `times`.
    Sigma and hybrid levels lie where the analysis puts them, but a report that they no longer reach keeps its place.
    """
    if departures.observer.parts:
        residual = departures.residual(states)
    else:  # from the increment, which keeps more digits
        residual = departures.innovation - departures.observer.direct(states - background)

    bias = solution.problem.bias if solution else bias_control(scheme, biases, departures)
    analysed_biases = None
    bias_change = np.zeros(len(residual))
    if bias:
        # A filter has no control vector, so there the biases are fitted to what its analysis leaves.
        control = solution.bias_control if solution else bias.fitted(residual[departures.used], departures.error)
        analysed_biases = bias.analysed(control)
        bias_change = analysed_biases.of(departures.observations) - bias.prior.of(departures.observations)

    if has_moving_levels(scheme.space):
        transformed = TransformedFields(scheme.space, fields)
        relocated = relocated_departures(scheme.observables, departures.observations, transformed, times)
        residual = np.where(np.isfinite(relocated + residual), relocated, residual)
    return residual - bias_change, analysed_biases


def with_original_departures(
    scheme: Scheme, forecast: SampledForecast, analysis: Analysis, states: Array, fields: Fields
) -> Analysis:
    """Return the analysis with the departures of its fields as they are written, in the original units.

    `states` and `fields` are as in `analysed_departures`.
    """
    if not scheme.space.transforms:
        return analysis
    transforms = forecast.transforms(scheme)
    departures = original_departures(scheme, analysis.departures, transforms.inverse(forecast.background))
    reports = analysis.departures.observations
    corrected = reports.value
    if analysis.biases:
        corrected = corrected - analysis.biases.of(reports) + (forecast.biases.of(reports) if forecast.biases else 0)
    reports = replace(reports, value=scheme.observables.transforms.at(reports.variable).inverse(corrected))
    residual = replace(departures, observations=reports).residual(transforms.inverse(states))
    if has_moving_levels(scheme.space):
        observables = replace(scheme.observables, space=with_transforms(scheme.space, {}))
        relocated = relocated_departures(observables, reports, fields, forecast.times)
        residual = np.where(np.isfinite(relocated + residual), relocated, residual)
    transformed = analysis.departures, analysis.residual
    return replace(analysis, departures=departures, residual=residual, transformed=transformed)


def _for_filter(
    scheme: Scheme, forecast: SampledForecast, departures: Departures, solution: Solution | None
) -> EnsembleDepartures:
    """Return what the filter is told. If it makes the analysis, new channels are first corrected for their biases."""
    members_at = partial(forecast.members_at, scheme)
    if solution:
        return ensemble_departures(scheme, departures, members_at, solution.guess.states)
    told = ensemble_departures(scheme, departures, members_at, None)
    return replace(told, innovation=told.innovation - biases_of_new_channels(scheme, forecast.biases, departures))


def _after_a_first_filtering(
    scheme: Scheme, forecast: SampledForecast, context: CycleContext, filter_departures: EnsembleDepartures | None
) -> Departures:
    """Return the departures with any covariances between channels that a first analysis by the filter estimates."""
    departures = forecast.departures
    correlations = departures.observations.correlations
    if correlations is None or not correlations.awaits_estimate:
        return departures
    for_filter = filter_departures or _for_filter(scheme, forecast, departures, None)
    mean_alone = replace(scheme, makes_members=False, steps=())
    applied = forecast.unwritten().apply(mean_alone, AtReports(None, None, for_filter, context))
    residual = departures.residual(applied.sampled_states)[departures.used]
    return with_estimated_errors(departures, residual) or departures


def assimilate_sampled(
    scheme: Scheme,
    forecast: SampledForecast,
    context: CycleContext,
    filter_departures: EnsembleDepartures | None = None,
) -> Analysis:
    """Analyse a forecast at the reports, and apply the result to its fields.

    The filter uses `filter_departures` in place of the observations, if they are given.
    """
    departures = forecast.departures
    solution = gain = misfit = None
    if scheme.variational:
        scheme = within_reach(scheme, departures)
        solution = solve_at_reports(scheme, forecast.biases, departures, partial(forecast.problem, scheme))
        departures = solution.problem.departures
        misfit = solution.residual
        gain = Gain(solution.problem, solution.guess) if len(departures.used) else None
    else:
        departures = _after_a_first_filtering(scheme, forecast, context, filter_departures)
    for_filter = None
    if forecast.has_members and (scheme.makes_members or solution is None):
        for_filter = filter_departures or _for_filter(scheme, forecast, departures, solution)

    applied = forecast.apply(scheme, AtReports(solution, gain, for_filter, context))
    residual, biases = analysed_departures(
        scheme,
        forecast.biases,
        departures,
        solution,
        background=forecast.background,
        states=applied.sampled_states,
        fields=applied.fields,
        times=forecast.times,
    )
    filter_gain = None
    if for_filter and not solution:
        filter_gain = EnsembleGain(scheme, forecast, for_filter, context)
        if filter_departures:
            innovation = departures.innovation[departures.used]
            filter_gain = GainFromElsewhere(scheme, forecast, for_filter, context, innovation)
    analysis = Analysis(
        state=applied.state,
        members=applied.members,
        departures=departures,
        residual=residual,
        clipped=applied.clipped,
        parts=applied.parts,
        minimum=solution.minimum if solution else NO_MINIMUM,
        ensemble=applied.ensemble,
        window=applied.window,
        biases=biases,
        gain=gain or filter_gain,
        misfit=misfit,
    )
    return with_original_departures(scheme, forecast, analysis, applied.sampled_states, applied.fields)
