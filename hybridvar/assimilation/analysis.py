"""One analysis, from arrays to arrays. Files and cycling share it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures, Forecast, departures_of
from hybridvar.assimilation.ensemble import EnsembleOutcome, update_ensemble
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.safeguards import solved, within_reach
from hybridvar.assimilation.scheme import Scheme
from hybridvar.errors import warn
from hybridvar.filters.base import CycleContext, EnsembleDepartures
from hybridvar.filters.rescaling import centred, clip, variance
from hybridvar.filters.tapering import on_levels
from hybridvar.geometry import REFERENCE_PRESSURE
from hybridvar.observations import Observations
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.observations.relocation import Fields, has_moving_levels, relocated_departures
from hybridvar.variational import Minimum
from hybridvar.variational.cost import weakening
from hybridvar.variational.lbfgs import NO_MINIMUM

_GROSS = 3.0  # standard deviations from the analysis


@dataclass(frozen=True)
class Uncertainty:
    error: Array  # the standard deviation, (fields, ny, nx)
    draws: int  # 0 if it is exact
    influence: Array  # of every report; NaN if it was not used
    left_out: Array  # observed minus the analysis of all the others


@dataclass(frozen=True)
class Impact:
    shares: Array  # of every report; NaN if it was not used. Negative is good.
    actual: float  # the true change in the measure of error

    @classmethod
    def unknown(cls, reports: int) -> "Impact":
        return cls(np.full(reports, np.nan), np.nan)


@dataclass(frozen=True)
class Analysis:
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
    gain: Gain | None = None  # of a variational method that used some report
    uncertainty: Uncertainty | None = None  # if it has been asked for, like the next
    impact: Impact | None = None
    misfit: Array | None = None  # of the used reports at the minimum of J, before any value is clipped


def ensemble_departures(scheme: Scheme, departures: Departures, states: Array | None) -> EnsembleDepartures:
    """What the ensemble is told. Under Huber's norm, an outlier has the larger error that it had in the analysis,
    and adaptive inflation sees no gross error, which it would take for a lack of spread."""
    assert departures.members is not None
    observations, used = departures.observations, departures.used
    own, operator, innovation = observations[used], departures.operator[used], departures.innovation[used]
    own = on_levels(scheme.space, own, operator)
    for part in departures.observer[used].parts if departures.observer.parts else ():
        innovation[part.rows] -= departures.members[used[part.rows]].mean(axis=1)
        if part.derived.placed:
            scale = REFERENCE_PRESSURE / part.site.surface if part.derived.deepest.sigma else 1
            own.pressure[part.rows] = part.site.pressure * scale
        elif part.derived.column:  # localised where it is most sensitive
            strongest = np.abs(operator.weight[part.rows]).argmax(axis=1)
            own.pressure[part.rows] = scheme.space.pressure[operator.fields(scheme.space)[part.rows, strongest]]
    members = departures.members[used]
    if not (huber := scheme.variational and scheme.variational.huber) or states is None:
        return EnsembleDepartures(own, operator, members, innovation)
    size = np.abs(observations.value - departures.observer(states))[used] / own.error
    rows = np.flatnonzero(size < _GROSS)
    sound = EnsembleDepartures(own[rows], operator[rows], members[rows], innovation[rows])
    weakened = replace(own, error=own.error * weakening(size, huber))
    return EnsembleDepartures(weakened, operator, members, innovation, sound)


def bias_control(scheme: Scheme, forecast: Forecast, departures: Departures) -> BiasControl | None:
    if scheme.bias is None or (used := departures.observations[departures.used]).bias_group is None:
        return None
    if len(used) and np.all(used.bias_group != "") and not (forecast.biases and len(forecast.biases.groups)):
        warn(
            "Every report is corrected for bias, so the biases can drift with the model. Name the types or stations "
            "that are to stay uncorrected in observations.bias.anchors."
        )
    return BiasControl(scheme.bias, forecast.biases or Biases.unknown(1 + len(scheme.bias.predictors)), used)


def left_over(
    departures: Departures,
    states: Array,
    background: Array,
    bias: BiasControl | None,
    control: Array | None,
    relocated: Array | None = None,
) -> tuple[Array, Biases | None]:
    """Return observed minus the analysis, and the analysed biases. `control` is theirs, if the method has one.

    The departures of `on_analysed_levels` are `relocated`. A report that those levels no longer reach keeps its place.
    """
    observations, biases = departures.observations, None
    if departures.observer.parts:
        residual = departures.residual(states)
    else:  # from the increment, which keeps more digits
        residual = departures.innovation - departures.observer.direct(states - background)
    if bias:  # a filter has no control vector, so there the biases are fitted to what its analysis leaves
        biases = bias.analysed(bias.fitted(residual[departures.used]) if control is None else control)
    if relocated is not None:
        residual = np.where(np.isfinite(relocated + residual), relocated, residual)
    if bias and biases:
        residual -= biases.of(observations) - bias.prior.of(observations)
    return residual, biases


def on_analysed_levels(scheme: Scheme, departures: Departures, states: Fields, times: int) -> Array | None:
    """Return observed minus the analysis on the levels that its own surface pressure gives, if those have moved."""
    if not has_moving_levels(scheme.space):
        return None
    return relocated_departures(scheme.observables, departures.observations, states, times)


def assimilate(
    scheme: Scheme,
    forecast: Forecast,
    observations: Observations,
    context: CycleContext,
    given: EnsembleDepartures | None = None,
) -> Analysis:
    """`given` is what the ensemble is told, if not these observations."""
    scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
    departures, whole = departures_of(scheme, forecast, observations), forecast.whole
    now, bias = whole.fields(), bias_control(scheme, forecast, departures)

    states = members = gain = control = misfit = None
    minimum, outcome = NO_MINIMUM, EnsembleOutcome(context.inflation)
    if scheme.variational:
        near = within_reach(scheme, departures)
        problem, guess, minimum = solved(
            lambda given: Problem(near, whole, given, bias and bias_control(scheme, forecast, given)), departures
        )
        departures, bias = problem.given, problem.bias
        misfit = problem.departures(guess)
        states, parts, control = np.require(guess.states, requirements="W"), guess.parts, guess.control[problem.of_bias]
        gain = Gain(problem, guess if problem.is_linear and not problem.huber else replace(guess, states=states.copy()))
        gain = gain if gain.count else None
    if forecast.perturbations is not None and (scheme.makes_members or states is None):
        given = given or ensemble_departures(scheme, departures, states)
        variational = None if states is None else states[now]
        increment, members, outcome = update_ensemble(scheme, forecast, given, context, variational, gain)
        if states is None:
            states, parts = whole.background + increment, {"ensemble": increment}
    assert states is not None

    by_time = states.reshape(whole.times, *scheme.space.shape)
    masks = [forecast.mask] * whole.times if whole.mask is None else whole.mask.reshape(by_time.shape)
    moves = [clip(state, *scheme.bounds, mask) for state, mask in zip(by_time, masks, strict=True)]
    state, clipped = by_time[whole.slot], {"analysis": moves[whole.slot]}
    if (members := members if scheme.makes_members else None) is not None:
        members += scheme.space.centre_of_members(state)
        clipped["members"] = clip(members, *scheme.bounds, scheme.space.mask_of_members(forecast.mask))
    states = by_time.reshape(states.shape)
    relocated = on_analysed_levels(scheme, departures, states, whole.times)
    residual, biases = left_over(departures, states, whole.background, bias, control, relocated)
    parts, window = {name: part[now] for name, part in parts.items()}, by_time if forecast.window else None
    return Analysis(
        state, members, departures, residual, clipped, parts, minimum, outcome, window, biases, gain, misfit=misfit
    )


def analysis_alone(scheme: Scheme, forecast: Forecast, observations: Observations) -> Analysis:
    """Without the cost of new members, where the method can do without them."""
    return assimilate(replace(scheme, makes_members=False, steps=()), forecast, observations, CycleContext())


# The largest increment, the members' unmasked area, and their variance over it before and after.
TOTALS = np.dtype([(name, float) for name in ("largest", "area", "background", "analysis")])


def field_totals(
    area: Array, mask: Array | None, increment: Array, perturbations: Array | None, members: Array | None
) -> Array:
    """A row of `TOTALS` for each field."""
    totals = np.full(len(increment), np.nan, TOTALS)
    for number, own in enumerate(totals):
        weight = area * (1 if mask is None else ~mask[number])
        own["largest"], own["area"] = np.abs(increment[number]).max(), weight.sum()
        if perturbations is not None:
            own["background"] = np.sum(variance(perturbations[:, number]) * weight)
        if members is not None:
            own["analysis"] = np.sum(variance(centred(members[:, number])) * weight)
    return totals
