"""One analysis, from arrays to arrays. Files and cycling share it."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.filters.inflation import Memory
from hybridvar.filters.rescaling import clip
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Operator, Status
from hybridvar.variational import Minimum
from hybridvar.workflows.forecast import Departures, Forecast, compare
from hybridvar.workflows.incremental import Problem
from hybridvar.workflows.renewal import Evidence, Inflation, Occasion, renew
from hybridvar.workflows.scheme import Scheme

_GROSS = 3.0  # standard deviations from the analysis


@dataclass(frozen=True)
class Analysis:
    state: Array
    members: Array | None
    departures: Departures
    residual: Array  # observed minus analysis
    parts: dict[str, Array]  # the static and the ensemble share of the increment
    minimum: Minimum | None
    inflation: Inflation
    clipped: dict[str, tuple[Array, Array]]  # count and largest move, by field
    window: Array | None = None  # the analysis at every time, (times, fields, ny, nx)
    effective_size: float | None = None  # of the particle filter's ensemble


def _as_levels_are_labelled(space: Space, operator: Operator, pressure: Array) -> Array:
    """Levels that follow the terrain are localised by their labels, so a report takes the label of where H puts it."""
    follows = np.concatenate([np.full(own.levels, bool(own.sigma)) for own in space.variables])
    fields = operator.fields(space)
    weight = np.abs(operator.weight) * follows[fields]
    total = weight.sum(axis=1)
    label = np.sum(weight * space.log_pressure(space.pressure)[fields], axis=1) / np.where(total > 0, total, 1)
    return np.where(total > 0, np.exp(label), pressure)


def evidence_of(scheme: Scheme, observations: Observations, departures: Departures, states: Array | None) -> Evidence:
    """What the ensemble is told. Under Huber's norm, an outlier has the larger error that it had in the analysis,
    and adaptive inflation sees no gross error, which it would take for a lack of spread."""
    assert departures.members is not None
    used = np.flatnonzero(departures.status == Status.USED)
    own, operator, innovation = observations[used], departures.operator[used], departures.innovation[used]
    if any(variable.sigma for variable in scheme.space.variables):
        own = replace(own, pressure=_as_levels_are_labelled(scheme.space, operator, own.pressure))
    for number, variable in enumerate(scheme.space.variables):
        if variable.levels == 1:  # it is observed there, whatever pressure the report gives
            own.pressure[own.variable == number] = scheme.space.pressure[scheme.space.fields(variable.name)]
    for part in departures.observer[used].parts if departures.observer.parts else ():
        innovation[part.rows] -= departures.members[used[part.rows]].mean(axis=1)
        if part.derived.column:  # localised where it is most sensitive
            strongest = np.abs(operator.weight[part.rows]).argmax(axis=1)
            own.pressure[part.rows] = scheme.space.pressure[operator.fields(scheme.space)[part.rows, strongest]]
    members = departures.members[used]
    if not (huber := scheme.config.observations.huber) or states is None:
        return Evidence(own, operator, members, innovation)
    size = np.abs(observations.value - departures.observer(states))[used] / own.error
    rows = np.flatnonzero(size < _GROSS)
    sound = Evidence(own[rows], operator[rows], members[rows], innovation[rows])
    weakened = replace(own, error=own.error * np.sqrt(np.maximum(size / huber, 1)))
    return Evidence(weakened, operator, members, innovation, sound)


def assimilate(
    scheme: Scheme, forecast: Forecast, observations: Observations, occasion: Occasion, evidence: Evidence | None = None
) -> Analysis:
    """`evidence` is what the ensemble is told, if not these observations."""
    departures, whole = compare(scheme, forecast, observations), forecast.whole
    used, now = np.flatnonzero(departures.status == Status.USED), whole.fields()

    states, minimum, renewal = None, None, None
    if scheme.weights:
        guess, minimum = Problem(scheme, whole, observations[used], departures.observer[used]).solve()
        states, parts = np.require(guess.states, requirements="W"), guess.parts
    if forecast.perturbations is not None and (scheme.generator or states is None):
        evidence = evidence or evidence_of(scheme, observations, departures, states)
        renewal = renew(scheme, forecast, evidence, occasion, None if states is None else states[now])
        if states is None:
            states, parts = whole.background + renewal.increment, {"ensemble": renewal.increment}
    assert states is not None

    by_time = states.reshape(whole.times, *scheme.space.shape)
    moves = [clip(state, *scheme.bounds, forecast.mask) for state in by_time]
    state, clipped, members = by_time[whole.slot], {"analysis": moves[whole.slot]}, None
    if renewal is not None and scheme.generator:
        members = renewal.perturbations
        members += state
        clipped["members"] = clip(members, *scheme.bounds, forecast.mask)
    if departures.observer.parts:
        residual = observations.value - departures.observer(by_time.reshape(states.shape))
    else:  # from the increment, which keeps more digits
        residual = departures.innovation - departures.operator(by_time.reshape(states.shape) - whole.background)
    return Analysis(
        state,
        members,
        departures,
        np.where(np.isnan(departures.innovation), np.nan, residual),
        {name: part[now] for name, part in parts.items()},
        minimum,
        renewal.inflation if renewal else Inflation(occasion.memory),
        clipped,
        by_time if forecast.window else None,
        renewal.effective_size if renewal else None,
    )


def analysis_alone(scheme: Scheme, forecast: Forecast, observations: Observations) -> Analysis:
    """Without the cost of new members, where the method can do without them."""
    return assimilate(replace(scheme, generator=None, host_weight=None), forecast, observations, Occasion(Memory()))
