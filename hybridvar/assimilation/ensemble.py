"""Renew the perturbations: give the filter its reports, run it, and then apply each rescaling step in its order."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array, Tensor, release_freed_memory
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Prior, Step
from hybridvar.filters.gain import AtElements
from hybridvar.filters.inflation import InflationState
from hybridvar.filters.tapering import on_levels
from hybridvar.observations import Observations
from hybridvar.observations.nominal import localising_labels
from hybridvar.observations.operator import among_members
from hybridvar.observations.parts import Part
from hybridvar.progress import working_on
from hybridvar.variational.cost import weakening

_GROSS = 3.0  # standard deviations from the analysis


@dataclass(frozen=True)
class EnsembleOutcome:
    """An EnsembleOutcome is what the update of the ensemble leaves for the next cycle and for the summary."""

    state: InflationState = field(default_factory=InflationState)
    at_limit: bool = False  # whether the adaptive factor was held at its minimum or maximum
    inflation: float = 1.0  # as applied: where fields have limits of their own, the mean over the fields
    effective_size: float | None = None  # of a particle filter's ensemble
    stride: int | None = None  # of the LETKF, if it chose one

    @classmethod
    def of(cls, prior: Prior, at_limit: bool) -> "EnsembleOutcome":
        """Collect what the filter and the steps have reported."""
        return cls(
            state=prior.context.inflation,
            at_limit=at_limit,
            inflation=float(prior.reported.get("inflation", 1)),
            effective_size=prior.reported.get("effective_size"),
            stride=prior.reported.get("stride"),
        )


def _used_parts(departures: Departures) -> Sequence[Part]:
    """Return H of each derived quantity, for the reports that are used."""
    return departures.observer[departures.used].parts if departures.observer.parts else ()


def _localised_reports(scheme: Scheme, departures: Departures) -> Observations:
    """Return the used reports, each with the pressure at which a filter localises it.

    One that senses a whole column lies at its nominal level, or else where it is most sensitive. The channels of a
    footprint whose errors are correlated are mixed by R^−½, so they all lie at their mean level.
    """
    space = scheme.space
    used = departures.used
    operator = departures.operator[used]
    reports = on_levels(space, departures.used_reports, operator)
    pressure = reports.pressure.copy()
    for part in _used_parts(departures):
        labels = localising_labels(part, departures.used_reports.pressure[part.rows])
        if labels is not None:
            pressure[part.rows] = labels
        elif part.derived.column:
            pressure[part.rows] = space.pressure[space.field_of(operator[part.rows].strongest())]
    if reports.correlations is not None:
        rows = np.flatnonzero((reports.correlations.footprint >= 0) & np.isfinite(pressure) & (pressure > 0))
        _, footprint = np.unique(reports.correlations.footprint[rows], return_inverse=True)
        mean_log_pressure = np.bincount(footprint, np.log(pressure[rows])) / np.bincount(footprint)
        pressure[rows] = np.exp(mean_log_pressure)[footprint]
    return replace(reports, pressure=pressure)


def ensemble_departures(
    scheme: Scheme, departures: Departures, members_at: AtElements, states: Array | None
) -> EnsembleDepartures:
    """Return the reports as the filter takes them. `states` are the variational analysis, if there is one.

    Under Huber's norm, an outlier has the larger error that it had in the analysis, and adaptive inflation sees no
    gross error, which it would take for a lack of spread.
    """
    assert departures.members is not None
    used = departures.used
    reports = _localised_reports(scheme, departures)
    operator = departures.operator[used]
    members = departures.members[used]
    innovation = departures.innovation[used]
    for part in _used_parts(departures):
        innovation[part.rows] -= members[part.rows].mean(axis=1)  # a nonlinear H of the mean is not the mean of H

    huber = scheme.variational and scheme.variational.huber
    if not huber or states is None:
        return EnsembleDepartures(reports, operator, members, innovation, members_at=members_at)
    residual = (departures.observations.value - departures.observer(states))[used]
    size = np.abs(departures.error.whiten(residual))
    rows = np.flatnonzero(size < _GROSS)
    sound = EnsembleDepartures(reports[rows], operator[rows], members[rows], innovation[rows])
    weakened = replace(reports, error=reports.error * weakening(size, huber))
    return EnsembleDepartures(weakened, operator, members, innovation, sound, members_at)


def prior_of(
    scheme: Scheme, perturbations: Array, departures: EnsembleDepartures, context: CycleContext
) -> tuple[Prior, bool]:
    """Return the filter's prior, with the inflation that the innovations call for, and whether that is at a limit."""
    space = scheme.space
    sound = departures.sound or departures
    operator = departures.operator
    has_reports = len(operator) > 0  # the departures of another system have no operator, and no places
    placed = among_members(space, sound.observations) if has_reports else sound.observations
    inflation_state, factor, at_limit = scheme.inflation(context.inflation, space.of_members, placed, *sound.scaled)

    if space.coarse and has_reports:
        placed = among_members(space, departures.observations)
        departures = replace(departures, observations=placed, operator=operator.on_members(space))
    observed_fields = None
    if context.cycle is not None and has_reports:
        observed_fields = np.isin(np.arange(space.shape[0]), space.field_of(operator.elements()))
    prior = Prior(
        space=space.of_members,
        perturbations=perturbations,
        departures=departures,
        context=replace(context, inflation=inflation_state),
        inflation=factor,
        observed_fields=observed_fields,
    )
    return prior, at_limit


def rescaled(steps: Iterable[Step], perturbations: Tensor, prior: Prior) -> Tensor:
    """Apply the rescaling steps in their order."""
    for step in steps:
        perturbations = step(perturbations, prior)
    return perturbations


@working_on("Renewing the members")
def update_ensemble(
    scheme: Scheme,
    forecast: Forecast,
    departures: EnsembleDepartures,
    context: CycleContext,
    analysis: Array | None,
    gain: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, EnsembleOutcome]:
    """Return the increment of the filter's mean, the new perturbations, and what the next cycle needs to know.

    `analysis` is the variational one. Without it the filter makes its own, at every time of the window.
    """
    assert forecast.perturbations is not None and scheme.filter is not None
    coarse = scheme.space.coarse

    def on_members_grid(states: Array) -> Array:
        return coarse.from_fine(states) if coarse else states

    prior, at_limit = prior_of(scheme, forecast.perturbations, departures, context)
    if gain:
        prior = replace(prior, gain=lambda innovations: on_members_grid(gain(innovations)))
    if analysis is None:
        window = forecast.whole
        filtered = replace(prior, space=prior.space.repeated(window.times), perturbations=window.perturbations)
        now = window.fields()
    else:
        prior = replace(prior, analysis=on_members_grid(analysis))
        filtered = prior
        now = slice(None)

    if len(departures.innovation) or not scheme.filter.needs_observations:
        increment, analysed = scheme.filter(filtered)
    else:
        increment = np.zeros(filtered.space.shape)
        analysed = filtered.perturbations.copy()
    analysed = np.require(rescaled(scheme.steps, analysed[:, now], prior), requirements="W")
    return scheme.space.from_members(increment), analysed, EnsembleOutcome.of(prior, at_limit)


def members_in_single_precision(
    scheme: Scheme, forecast: Forecast, departures: EnsembleDepartures, context: CycleContext, centre: Array
) -> tuple[Array, EnsembleOutcome]:
    """Return the new members around a centre, from a filter that `rounds` them, and what the next cycle needs."""
    assert forecast.perturbations is not None and scheme.filter is not None
    prior, at_limit = prior_of(scheme, forecast.perturbations, departures, context)
    release_freed_memory()  # the peak comes now, so neither the minimisation nor the filter is to leave any behind
    members = scheme.filter.rounded_members(prior, centre)
    release_freed_memory()
    return members, EnsembleOutcome.of(prior, at_limit)
