"""A cycle maps one explicit state to the next: forecast through the window, observe, analyse, score at its end."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.diagnostics import scores
from hybridvar.errors import DivergenceError, InputError, concerning, warn
from hybridvar.filters.inflation import Memory
from hybridvar.filters.rescaling import centred
from hybridvar.models import forecast
from hybridvar.models.dynamics import Dynamics, require_derivatives
from hybridvar.observations import Observations
from hybridvar.tuning.adaptive import Weight
from hybridvar.workflows.forecast import Departures, Forecast, Window
from hybridvar.workflows.limits import require_few_members, require_small_ensemble
from hybridvar.workflows.models import climate
from hybridvar.workflows.renewal import Occasion
from hybridvar.workflows.scheme import build_scheme
from hybridvar.workflows.scoring import Scoring
from hybridvar.workflows.sequential import Sequential
from hybridvar.workflows.step import Analysis, assimilate
from hybridvar.workflows.tuning.online import Follower
from hybridvar.workflows.twin import Twin

Progress = Callable[[int, int], None]
HUGE = 1e30  # beyond this a forecast has blown up, though it is still finite


@dataclass(frozen=True)
class State:
    """Everything that the next cycle needs."""

    cycle: int
    truth: Array
    states: Array  # the analysis, the K members, then the forecasts from earlier analyses, youngest first
    hosts: Array | None  # the host state that drives each of them
    background: Array  # of this cycle's analysis
    memory: Memory
    weight: Weight | None = None  # if it is adaptive
    covariance: Array | None = None  # of a Kalman filter
    window: Array | None = None  # this cycle's analysis at every slot

    def arrays(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in "memory", "weight":
            if part := own.pop(name):
                own |= {f"{name}_{key}": value for key, value in asdict(part).items()}
        return own

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "State":
        own: dict[str, Any] = {field.name: arrays.get(field.name) for field in fields(cls)}
        for name, kind in ("memory", Memory), ("weight", Weight):
            if values := [float(arrays[key]) for each in fields(kind) if (key := f"{name}_{each.name}") in arrays]:
                own[name] = kind(*values)
        own["cycle"] = int(own["cycle"])
        return cls(**own)


@dataclass(frozen=True)
class Step:
    """What one cycle gave."""

    state: State
    scores: scores.Scores
    prior: Forecast
    forecasts: Array  # valid at this cycle, by lead time
    seconds: float  # spent minimising
    observations: Observations
    group: Array  # of each observation
    departures: Departures


@dataclass(frozen=True)
class _Run:
    """The truth, the states and their hosts at each slot of a window, from its start."""

    truths: list[Array]
    states: list[Array]
    hosts: list[Any]


class Experiment:
    def __init__(self, config: Config, quiet: bool = False) -> None:
        if config.cycling is None:
            raise InputError("this configuration has no model, so it is a single analysis. Use 'hybridvar analyse'.")
        self.config, self.keys, self.twin, traits = config, config.cycling, Twin(config), config.traits
        self.model, slots = self.twin.model, config.cycling.slots
        self.members = (self.keys.members or 0) if traits.has_members and (self.keys.members or 0) > 1 else 0
        require_small_ensemble((self.members + self.keys.forecast_cycles) * slots, self.model.space)
        require_few_members(self.members, config.method)
        if not traits.has_members and (self.keys.members or 0) > 1:
            warn(f"cycling.members has no effect: with method {config.method} no ensemble is run.")
        if traits.needs_model and self.keys.analysis_slot is not None:
            warn(f"cycling.analysis_slot has no effect: {config.method} analyses the whole window.")
        if traits.needs_model and self.keys.background not in (None, "control"):
            raise InputError(f"cycling.background: {config.method} needs a trajectory of the model, so only 'control'.")
        if traits.needs_model or config.perturbations.method == "singular_vectors":
            with concerning(f"method {config.method}" if traits.needs_model else "singular_vectors"):
                require_derivatives(self.model)
        self.scheme = build_scheme(config, self.model.space, bool(self.members), quiet=quiet)
        if self.members and self.scheme.generator is None:
            raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
        adaptive = config.method == "hybrid" and config.hybrid.static_weight == "adaptive"
        self.follower = Follower(config, self.model.space) if adaptive else None
        self.sequential = Sequential(self.scheme) if traits.covariance == "kalman" else None
        self.background = self.keys.background or ("mean" if traits.covariance == "ensemble" else "control")
        self._climate = climate(self.model).mean(axis=0) if self.background == "climatology" else None
        self.slot = slots // 2 + 1 if self.keys.analysis_slot is None else self.keys.analysis_slot
        self.slot = slots if traits.needs_model else self.slot
        self.has_window = traits.needs_model or (traits.time != "ignored" and (slots > 1 or self.slot == 0))
        self.leads = np.arange(1, self.keys.forecast_cycles + 1)
        self.scoring = Scoring(self.twin, self.leads)
        self._members = slice(1, 1 + self.members)
        self._chain = np.r_[0, self._members.stop + np.arange(len(self.leads) - 1)]  # the forecasts, by lead time

    def start(self) -> State:
        truth = self.twin.first_truth()
        if self.keys.initial_error == "static":
            assert self.scheme.static is not None
            first = self.twin.drawn_states(truth, self.members, self.scheme.static, self.scheme.unit)
        else:
            first = self.twin.first_states(truth, self.members, self.keys.initial_error)
        if not (np.isfinite(truth).all() and np.isfinite(first).all()):
            raise DivergenceError("the model blew up before the first cycle. Check its parameters and time step.")
        states = np.concatenate([first, np.repeat(first[:1], len(self.leads) - 1, axis=0)])
        states, hosts = (states, None) if self.model.nest is None else (self.model.nest.cut(states), states)
        weight = Weight(self.config.hybrid.starting_weight) if self.follower else None
        covariance = self.sequential.first_covariance(self._dynamics(hosts), states[0]) if self.sequential else None
        memory = Memory(self.config.perturbations.adaptive.initial)
        return State(0, truth, states, hosts, states[0], memory, weight, covariance)

    def _dynamics(self, hosts: Array | None) -> Dynamics:
        return Dynamics(None if hosts is None else hosts[0], self.model, self.keys.slots)

    def _require_sound(self, cycle: int, truth: Array, states: Array) -> None:
        sound = np.concatenate([np.all(np.abs(each) < HUGE, axis=(1, 2, 3)) for each in (truth[None], states)])
        if not sound.all():
            names = ["the truth", "the control forecast", *(f"member {k}" for k in range(self.members))]
            names += [f"the {lead * self.model.hours:g} h forecast" for lead in self.leads[1:]]
            raise DivergenceError(
                f"{names[sound.argmin()]} blew up in cycle {cycle}. Try less inflation, or a shorter time step."
            )

    def _run(self, state: State) -> _Run:
        run, slots = _Run([state.truth], [state.states], [state.hosts]), self.keys.slots
        for _ in range(slots):
            run.truths.append(forecast(self.twin.nature, run.truths[-1][None], None, slots)[0][0])
            states, hosts = forecast(self.model, run.states[-1], run.hosts[-1], slots)
            run.states.append(states)
            run.hosts.append(hosts)
        self._require_sound(state.cycle + 1, run.truths[-1], run.states[-1])
        return run

    def _forecast(self, states: Array) -> Forecast:
        """From the states at one time, or stacked over several."""
        members, background = states[self._members], states[0]
        if self._climate is not None:
            background = np.tile(self._climate, (len(background) // len(self._climate), 1, 1))
        elif self.members and self.background == "mean":
            background = members.mean(axis=0)
        return Forecast(background, self.config.hybrid.ensemble_scale * centred(members) if self.members else None)

    def _prior(self, run: _Run) -> Forecast:
        now = self._forecast(run.states[self.slot])
        if not self.has_window:
            return now
        whole = self._forecast(np.concatenate([states[: self._members.stop] for states in run.states], axis=1))
        dynamics = self._dynamics(run.hosts[0])
        return replace(now, window=Window(whole.background, whole.perturbations, len(run.states), self.slot, dynamics))

    def _to_the_end(self, cycle: int, analysis: Analysis, run: _Run) -> Analysis:
        """An analysis from inside the window, and its members, forecast to the end of it."""
        states = analysis.state[None] if analysis.members is None else np.vstack([[analysis.state], analysis.members])
        hosts = None if self.model.nest is None else run.hosts[self.slot][: len(states)]
        for _ in range(self.slot, self.keys.slots):
            states, hosts = forecast(self.model, states, hosts, self.keys.slots)
        self._require_sound(cycle, run.truths[-1], states)
        state = states[1:].mean(axis=0) if self.members and self.background == "mean" else states[0]
        return replace(analysis, state=state, members=states[1:] if self.members else None)

    def advance(self, state: State) -> Step:
        cycle, nest, run = state.cycle + 1, self.model.nest, self._run(state)
        prior, hosts, inside = self._prior(run), run.hosts[-1], self.slot < self.keys.slots
        observations, group = self.twin.observe(run.truths, cycle)
        if hosts is not None:
            nudged = self.twin.nudge(hosts[: self._members.stop], run.truths[-1], cycle)
            hosts = np.concatenate([nudged, hosts[self._chain[:-1]]])
        driving = run.hosts[self.slot] if inside else hosts
        host = nest.cut(driving[self._members]) if nest else None
        occasion = Occasion(state.memory, self.keys.seed, cycle, host, self._dynamics(driving))

        scheme, weight, covariance = self.scheme, state.weight, state.covariance
        more: scores.Scores = {}
        if weight:
            static = np.full(scheme.space.shape[0], weight.value)
            scheme = replace(scheme, weights={"static": static, "ensemble": 1 - static})
        if self.sequential and covariance is not None:
            filtered = self.sequential.assimilate(prior, observations, covariance, state.memory)
            analysis, covariance, last = filtered.analysis, filtered.covariance, Forecast(filtered.background, None)
            for when, variance in filtered.variances.items():
                more |= scores.spread_scores(scheme.space, when, variance)
        else:
            analysis, last = assimilate(scheme, prior, observations, occasion), prior
        if weight and self.follower:
            more["static_weight"] = ((), weight.value)
            weight = self.follower.update(weight, prior, observations, analysis.departures, occasion.random("blocks"))
        if inside:
            analysis, last = self._to_the_end(cycle, analysis, run), self._forecast(run.states[-1])

        chain = run.states[-1][self._chain]
        record = self.scoring(cycle, run.truths, chain, last, analysis, observations, group) | more
        members = chain[:0] if analysis.members is None else analysis.members
        states, memory = np.concatenate([analysis.state[None], members, chain[:-1]]), analysis.inflation.memory
        following = State(
            cycle, run.truths[-1], states, hosts, last.background, memory, weight, covariance, analysis.window
        )
        seconds = analysis.minimum.seconds if analysis.minimum else 0.0
        return Step(following, record, prior, chain, seconds, observations, group, analysis.departures)

    def spin_up(self) -> State:
        state = self.start()
        while state.cycle < self.keys.spin_up:
            state = self.advance(state).state
        return state

    def next_forecast(self, state: State) -> Forecast:
        return self._prior(self._run(state))

    def growth(self, state: State) -> dict[float, Array]:
        """The analysis perturbations, and what they become by 6, 12 and 24 h, or the nearest whole cycles."""
        if not self.members:
            raise InputError("perturbation diagnostics need an ensemble, and this experiment runs none.")
        wanted = {max(round(hours / self.model.hours), 1) for hours in (6, 12, 24)}
        states, hosts, found = state.states, state.hosts, {0.0: centred(state.states[self._members])}
        for lead in range(1, max(wanted) + 1):
            states, hosts = forecast(self.model, states, hosts)
            if lead in wanted:
                found[lead * self.model.hours] = centred(states[self._members])
        return found
