"""The forecasts of a cycling run: its stack of states and their hosts, with whatever the initialisation adds.

Time steps are counted from the start of the window that follows the state's cycle.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hybridvar.arrays import Array, is_sound
from hybridvar.assimilation.analysis import Analysis
from hybridvar.cycling.hosts import StoredHosts
from hybridvar.cycling.initialisation import HostUpdate, Initialisation, Initialised
from hybridvar.cycling.noise import Noise
from hybridvar.cycling.source import Source
from hybridvar.cycling.state import Schedule, State
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import DivergenceError
from hybridvar.models.base import hooked_forecast
from hybridvar.models.dynamics import Dynamics
from hybridvar.models.hooks import Hooks


@dataclass(frozen=True)
class Trajectories:
    """Trajectories holds the forecasts through one window. Each list runs over the slots, from the window's start."""

    truths: list[Array]  # empty without a truth
    states: list[Array]  # stacked as in a `State`
    hosts: list[Any]  # stacked likewise, or None without a host
    at_step: dict[int, tuple[Array, Any]]  # both, at the slots and wherever an incremental update starts


def _led_by(initialised: Initialised | None, stack: Any) -> Any:
    """Return a stack of states or hosts, with any initialised ones in the places of the control and the members."""
    return stack if initialised is None else np.concatenate([initialised.states, stack[len(initialised.states) :]])


def _led_by_their_mean(members: Array) -> Array:
    """Return the members, with their mean before them in the place of the control."""
    return np.vstack([[members.mean(axis=0)], members])


def _of_control(initialised: Initialised | None) -> Initialised | None:
    """Return the control's part of any initialised states."""
    if initialised is None:
        return None
    increments = initialised.increments
    return Initialised(initialised.states[:1], None if increments is None else increments[:1])


class Forecaster:
    """A Forecaster runs the states of an experiment, and their hosts, from one analysis to the next."""

    def __init__(
        self, source: Source, schedule: Schedule, initialisation: Initialisation | None, host_update: HostUpdate | None
    ) -> None:
        """Keep the source, whose model it runs, and how it initialises the analyses and those of any host."""
        self.source = source
        self.schedule = schedule
        self.initialisation = initialisation
        self.host_update = host_update
        self.model = source.model  # an experiment that estimates parameters replaces it in every cycle
        self.stored_hosts: StoredHosts | None = None  # of a limited area on real reports
        self.steps_in_a_slot = self.model.steps // source.slots
        self.analysis_step = schedule.slot * self.steps_in_a_slot
        # Incremental updates run the area and its host again from these steps, at which a step of any host starts.
        first_forced = self.analysis_step - (initialisation.steps_before if initialisation else 0)
        self._restart_step = first_forced - first_forced % self.model.stride
        host_steps_before = host_update.steps_before if host_update else 0
        self._host_restart_step = self.model.steps - host_steps_before * self.model.stride

    def time(self, done: int, slot: float = 0) -> float:
        """Return the time, in seconds, of a slot of the window that follows the first `done` cycles."""
        return self.source.start + (done + slot / self.source.slots) * self.model.seconds

    def truths(self, state: State) -> list[Array]:
        """Return any truth at the start of the next window, and at the end of each of its slots."""
        return self.source.truths(state.truth, [self.time(state.cycle, slot) for slot in range(self.source.slots)])

    def dynamics(self, hosts: Array | None, done: int, slot: int = 0) -> Dynamics:
        """Return the model from a slot of the window after `done` cycles on, driven by any host of the control."""
        return Dynamics(None if hosts is None else hosts[0], self.model, self.source.slots, self.time(done, slot))

    def of_ensemble(self, stack: Any) -> Any:
        """Return the control's and the members' part of a stack of states or hosts, or None if there is no stack."""
        return None if stack is None else stack[: 1 + self.schedule.members]

    def _require_sound(self, cycle: int, truths: list[Array], states: Array) -> None:
        """Raise a `DivergenceError` that names the first of the truth and the states that has blown up, if any has."""
        truth_is_sound = not truths or is_sound(truths[-1])
        sound = np.r_[truth_is_sound, is_sound(states, (1, 2, 3))]
        if sound.all():
            return
        names = ["the truth", "the control forecast"]
        names += [f"member {member}" for member in range(self.schedule.members)]
        names += [f"the {lead * self.model.hours:g} h forecast" for lead in self.schedule.leads[1:]]
        raise DivergenceError(
            f"{names[sound.argmin()]} blew up in cycle {cycle}. Try less inflation, or a shorter time step."
        )

    def _forcing(self, initialised: Initialised | None, states: Array, first: int, steps: int) -> Hooks:
        """Return any hook that adds an analysis's increments over some steps, from `first` steps after it."""
        if not (self.initialisation and initialised):
            return ()
        return self.initialisation.forcing(initialised.increments, states, first, steps)

    def _host_forcing(self, initialised: Initialised | None, hosts: Any, first: int, steps: int) -> Hooks:
        """Return any hook that adds the hosts' increments over some of the area's steps, from `first` after them."""
        if self.host_update is None or initialised is None or initialised.increments is None:
            return ()
        stride = self.model.stride
        return self.host_update.forcing(initialised.increments, hosts, first // stride, -(-steps // stride))

    def advance(
        self, state: State, states: Array, hosts: Any, first: int, last: int, initialised: Initialised | None = None
    ) -> tuple[Array, Any]:
        """Forecast states and their hosts from one time step to another.

        They gain what is due of the last cycle's increments, and of this window's if those are `initialised`.
        """
        if first == last:
            return states, hosts
        steps = last - first
        since_analysis = first - self.analysis_step
        hooks = self._forcing(state.initialised, states, since_analysis + self.model.steps, steps)
        hooks += self._forcing(initialised, states, since_analysis, steps)
        hooks += self._host_forcing(state.initialised_hosts, hosts, first, steps)
        time = self.time(state.cycle, first / self.steps_in_a_slot)
        states, hosts, _ = hooked_forecast(self.model, states, hosts, time, steps, hooks)
        return states, hosts

    def _as_stored(self, hosts: Any, done: int) -> Any:
        """Return the hosts at the end of so many cycles, with any stored ones in their places."""
        return self.stored_hosts.driving(hosts, self.time(done), self.schedule.members) if self.stored_hosts else hosts

    def starts(self, state: State) -> tuple[Array, Any]:
        """Return the states and the hosts that the next window's forecasts start from."""
        hosts = self._as_stored(state.hosts, state.cycle)
        return _led_by(state.initialised, state.states), _led_by(state.initialised_hosts, hosts)

    def through_window(self, state: State) -> Trajectories:
        """Forecast the truth and all the states through the next window."""
        truths = self.truths(state)
        slot_ends = range(0, self.model.steps + 1, self.steps_in_a_slot)
        at_step = {0: self.starts(state)}
        for first, last in pairwise(sorted({*slot_ends, self._restart_step, self._host_restart_step})):
            at_step[last] = self.advance(state, *at_step[first], first, last)
        states = [at_step[step][0] for step in slot_ends]
        hosts = [at_step[step][1] for step in slot_ends]
        self._require_sound(state.cycle + 1, truths, states[-1])
        return Trajectories(truths, states, hosts, at_step)

    def next_hosts(self, state: State, run: Trajectories) -> Array | None:
        """Return the hosts at the end of the window: drawn towards a twin's truth, or else as they are stored."""
        hosts = run.hosts[-1]
        if hosts is None:
            return None
        cycle = state.cycle + 1
        of_ensemble = self.of_ensemble(hosts)
        if isinstance(self.source, Twin):
            of_ensemble = self.source.nudge(of_ensemble, run.truths[-1], cycle)
        return self._as_stored(np.concatenate([of_ensemble, hosts[self.schedule.chain_places[:-1]]]), cycle)

    def initialise_hosts(self, state: State, run: Trajectories, next_hosts: Any) -> Initialised | None:
        """Return the hosts of the control and the members as they are to run on, or None if nothing is to be spread."""
        if self.host_update is None:
            return None
        increments = self.of_ensemble(next_hosts) - self.of_ensemble(run.hosts[-1])
        if not increments.any():
            return None
        _, earlier = run.at_step[self._host_restart_step]
        return self.host_update.rerun(self.of_ensemble(earlier), increments, self.time(state.cycle + 1))

    def initialise(self, state: State, run: Trajectories, analysis: Analysis, hosts: Any) -> Initialised:
        """Return the control and the members at the time of their analysis, as forecasts are to start from them."""
        analyses = analysis.state[None] if analysis.members is None else np.vstack([[analysis.state], analysis.members])
        if self.initialisation is None:
            return Initialised(analyses, None)
        backgrounds = self.of_ensemble(run.states[self.schedule.slot])
        time = self.time(state.cycle, self.schedule.slot)
        initialised = self.initialisation.of(analyses, backgrounds, self.of_ensemble(hosts), time)
        if self.initialisation.steps_before:
            earlier, earlier_hosts = map(self.of_ensemble, run.at_step[self._restart_step])
            forced, _ = self.advance(state, earlier, earlier_hosts, self._restart_step, self.analysis_step, initialised)
            initialised = replace(initialised, states=forced)
        self._require_sound(state.cycle + 1, [], initialised.states)
        return initialised

    def to_the_end(self, state: State, run: Trajectories, initialised: Initialised) -> Initialised:
        """Forecast the control and the members from an analysis inside the window to the end of the window."""
        states = initialised.states
        hosts = self.of_ensemble(run.hosts[self.schedule.slot])
        for first, last in pairwise(range(self.analysis_step, self.model.steps + 1, self.steps_in_a_slot)):
            states, hosts = self.advance(state, states, hosts, first, last, initialised)
        self._require_sound(state.cycle + 1, run.truths, states)
        if not (self.schedule.members and self.schedule.from_mean):
            return replace(initialised, states=states)
        increments = None if initialised.increments is None else _led_by_their_mean(initialised.increments[1:])
        return Initialised(_led_by_their_mean(states[1:]), increments)

    def _hosts_for_noise(
        self, state: State, run: Trajectories, hosts: Any, initialised_hosts: Initialised | None
    ) -> tuple[Any, Hooks]:
        """Return the hosts of the new control and of the oldest forecast at the analysis, and what the first gains."""
        if hosts is None:
            return None, ()
        slot = self.schedule.slot
        pair = np.stack([hosts[0], run.hosts[slot][self.schedule.chain_places[-1]]])
        if self.stored_hosts:
            pair = self.stored_hosts.driving(pair, self.time(state.cycle, slot), members=0)
        if self.analysis_step < self.model.steps:  # the host's last update was at the start of the window
            control = _of_control(state.initialised_hosts)
            return pair, self._host_forcing(control, pair, self.analysis_step, self.model.steps)
        control = _of_control(initialised_hosts)
        return _led_by(control, pair), self._host_forcing(control, pair, 0, self.model.steps)

    def tendencies(
        self,
        noise: Noise,
        state: State,
        run: Trajectories,
        initialised: Initialised,
        hosts: Any,
        initialised_hosts: Initialised | None,
    ) -> Scores:
        """Return the tendencies of the new control forecast, and of the oldest forecast that the run has.

        `hosts` are those at the time of the analysis, and `initialised_hosts` those at the end of its window.
        """
        slot = self.schedule.slot
        states = np.stack([initialised.states[0], run.states[slot][self.schedule.chain_places[-1]]])
        driving, host_forcing = self._hosts_for_noise(state, run, hosts, initialised_hosts)
        forcing = self._forcing(_of_control(initialised), states, 0, self.model.steps) + host_forcing
        return noise.scores(self.model, states, driving, self.time(state.cycle, slot), forcing)
