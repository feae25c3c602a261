"""A cycle maps one explicit state to the next: forecast through the window, observe, analyse, score at its end."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hybridvar.arrays import Array, is_sound
from hybridvar.assimilation.analysis import Analysis, Impact, assimilate
from hybridvar.assimilation.columns import Columns
from hybridvar.assimilation.departures import Departures, Forecast, Window
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import Sequential
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.cycling.assessing import Assessing, forecast_impact
from hybridvar.cycling.loop import cycles
from hybridvar.cycling.scoring import cycle_labels, cycle_scores
from hybridvar.cycling.sensitivity import Forecasts
from hybridvar.cycling.source import Reports, Scorer, Source
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.errors import DivergenceError, InputError
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.filters.rescaling import centred
from hybridvar.models import forecast
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations
from hybridvar.observations.bias import Biases
from hybridvar.tuning.adaptive import Weight


@dataclass(frozen=True)
class State:
    """Everything that the next cycle needs."""

    cycle: int
    truth: Array | None  # of a twin experiment
    states: Array  # the analysis, the K members, then the forecasts from earlier analyses, youngest first
    hosts: Array | None  # the host state that drives each of them
    background: Array  # of this cycle's analysis
    inflation: InflationState
    weight: Weight | None = None  # if it is adaptive
    covariance: Array | None = None  # of a Kalman filter
    window: Array | None = None  # this cycle's analysis at every slot
    biases: Biases | None = None
    error: Array | None = None  # the standard deviation of this cycle's analysis error


@dataclass(frozen=True)
class CycleRecord:
    """What one cycle gave."""

    scores: scores.Scores
    prior: Forecast
    forecasts: Array  # valid at this cycle, by lead time
    seconds: float  # spent minimising
    reports: Reports
    departures: Departures
    feedback: Any  # of real reports


@dataclass(frozen=True)
class _Run:
    """The truth, if there is one, the states and their hosts at each slot of a window, from its start."""

    truths: list[Array]
    states: list[Array]
    hosts: list[Any]


@dataclass(frozen=True)
class Schedule:
    cycles: int
    spin_up: int
    members: int  # 0 without an ensemble
    forecast_cycles: int
    slot: int  # of the analysis
    has_window: bool  # whether the method takes the forecast at every slot
    from_mean: bool  # whether the background is the members' mean, and not the control
    initial_error: float | None  # as a share of the climate's variability; None for draws from the static covariance
    ensemble_scale: float
    first_inflation: float
    shift: int = 0  # time steps before and after the analysis, at which the members join α's ensemble


class WeightFollower(Protocol):
    """Moves the static weight with the innovations."""

    first: Weight

    def update(
        self, weight: Weight, prior: Forecast, reports: Observations, departures: Departures, rng: np.random.Generator
    ) -> Weight: ...


class Experiment:
    def __init__(
        self,
        scheme: Scheme,
        source: Source,
        scoring: Scorer,
        schedule: Schedule,
        follower: WeightFollower | None = None,
        sequential: Sequential | Columns | None = None,
        climate: Array | None = None,
        biases: Biases | None = None,
    ) -> None:
        """`sequential` is a Kalman filter that makes the analyses, and `climate` a state that is every background."""
        self.scheme, self.source, self.scoring, self.schedule = scheme, source, scoring, schedule
        self.model, self.members, self.slots, self.slot = source.model, schedule.members, source.slots, schedule.slot
        self.follower, self.sequential, self.climate, self._biases = follower, sequential, climate, biases
        self.assessing = Assessing()  # only a run that keeps its results asks for more
        self.twin = source if isinstance(source, Twin) else None
        self.leads = np.arange(1, schedule.forecast_cycles + 1)
        self._members = slice(1, 1 + self.members)
        self._chain = np.r_[0, self._members.stop + np.arange(len(self.leads) - 1)]  # the forecasts, by lead time

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The coordinates of the scores, and their attributes."""
        coords, attrs = self.scoring.labels()
        if self.twin and self.assessing.impact:
            coords["station"] = self.twin.names_of(self.twin.stations).astype(str)
        return cycle_labels(self.model.space) | coords, attrs

    def _time(self, done: int, slot: int = 0) -> float:
        """At a slot of the window that follows this many cycles."""
        return self.source.start + (done + slot / self.slots) * self.model.seconds

    def start(self) -> State:
        truth, first = self.source.first(self.scheme, self.members, self.schedule.initial_error)
        if not all(np.isfinite(own).all() for own in (truth, first) if own is not None):
            raise DivergenceError("the model blew up before the first cycle. Check its parameters and time step.")
        states = np.concatenate([first, np.repeat(first[:1], len(self.leads) - 1, axis=0)])
        states, hosts = (states, None) if self.model.nest is None else (self.model.nest.cut(states), states)
        weight, dynamics = self.follower.first if self.follower else None, self._dynamics(hosts, self._time(0))
        covariance = self.sequential.first_covariance(dynamics, states[0]) if self.sequential else None
        inflation = InflationState(self.schedule.first_inflation)
        return State(0, truth, states, hosts, states[0], inflation, weight, covariance, None, self._biases)

    def _dynamics(self, hosts: Array | None, time: float) -> Dynamics:
        return Dynamics(None if hosts is None else hosts[0], self.model, self.slots, time)

    def _require_sound(self, cycle: int, truths: list[Array], states: Array) -> None:
        truth_is_sound = not truths or is_sound(truths[-1])
        if not (sound := np.r_[truth_is_sound, is_sound(states, (1, 2, 3))]).all():
            names = ["the truth", "the control forecast", *(f"member {k}" for k in range(self.members))]
            names += [f"the {lead * self.model.hours:g} h forecast" for lead in self.leads[1:]]
            raise DivergenceError(
                f"{names[sound.argmin()]} blew up in cycle {cycle}. Try less inflation, or a shorter time step."
            )

    def forecast(self, state: State) -> _Run:
        times = [self._time(state.cycle, slot) for slot in range(self.slots)]
        run = _Run(self.source.truths(state.truth, times), [state.states], [state.hosts])
        for time in times:
            states, hosts = forecast(self.model, run.states[-1], run.hosts[-1], self.slots, time)
            run.states.append(states)
            run.hosts.append(hosts)
        self._require_sound(state.cycle + 1, run.truths, run.states[-1])
        return run

    def _forecast(self, states: Array) -> Forecast:
        """From the states at one time, or stacked over several."""
        members, background = states[self._members], states[0]
        if self.climate is not None:
            background = np.tile(self.climate, (len(background) // len(self.climate), 1, 1))
        elif self.members and self.schedule.from_mean:
            background = members.mean(axis=0)
        return Forecast(background, self.schedule.ensemble_scale * centred(members) if self.members else None)

    def _perturbations_at(self, state: State, run: _Run, step: int) -> Array:
        """So many time steps from the start of the window, which may be beyond its end."""
        slot = min(step // (length := self.model.steps // self.slots), self.slots)
        members, hosts = run.states[slot][self._members], run.hosts[slot][self._members] if self.model.nest else None
        if left := step - slot * length:
            members = forecast(self.model, members, hosts, time=self._time(state.cycle, slot), steps=left)[0]
        if not is_sound(members):
            raise DivergenceError(f"a member blew up after cycle {state.cycle + 1}. Try a shorter time step.")
        return self.schedule.ensemble_scale * centred(members)

    def _prior(self, state: State, run: _Run) -> Forecast:
        now, step = self._forecast(run.states[self.slot]), self.slot * self.model.steps // self.slots
        if self.members and (shift := self.schedule.shift) and "ensemble" in self.scheme.weights:
            shifted = [self._perturbations_at(state, run, step + own) for own in (-shift, shift)]
            now = replace(now, shifted=np.vstack(shifted))
        if not self.schedule.has_window:
            return now
        whole = self._forecast(np.concatenate([states[: self._members.stop] for states in run.states], axis=1))
        dynamics = self._dynamics(run.hosts[0], self._time(state.cycle))
        return replace(now, window=Window(whole.background, whole.perturbations, len(run.states), self.slot, dynamics))

    def _to_the_end(self, cycle: int, analysis: Analysis, run: _Run) -> Analysis:
        """An analysis from inside the window, and its members, forecast to the end of it."""
        states = analysis.state[None] if analysis.members is None else np.vstack([[analysis.state], analysis.members])
        hosts = None if self.model.nest is None else run.hosts[self.slot][: len(states)]
        for slot in range(self.slot, self.slots):
            states, hosts = forecast(self.model, states, hosts, self.slots, self._time(cycle - 1, slot))
        self._require_sound(cycle, run.truths, states)
        state = states[1:].mean(axis=0) if self.members and self.schedule.from_mean else states[0]
        return replace(analysis, state=state, members=states[1:] if self.members else None)

    def observe(self, state: State, run: _Run) -> Reports:
        return self.source.observe(state.cycle + 1, run.truths, self._forecast(run.states[self.slot]), self.slot)

    def analyse(self, state: State, run: _Run, reports: Reports) -> tuple[State, CycleRecord]:
        cycle, nest, observations = state.cycle + 1, self.model.nest, reports.observations
        prior = replace(self._prior(state, run), biases=state.biases)
        hosts, inside = run.hosts[-1], self.slot < self.slots
        if hosts is not None and self.twin:
            nudged = self.twin.nudge(hosts[: self._members.stop], run.truths[-1], cycle)
            hosts = np.concatenate([nudged, hosts[self._chain[:-1]]])
        driving = run.hosts[self.slot] if inside else hosts
        host = nest.cut(driving[self._members]) if nest else None
        dynamics = self._dynamics(driving, self._time(state.cycle, self.slot))
        context = CycleContext(state.inflation, self.source.seed, cycle, host, dynamics)

        scheme, weight, covariance = self.scheme, state.weight, state.covariance
        more: scores.Scores = {}
        if weight:
            static = np.full(scheme.space.shape[0], weight.value)
            scheme = replace(scheme, weights={"static": static, "ensemble": 1 - static})
        if self.sequential and covariance is not None:
            filtered = self.sequential.assimilate(prior, observations, covariance)
            analysis, covariance, last = filtered.analysis, filtered.covariance, Forecast(filtered.background, None)
            more |= scores.spread_scores(scheme.space, *filtered.variances)
        else:
            analysis, last = assimilate(scheme, prior, observations, context), prior
        if weight and self.follower:
            more["static_weight"] = ((), weight.value)
            weight = self.follower.update(weight, prior, observations, analysis.departures, context.random("blocks"))
        if self.assessing.draws:
            seed = int(context.random("draws").integers(2**31))
            analysis = replace(analysis, uncertainty=uncertainty(scheme, prior, analysis, self.assessing.draws, seed))
        truth = run.truths[-1] if run.truths else None
        if how := self.assessing.impact:
            steps = round((len(self.leads) + 1 - self.slot / self.slots) * self.model.steps)
            ahead = Forecasts(self.model, driving, dynamics.time, steps)
            impact = forecast_impact(how, scheme, self.source, ahead, (cycle, len(self.leads)), truth, prior, analysis)
            analysis = replace(analysis, impact=impact or Impact.unknown(len(observations)))
        if inside:
            analysis, last = self._to_the_end(cycle, analysis, run), self._forecast(run.states[-1])

        chain = run.states[-1][self._chain]
        begun = np.where((self.leads <= cycle)[:, None, None, None], chain, np.nan)
        record, feedback = self.scoring(cycle, run.truths, begun, last, analysis, reports)
        record |= cycle_scores(scheme.space, last, analysis) | more
        members = chain[:0] if analysis.members is None else analysis.members
        states = np.concatenate([analysis.state[None], members, chain[:-1]])
        following = State(
            cycle=cycle,
            truth=truth,
            states=states,
            hosts=hosts,
            background=last.background,
            inflation=analysis.ensemble.state,
            weight=weight,
            covariance=covariance,
            window=analysis.window,
            biases=analysis.biases,
            error=analysis.uncertainty.error if analysis.uncertainty else None,
        )
        seconds = analysis.minimum.seconds
        return following, CycleRecord(record, prior, chain, seconds, reports, analysis.departures, feedback)

    def spin_up(self) -> State:
        state = self.start()
        for following, _ in cycles(self, state, self.schedule.spin_up):
            state = following
        return state

    def next_forecast(self, state: State) -> Forecast:
        return self._prior(state, self.forecast(state))

    def growth(self, state: State) -> dict[float, Array]:
        """The analysis perturbations, and what they become by 6, 12 and 24 h, or the nearest whole cycles."""
        if not self.members:
            raise InputError("perturbation diagnostics need an ensemble, and this experiment runs none.")
        wanted = {max(round(hours / self.model.hours), 1) for hours in (6, 12, 24)}
        states, hosts, found = state.states, state.hosts, {0.0: centred(state.states[self._members])}
        for lead in range(1, max(wanted) + 1):
            states, hosts = forecast(self.model, states, hosts, time=self._time(state.cycle + lead - 1))
            if lead in wanted:
                found[lead * self.model.hours] = centred(states[self._members])
        return found
