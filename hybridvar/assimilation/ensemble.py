"""The new perturbations: the filter, and then each rescaling step in its order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.base import CycleContext, EnsembleDepartures, Prior, Step
from hybridvar.filters.inflation import InflationState
from hybridvar.observations.operator import among_members


@dataclass(frozen=True)
class EnsembleOutcome:
    """What the update of the ensemble leaves for the next cycle and for the summary."""

    state: InflationState = field(default_factory=InflationState)
    at_limit: bool = False  # whether the adaptive factor was held at its minimum or maximum
    inflation: float = 1.0  # as applied: where fields have limits of their own, the mean over the fields
    effective_size: float | None = None  # of a particle filter's ensemble
    stride: int | None = None  # of the LETKF, if it chose one

    @classmethod
    def of(cls, prior: Prior, at_limit: bool) -> "EnsembleOutcome":
        """From what the filter and the steps have reported."""
        said, state = prior.reported, prior.context.inflation
        return cls(state, at_limit, float(said.get("inflation", 1)), said.get("effective_size"), said.get("stride"))


def prior_of(
    scheme: Scheme, perturbations: Array, departures: EnsembleDepartures, context: CycleContext
) -> tuple[Prior, bool]:
    """With the inflation that the innovations call for, and whether that is at a limit."""
    sound, space = departures.sound or departures, scheme.space.of_members
    placed = among_members(scheme.space, sound.observations)
    state, factor, at_limit = scheme.inflation(context.inflation, space, placed, *sound.scaled)
    operator, observed = departures.operator, None
    if scheme.space.coarse and len(operator.index):
        placed = among_members(scheme.space, departures.observations)
        departures = replace(departures, observations=placed, operator=operator.on_members(scheme.space))
    if context.cycle is not None and len(operator.index):
        observed = np.isin(np.arange(scheme.space.shape[0]), operator.fields(scheme.space)[operator.weight != 0])
    context = replace(context, inflation=state)
    return Prior(space, perturbations, departures, context, None, factor, observed), at_limit


def rescaled(steps: Iterable[Step], perturbations: Tensor, prior: Prior) -> Tensor:
    for step in steps:
        perturbations = step(perturbations, prior)
    return perturbations


def update_ensemble(
    scheme: Scheme,
    forecast: Forecast,
    departures: EnsembleDepartures,
    context: CycleContext,
    analysis: Array | None,
    gain: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, EnsembleOutcome]:
    """The increment of the filter's mean, and the new perturbations.

    `analysis` is the variational one. Without it the filter makes its own, at every time of the window.
    """
    assert forecast.perturbations is not None and scheme.filter is not None
    prior, at_limit = prior_of(scheme, forecast.perturbations, departures, context)
    onto = scheme.space.coarse.from_fine if scheme.space.coarse else lambda states: states
    prior = replace(prior, analysis=None if analysis is None else onto(analysis))
    prior = filtered = replace(prior, gain=(lambda innovations: onto(gain(innovations))) if gain else None)
    fields, whole = slice(None), forecast.whole
    if analysis is None:
        filtered = replace(prior, space=prior.space.repeated(whole.times), perturbations=whole.perturbations)
        fields = whole.fields()
    if len(departures.innovation) or not scheme.filter.needs_observations:
        increment, analysed = scheme.filter(filtered)
    else:
        increment, analysed = np.zeros(filtered.space.shape), filtered.perturbations.copy()
    analysed = np.require(rescaled(scheme.steps, analysed[:, fields], prior), requirements="W")
    return scheme.space.from_members(increment), analysed, EnsembleOutcome.of(prior, at_limit)
