"""A cycle maps one explicit state to the next: forecast through the window, observe, analyse, score at its end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from hybridvar.arrays import Array, is_sound
from hybridvar.assimilation.analysis import Analysis, Impact, assimilate
from hybridvar.assimilation.departures import Departures, Forecast, Window
from hybridvar.assimilation.estimates import ParameterEstimate
from hybridvar.assimilation.filter_gain import FilterGain
from hybridvar.assimilation.iterative import IterativeSmoother, smoothed
from hybridvar.assimilation.large_scales import LargeScales, assimilate_towards
from hybridvar.assimilation.original_units import original_forecast, original_variance
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import KalmanFilter
from hybridvar.assimilation.simplified_kalman import SimplifiedKalmanFilter
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.cycling.assessing import Assessing, forecast_impact
from hybridvar.cycling.first_states import GivenStates
from hybridvar.cycling.hosts import StoredHosts
from hybridvar.cycling.initialisation import Initialisation, Initialised
from hybridvar.cycling.loop import cycles
from hybridvar.cycling.noise import Noise
from hybridvar.cycling.scoring import cycle_labels, cycle_scores
from hybridvar.cycling.sensitivity import Forecasts
from hybridvar.cycling.source import Reports, Scorer, Source
from hybridvar.cycling.state import CycleRecord, Schedule, State
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.errors import DivergenceError, InputError
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.filters.rescaling import centred
from hybridvar.geometry.amounts import transformed
from hybridvar.models.base import Hooks, hooked_forecast
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations
from hybridvar.observations.bias import Biases
from hybridvar.tuning.adaptive import Weight

_GROWTH_HOURS = (6, 12, 24)  # the lead times at which the growth of perturbations is shown


@dataclass(frozen=True)
class Trajectories:
    """Trajectories holds the forecasts through one window. Each list runs over the slots, from the window's start."""

    truths: list[Array]  # empty without a truth
    states: list[Array]  # stacked as in a `State`
    hosts: list[Any]  # stacked likewise, or None without a host
    restart: Any = None  # the states and the hosts at the step from which an incremental update runs again


@dataclass(frozen=True)
class Assimilated:
    """An Assimilated holds one analysis, with what its method carries to the next cycle."""

    scheme: Scheme  # with this cycle's weights
    analysis: Analysis
    background: Forecast  # that the analysis is scored beside, in the original units
    weight: Weight | None
    covariance: Array | None  # of a Kalman filter
    scores: scores.Scores  # that only this method has
    estimate: ParameterEstimate | None = None  # of the model's parameters


class WeightFollower(Protocol):
    """A WeightFollower moves the static weight of a hybrid with the innovations, from cycle to cycle."""

    first: Weight

    def update(
        self, weight: Weight, prior: Forecast, reports: Observations, departures: Departures, rng: np.random.Generator
    ) -> Weight:
        """Return the weight for the next cycle, from this cycle's weight and departures."""


def _led_by_their_mean(members: Array) -> Array:
    """Return the members, with their mean before them in the place of the control."""
    return np.vstack([[members.mean(axis=0)], members])


class Experiment:
    """An Experiment is the `System` of a model, in a twin experiment or on real reports.

    A cycle's window has `slots` equal parts. Slot 0 is its start and slot `slots` its end, and the analysis is made
    at `slot`. The states are stacked: the control, the members, and then the forecasts from earlier analyses.
    """

    def __init__(
        self,
        scheme: Scheme,
        source: Source,
        scoring: Scorer,
        schedule: Schedule,
        follower: WeightFollower | None = None,
        sequential: KalmanFilter | SimplifiedKalmanFilter | None = None,
        climate: Array | None = None,
        biases: Biases | None = None,
        initialisation: Initialisation | None = None,
        noise: Noise | None = None,
        large_scales: LargeScales | None = None,
    ) -> None:
        """Keep the parts of an experiment.

        `sequential` is a Kalman filter that makes the analyses, `climate` a state that is every background, and
        `biases` those of the reports in the first cycle.
        """
        self.scheme = scheme
        self.source = source
        self.scoring = scoring
        self.schedule = schedule
        self.follower = follower
        self.sequential = sequential
        self.climate = climate
        self.initialisation = initialisation
        self.noise = noise
        self.large_scales = large_scales
        self.model = source.model
        self.members = schedule.members
        self.slots = source.slots
        self.slot = schedule.slot
        self.assessing = Assessing()  # only a run that keeps its results asks for more
        self.kept: Sequence[str] = ()  # likewise: the kinds of state that it keeps of every cycle
        self.given: GivenStates | None = None  # in place of the source's own first states
        self.stored_hosts: StoredHosts | None = None  # of a limited area on real reports
        self.twin = source if isinstance(source, Twin) else None
        self.leads = np.arange(1, schedule.forecast_cycles + 1)
        self._first_biases = biases
        self._steps_in_a_slot = self.model.steps // self.slots
        self._analysis_step = self.slot * self._steps_in_a_slot
        # An incremental update runs the model again from this step of the window, at which a step of any host starts.
        first_forced = self._analysis_step - (initialisation.steps_before if initialisation else 0)
        self._restart_step = first_forced - first_forced % self.model.stride
        # Places in the stack of states. The chain is the forecasts by lead time, of which the control is the first.
        self._members = slice(1, 1 + self.members)
        self._control_and_members = slice(1 + self.members)
        self._chain = np.r_[0, self._members.stop + np.arange(len(self.leads) - 1)]

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the coordinates of the scores, and their attributes."""
        coords, attrs = self.scoring.labels()
        if self.twin and self.assessing.impact:
            coords["station"] = self.twin.names_of(self.twin.stations).astype(str)
        if self.noise:
            coords |= self.noise.labels()
        return cycle_labels(self.model.space) | coords, attrs

    def _time(self, done: int, slot: float = 0) -> float:
        """Return the time, in seconds, of a slot of the window that follows the first `done` cycles."""
        return self.source.start + (done + slot / self.slots) * self.model.seconds

    def slot_times(self, done: int) -> list[float]:
        """Return the time at the start of each slot of the window that follows the first `done` cycles."""
        return [self._time(done, slot) for slot in range(self.slots)]

    def _dynamics(self, hosts: Array | None, time: float) -> Dynamics:
        """Return the model from this time on, driven by the control's host if it has one."""
        return Dynamics(None if hosts is None else hosts[0], self.model, self.slots, time)

    def _with_longer_forecasts(self, first: Array) -> Array:
        """Return the first control and members as a whole stack, in which the control stands in for older forecasts."""
        return np.concatenate([first, np.repeat(first[:1], len(self.leads) - 1, axis=0)])

    def start(self) -> State:
        """Return the state before the first cycle."""
        if self.given:
            truth = self.twin.nature.first() if self.twin else None
            first = self.given.stacked(self.source, self.scheme, self.members, self.schedule.initial_error)
        else:
            truth, first = self.source.first(self.scheme, self.members, self.schedule.initial_error)
        if not np.isfinite(first).all() or (truth is not None and not np.isfinite(truth).all()):
            raise DivergenceError("the model blew up before the first cycle. Check its parameters and time step.")
        states = self._with_longer_forecasts(first)
        hosts = None
        if self.given and self.stored_hosts:
            _, first_hosts = self.source.first(self.scheme, self.members, self.schedule.initial_error)
            hosts = self._with_longer_forecasts(first_hosts)
        elif self.model.nest is not None:
            hosts = states
            states = self.model.nest.cut(hosts)
        covariance = None
        if self.sequential:
            control = transformed(self.model.space, states[0])
            covariance = self.sequential.first_covariance(self._dynamics(hosts, self._time(0)), control)
        return State(
            cycle=0,
            truth=truth,
            states=states,
            hosts=hosts,
            background=states[0],
            inflation=InflationState(self.schedule.first_inflation),
            weight=self.follower.first if self.follower else None,
            covariance=covariance,
            biases=self._first_biases,
        )

    def _require_sound(self, cycle: int, truths: list[Array], states: Array) -> None:
        """Raise a `DivergenceError` that names the first of the truth and the states that has blown up, if any has."""
        truth_is_sound = not truths or is_sound(truths[-1])
        sound = np.r_[truth_is_sound, is_sound(states, (1, 2, 3))]
        if sound.all():
            return
        names = ["the truth", "the control forecast"]
        names += [f"member {member}" for member in range(self.members)]
        names += [f"the {lead * self.model.hours:g} h forecast" for lead in self.leads[1:]]
        raise DivergenceError(
            f"{names[sound.argmin()]} blew up in cycle {cycle}. Try less inflation, or a shorter time step."
        )

    def _starts(self, state: State) -> Array:
        """Return the states that the next window's forecasts start from, with any initialised ones in their places."""
        if state.initialised is None:
            return state.states
        return np.concatenate([state.initialised.states, state.states[self._members.stop :]])

    def _forcing(self, initialised: Initialised | None, states: Array, first: int, steps: int) -> Hooks:
        """Return any hook that adds an analysis's increments over some steps, from `first` steps after it."""
        if not (self.initialisation and initialised):
            return ()
        return self.initialisation.forcing(initialised.increments, states, first, steps)

    def _advance(
        self, state: State, states: Array, hosts: Any, first: int, last: int, initialised: Initialised | None = None
    ) -> tuple[Array, Any]:
        """Forecast states and their hosts from one time step to another, counted from the start of the next window.

        They gain what is due of the last analysis's increments, and of this window's if those are `initialised`.
        """
        if first == last:
            return states, hosts
        steps = last - first
        since_analysis = first - self._analysis_step
        hooks = self._forcing(state.initialised, states, since_analysis + self.model.steps, steps)
        hooks += self._forcing(initialised, states, since_analysis, steps)
        time = self._time(state.cycle, first / self._steps_in_a_slot)
        states, hosts, _ = hooked_forecast(self.model, states, hosts, time, steps, hooks)
        return states, hosts

    def _as_stored(self, hosts: Any, done: int) -> Any:
        """Return the hosts at the end of so many cycles, with any stored ones in their places."""
        return self.stored_hosts.driving(hosts, self._time(done), self.members) if self.stored_hosts else hosts

    def forecast(self, state: State) -> Trajectories:
        """Forecast the truth and all the states through the next window."""
        truths = self.source.truths(state.truth, self.slot_times(state.cycle))
        slot_ends = range(0, self.model.steps + 1, self._steps_in_a_slot)
        at_step = {0: (self._starts(state), self._as_stored(state.hosts, state.cycle))}
        for first, last in pairwise(sorted({*slot_ends, self._restart_step})):
            at_step[last] = self._advance(state, *at_step[first], first, last)
        states = [at_step[step][0] for step in slot_ends]
        hosts = [at_step[step][1] for step in slot_ends]
        self._require_sound(state.cycle + 1, truths, states[-1])
        return Trajectories(truths, states, hosts, restart=at_step[self._restart_step])

    def _of_ensemble(self, stack: Any) -> Any:
        """Return the control's and the members' part of a stack of states or hosts, or None if there is no stack."""
        return None if stack is None else stack[self._control_and_members]

    def _as_forecast(self, states: Array) -> Forecast:
        """Return the background and the scaled perturbations of a stack of states, transformed.

        Each state may be at one time, or at several that are stacked along its fields.
        """
        space = self.model.space
        states = transformed(space, states)
        members = states[self._members]
        background = states[0]
        if self.climate is not None:
            background = np.tile(transformed(space, self.climate), (len(background) // len(self.climate), 1, 1))
        elif self.members and self.schedule.from_mean:
            background = members.mean(axis=0)
        perturbations = self.schedule.ensemble_scale * centred(members) if self.members else None
        needs_mean = self.members and self.scheme.saturation
        mean = dict(enumerate(members.mean(axis=0))) if needs_mean else {}
        return Forecast(background, perturbations, ensemble_mean=mean, scale=self.schedule.ensemble_scale)

    def _as_original_forecast(self, states: Array) -> Forecast:
        """Return the forecast that `_as_forecast` gives, in the original units."""
        return original_forecast(self.model.space, self._as_forecast(states))

    def _perturbations_at(self, state: State, run: Trajectories, step: int) -> Array:
        """Return the scaled perturbations `step` time steps from the start of the window, or even beyond its end."""
        slot = min(step // self._steps_in_a_slot, self.slots)
        states = self._of_ensemble(run.states[slot])  # in their usual places, on which any noise depends
        states, _ = self._advance(state, states, self._of_ensemble(run.hosts[slot]), slot * self._steps_in_a_slot, step)
        members = states[self._members]
        if not is_sound(members):
            raise DivergenceError(f"a member blew up after cycle {state.cycle + 1}. Try a shorter time step.")
        return self.schedule.ensemble_scale * centred(transformed(self.model.space, members))

    def _prior(self, state: State, run: Trajectories) -> Forecast:
        """Return the forecast at the slot of the analysis, with any window and time-shifted members that it needs."""
        prior = self._as_forecast(run.states[self.slot])
        shift = self.schedule.shift
        if self.members and shift and "ensemble" in self.scheme.weights:
            earlier = self._perturbations_at(state, run, self._analysis_step - shift)
            later = self._perturbations_at(state, run, self._analysis_step + shift)
            prior = replace(prior, shifted=np.vstack([earlier, later]))
        if not self.schedule.has_window:
            return prior
        stacked = np.concatenate([states[self._control_and_members] for states in run.states], axis=1)
        whole = self._as_forecast(stacked)
        dynamics = self._dynamics(run.hosts[0], self._time(state.cycle))
        window = Window(whole.background, whole.perturbations, len(run.states), self.slot, dynamics)
        return replace(prior, window=window)

    def observe(self, state: State, run: Trajectories) -> Reports:
        """Return the reports of the window that has just been forecast."""
        prior = self._as_original_forecast(run.states[self.slot])
        return self.source.observe(state.cycle + 1, run.truths, prior, self.slot)

    def _next_hosts(self, cycle: int, run: Trajectories) -> Array | None:
        """Return the hosts of the next cycle's states: drawn towards a twin's truth, or else as they are stored."""
        hosts = run.hosts[-1]
        if hosts is None:
            return None
        of_ensemble = hosts[self._control_and_members]
        if self.twin:
            of_ensemble = self.twin.nudge(of_ensemble, run.truths[-1], cycle)
        return self._as_stored(np.concatenate([of_ensemble, hosts[self._chain[:-1]]]), cycle)

    def _assimilate(
        self, state: State, run: Trajectories, prior: Forecast, reports: Observations, context: CycleContext
    ) -> Assimilated:
        """Analyse the prior by any Kalman filter or smoother, or else by the scheme. Then move any adaptive weight."""
        scheme = self.scheme.blended(prior.background, prior.perturbations)
        weight = state.weight
        covariance = state.covariance
        method_scores: scores.Scores = {}
        if weight:
            static = np.full(scheme.space.shape[0], weight.value)
            scheme = replace(scheme, weights={"static": static, "ensemble": 1 - static})
        if self.sequential and covariance is not None:
            filtered = self.sequential.assimilate(prior, reports, covariance)
            analysis = filtered.analysis
            covariance = filtered.covariance
            background = original_forecast(scheme.space, Forecast(filtered.background, None))
            before = original_variance(scheme.space, background.background, filtered.variances[0])
            after = original_variance(scheme.space, analysis.state, filtered.variances[1])
            method_scores |= scores.spread_scores(scheme.space, before, after)
        elif isinstance(scheme.filter, IterativeSmoother):
            hosts = None if state.hosts is None else run.hosts[0][self._members]
            analysis = smoothed(scheme, prior, reports, context, hosts)
            background = original_forecast(scheme.space, prior)
        elif self.large_scales and self.model.nest:
            host = transformed(scheme.space, np.asarray(self.model.nest.cut(run.hosts[self.slot][0])))
            constraint = self.large_scales.towards(host, prior.whole.slot)
            analysis = assimilate_towards(constraint, scheme, prior, reports, context)
            background = original_forecast(scheme.space, prior)
        else:
            analysis = assimilate(scheme, prior, reports, context)
            background = original_forecast(scheme.space, prior)
        if weight and self.follower:
            method_scores["static_weight"] = ((), weight.value)
            departures = analysis.as_analysed.departures
            weight = self.follower.update(weight, prior, reports, departures, context.random("blocks"))
        return Assimilated(scheme, analysis, background, weight, covariance, method_scores)

    def _with_error(self, scheme: Scheme, prior: Forecast, analysis: Analysis, context: CycleContext) -> Analysis:
        """Return the analysis with an estimate of its error, if the run asks for one."""
        if not self.assessing.draws:
            return analysis
        seed = int(context.random("draws").integers(2**31))
        return replace(analysis, uncertainty=uncertainty(scheme, prior, analysis, self.assessing.draws, seed))

    def _forecasts_for_impact(self, done: int, hosts: Array | None) -> Forecasts:
        """Return the model that runs from the analysis to the longest lead time after the end of its window."""
        cycles_ahead = len(self.leads) + 1 - self.slot / self.slots
        return Forecasts(self.model, hosts, self._time(done, self.slot), steps=round(cycles_ahead * self.model.steps))

    def _initialise(self, state: State, run: Trajectories, analysis: Analysis, hosts: Any) -> Initialised:
        """Return the control and the members at the time of their analysis, as forecasts are to start from them."""
        analyses = analysis.state[None] if analysis.members is None else np.vstack([[analysis.state], analysis.members])
        if self.initialisation is None:
            return Initialised(analyses, None)
        backgrounds = self._of_ensemble(run.states[self.slot])
        time = self._time(state.cycle, self.slot)
        initialised = self.initialisation.of(analyses, backgrounds, self._of_ensemble(hosts), time)
        if self.initialisation.steps_before:
            earlier, earlier_hosts = map(self._of_ensemble, run.restart)
            forced, _ = self._advance(
                state, earlier, earlier_hosts, self._restart_step, self._analysis_step, initialised
            )
            initialised = replace(initialised, states=forced)
        self._require_sound(state.cycle + 1, [], initialised.states)
        return initialised

    def _noise_scores(self, state: State, run: Trajectories, initialised: Initialised, hosts: Any) -> scores.Scores:
        """Return any tendencies of the new control forecast, and of the oldest forecast that the run has."""
        if self.noise is None:
            return {}
        oldest = self._chain[-1]
        states = np.stack([initialised.states[0], run.states[self.slot][oldest]])
        driving = None if hosts is None else np.stack([hosts[0], run.hosts[self.slot][oldest]])
        time = self._time(state.cycle, self.slot)
        if self.stored_hosts and driving is not None:
            driving = self.stored_hosts.driving(driving, time, members=0)
        increments = None if initialised.increments is None else initialised.increments[:1]
        forcing = self._forcing(replace(initialised, increments=increments), states, 0, self.model.steps)
        return replace(self.noise, model=self.model).scores(states, driving, time, forcing)  # with any new estimate

    def _to_the_end(self, state: State, run: Trajectories, initialised: Initialised) -> Initialised:
        """Forecast the control and the members from an analysis inside the window to the end of the window."""
        states = initialised.states
        hosts = self._of_ensemble(run.hosts[self.slot])
        for first, last in pairwise(range(self._analysis_step, self.model.steps + 1, self._steps_in_a_slot)):
            states, hosts = self._advance(state, states, hosts, first, last, initialised)
        self._require_sound(state.cycle + 1, run.truths, states)
        if not (self.members and self.schedule.from_mean):
            return replace(initialised, states=states)
        increments = None if initialised.increments is None else _led_by_their_mean(initialised.increments[1:])
        return Initialised(_led_by_their_mean(states[1:]), increments)

    def analyse(self, state: State, run: Trajectories, reports: Reports) -> tuple[State, CycleRecord]:
        """Analyse the window's reports, and score the result at its end. Return the next state, and the record."""
        cycle = state.cycle + 1
        truth = run.truths[-1] if run.truths else None
        is_inside_window = self.slot < self.slots
        prior = replace(self._prior(state, run), biases=state.biases)
        next_hosts = self._next_hosts(cycle, run)
        hosts = run.hosts[self.slot] if is_inside_window else next_hosts  # at the time of the analysis
        host_members = None
        if self.model.nest and hosts is not None:
            host_members = transformed(self.model.space, self.model.nest.cut(hosts[self._members]))
        context = CycleContext(
            inflation=state.inflation,
            seed=self.source.seed,
            cycle=cycle,
            host=host_members,
            dynamics=self._dynamics(hosts, self._time(state.cycle, self.slot)),
        )

        assimilated = self._assimilate(state, run, prior, reports.observations, context)
        scheme = assimilated.scheme
        analysis = self._with_error(scheme, prior, assimilated.analysis, context)
        if how := self.assessing.impact:
            ahead = self._forecasts_for_impact(state.cycle, hosts)
            impact = forecast_impact(how, scheme, self.source, ahead, (cycle, len(self.leads)), truth, prior, analysis)
            analysis = replace(analysis, impact=impact or Impact.unknown(len(reports.observations)))
        background = assimilated.background
        initialised = self._initialise(state, run, analysis, hosts)
        noise_scores = self._noise_scores(state, run, initialised, hosts)
        if is_inside_window:
            initialised = self._to_the_end(state, run, initialised)
            at_the_end = initialised.states
            analysis = replace(analysis, state=at_the_end[0], members=at_the_end[1:] if self.members else None)
            background = self._as_original_forecast(run.states[-1])

        chain = run.states[-1][self._chain]
        has_begun = (self.leads <= cycle)[:, None, None, None]  # no forecast is older than the run
        scored_chain = np.where(has_begun, chain, np.nan)
        all_scores, feedback = self.scoring(cycle, run.truths, scored_chain, background, analysis, reports)
        all_scores |= cycle_scores(scheme.space, background, analysis) | assimilated.scores | noise_scores
        departures = analysis.as_analysed.departures
        record = CycleRecord(all_scores, prior, chain, analysis.minimum.seconds, reports, departures, feedback)
        if self.sequential and isinstance(analysis.gain, FilterGain):
            record = replace(record, kalman_gain=analysis.gain)

        members = chain[:0] if analysis.members is None else analysis.members
        following = State(
            cycle=cycle,
            truth=truth,
            states=np.concatenate([analysis.state[None], members, chain[:-1]]),
            hosts=next_hosts,
            background=background.background,
            inflation=analysis.ensemble.state,
            weight=assimilated.weight,
            covariance=assimilated.covariance,
            window=analysis.window,
            biases=analysis.biases,
            error=analysis.uncertainty.error if analysis.uncertainty else None,
            estimate=assimilated.estimate,
            initialised=initialised if self.initialisation else None,
        )
        return following, record

    def spin_up(self) -> State:
        """Run the cycles of the spin-up from the start, and return the state after them."""
        state = self.start()
        for following, _ in cycles(self, state, self.schedule.spin_up):
            state = following
        return state

    def next_forecast(self, state: State) -> Forecast:
        """Return the forecast that the cycle after this state would analyse."""
        return self._prior(state, self.forecast(state))

    def growth(self, state: State) -> dict[float, Array]:
        """Return the analysis perturbations, and what they become by 6, 12 and 24 h, or the nearest whole cycles.

        They are transformed. The keys are the lead times in hours, from 0.
        """
        if not self.members:
            raise InputError("perturbation diagnostics need an ensemble, and this experiment runs none.")
        wanted_leads = {max(round(hours / self.model.hours), 1) for hours in _GROWTH_HOURS}
        states = self._starts(state)
        hosts = state.hosts
        by_hours = {0.0: centred(transformed(self.model.space, state.states[self._members]))}
        for lead in range(1, max(wanted_leads) + 1):
            states, hosts = self._advance(state, states, hosts, (lead - 1) * self.model.steps, lead * self.model.steps)
            if lead in wanted_leads:
                by_hours[lead * self.model.hours] = centred(transformed(self.model.space, states[self._members]))
        return by_hours
