"""A run as blocks of cycles. On a small state a cycle is nearly all Python, so they are compiled together."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array, pad_rows
from hybridvar.cycling.compilable import MOST_REPORTS, is_compilable
from hybridvar.cycling.compiled import Analyser, CompiledHybrid, CompiledTwin, run_cycles
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.kept import kept_of_cycle, kept_states
from hybridvar.cycling.loop import cycle
from hybridvar.cycling.state import State
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.filters.base import CycleContext
from hybridvar.filters.rescaling import centred
from hybridvar.filters.steps import Additive, Rotation
from hybridvar.models import forecast
from hybridvar.observations import Status, interpolation
from hybridvar.observations.synthetic import schedule
from hybridvar.variational import minimise

_BLOCK = 200  # cycles, always, so that the compiled loop and its rounding do not depend on where a run stops
_LONGEST_BLOCK = 1.0  # s, for a model in Python, so that a slow one shows its progress and is saved


class CycleBlock(NamedTuple):
    """A CycleBlock holds what one or more cycles in a row gave."""

    state: State  # the last
    scores: scores.Scores  # with a leading axis of cycles
    kept: dict[str, Array]  # the states that the run keeps, by kind
    seconds: float = 0.0  # spent minimising
    feedback: Any = None  # of real reports, whose blocks have one cycle


class _Run(NamedTuple):
    """A _Run holds the sound cycles of one block, before they are scored."""

    truths: list[Array]  # at the end of each
    states: Array  # after the last
    records: dict[str, Array]  # with a leading axis of cycles


def _compiled_hybrid(experiment: Experiment) -> CompiledHybrid | None:
    """Return the variational analysis for the compiled loop, or None if the filter makes the analysis."""
    method = experiment.scheme.variational
    if not method:
        return None
    perturbations = np.zeros((experiment.members, *experiment.model.space.shape)) if experiment.members else None
    covariance = experiment.scheme.covariance(perturbations)
    limits = (method.tolerance, method.max_iterations)
    return CompiledHybrid(covariance, limits, by_lbfgs=method.minimiser is minimise)


class Blocks:
    """Blocks runs a small twin experiment through the compiled loop, many cycles at a time.

    It is `usable` only if any ensemble's filter offers its tapers, and the reports are few and can all be made.
    """

    def __init__(self, experiment: Experiment, twin: Twin, truth: Array) -> None:
        """Observe the first truth, to learn where the reports are, and build the compiled cycle for those."""
        self.experiment = experiment
        self.twin = twin
        scheme = experiment.scheme
        space = experiment.model.space
        blank = np.zeros(space.shape)
        first_reports = twin.observe(1, [truth, truth])  # every cycle's have the same places and errors
        self.reports = first_reports.observations
        self.group = first_reports.origin
        operator, status = interpolation(space, self.reports, blank)
        planned, _ = schedule(twin.networks, twin.observables, twin.seed, 1)
        tapers = scheme.filter.tapers(space, self.reports) if scheme.filter and experiment.members else None
        can_renew = tapers is not None or not experiment.members
        all_are_made = np.sum(status == Status.USED) == len(planned)
        self.usable = can_renew and all_are_made and 0 < len(planned) <= MOST_REPORTS
        self.ahead: dict[range, list[Array | None]] = {}  # the random numbers of the next block, by its cycles
        self.cycles = CompiledTwin(
            operator=operator.matrix(space.size).toarray().reshape(len(status), *space.shape),
            error=self.reports.error,
            tapers=tapers,
            threshold=scheme.checks.compiled_threshold(scheme.observables) or np.inf,
            static_variance=operator.mean(scheme.static_variance_at, power=2),
            scale=experiment.schedule.ensemble_scale,
            inflation=scheme.inflation.factor,
            hybrid=_compiled_hybrid(experiment),
            steps=tuple(None if isinstance(step, Additive) else step for step in scheme.steps),
            space=space,
            model=experiment.model if experiment.model.traced else None,
            from_mean=experiment.schedule.from_mean,
        )

    def _noise(self, cycles: range) -> Array:
        """Return the errors of the reports in these cycles, (cycles, p), with their biases."""
        seed = self.twin.seed
        counts = iter(np.bincount(self.group))
        by_group = []
        for network in self.twin.networks:
            for name, count in zip(network.errors, counts, strict=False):
                noise = np.array([network.noise(name, count, seed, number) for number in cycles])
                by_group.append(network.biases(name, count, seed)[:, 0] + noise)
        return np.hstack(by_group)

    def _contexts(self, cycles: range) -> list[CycleContext]:
        """Return the context of each cycle, from which its random numbers come."""
        return [CycleContext(seed=self.twin.seed, cycle=number) for number in cycles]

    def _added(self, step: Additive, cycles: range) -> Array:
        """Return the additive step's draws. Those of the whole block are made, since their rounding depends on it."""
        skipped = (cycles.start - 1) % _BLOCK
        first = cycles.start - skipped
        draws = step.drawn(self._contexts(range(first, first + _BLOCK)), self.experiment.members).swapaxes(0, 1)
        return draws[skipped : skipped + len(cycles)]

    def _random_numbers(self, cycles: range) -> list[Array | None]:
        """Return the reports' noise, any rotations and any additive draws, each padded to the length of a block.

        They are the same numbers as a run draws cycle by cycle.
        """
        rotations = None
        added = None
        for step in self.experiment.scheme.steps:
            if step == Rotation():
                rotations = np.array([context.rotation(self.experiment.members) for context in self._contexts(cycles)])
            elif isinstance(step, Additive):
                added = self._added(step, cycles)
        return [None if draws is None else pad_rows(draws, _BLOCK) for draws in (self._noise(cycles), rotations, added)]

    def _report_scores(self, records: dict[str, Array]) -> scores.Scores:
        """Return the scores against the reports, by cycle and group. Each pair of those is scored as one group."""
        used = records["used"]  # (cycles, p)
        cycle_count = len(used)
        group_count = len(self.twin.groups)
        cycle_and_group = group_count * np.arange(cycle_count)[:, None] + self.group
        groups = scores.Groups(cycle_and_group[used], group_count * cycle_count)
        of_analyses = scores.observation_scores(
            groups,
            innovation=records["innovation"][used],
            residual=records["residual"][used],
            error=np.broadcast_to(self.reports.error, used.shape)[used],
            spread=records["spread"][used] if "spread" in records else None,
        )
        of_forecasts = groups.departures("forecast_depar", records["forecast_departure"][used], ("lead",))
        by_cycle: scores.Scores = {}
        for name, (dims, values) in of_analyses.items():
            by_cycle[name] = dims, values.reshape(cycle_count, group_count, *values.shape[1:])
        for name, (dims, values) in of_forecasts.items():
            by_cycle[name] = dims, values.reshape(cycle_count, 1, group_count)
        return by_cycle

    def _scores(self, records: dict[str, Array]) -> scores.Scores:
        """Return the same scores as cycles that run one at a time give, from the compiled loop's stacked records."""
        space = self.experiment.model.space
        truth = records["truth"]
        background = records["background"]
        constants = {"inflation_at_limit": 0, "clipped": 0, "imbalance": np.nan}
        by_cycle: scores.Scores = {
            **scores.truth_scores(space, truth, records["states"][:, 0], background, records["forecasts"][:, :1]),
            **self._report_scores(records),
            **{name: ((), np.full(len(truth), value)) for name, value in constants.items()},
            **{name: ((), records[name]) for name in ("inflation", "iterations", "converged")},
            "rejected": ((), np.sum(~records["used"], axis=1)),
        }
        if self.experiment.members:
            members = records["states"][:, 1:]
            perturbations = self.cycles.scale * centred(records["forecasts"][:, 1:], axis=1)
            by_cycle |= scores.spread_scores(space, perturbations.var(axis=1, ddof=1), members.var(axis=1, ddof=1))
            by_cycle |= scores.rank_scores(space, background[:, None] + perturbations, truth)
        return by_cycle

    def _cycles_after(self, done: int) -> range:
        """Return the cycles that follow the first `done`, up to the end of their block or of the run."""
        end_of_block = (done // _BLOCK + 1) * _BLOCK
        return range(done + 1, min(end_of_block, self.experiment.schedule.cycles) + 1)

    def _start_of(self, number: int) -> float:
        """Return the time at which a cycle starts."""
        return self.twin.start + (number - 1) * self.twin.model.seconds

    def _in_one_loop(self, state: State, cycles: range, random_numbers: list[Array | None]) -> _Run:
        """Run cycles of a model in JAX as one compiled loop."""
        twin = self.twin
        truths = twin.truths(state.truth, [self._start_of(number) for number in cycles])[1:]
        as_states = pad_rows(np.stack([twin.nature.as_state(truth) for truth in truths]), _BLOCK)
        states, pending = run_cycles(self.cycles, state.states, len(cycles), as_states, *random_numbers)
        if following := self._cycles_after(cycles[-1]):  # JAX returns at once, so these are drawn while it works
            self.ahead = {following: self._random_numbers(following)}
        count = int(np.asarray(pending["sound"]).sum())
        records = {name: np.asarray(values)[:count] for name, values in pending.items()}
        return _Run(truths[:count], np.asarray(states), records)

    def _one_by_one(self, state: State, cycles: range, random_numbers: list[Array | None]) -> _Run:
        """Run cycles of a model in Python, each with a compiled analysis."""
        twin = self.twin
        analyser = Analyser(self.cycles)
        deadline = time.monotonic() + _LONGEST_BLOCK
        truths: list[Any] = [state.truth]
        states = state.states
        vectors = []
        for row, number in enumerate(cycles):
            truth = twin.nature.later(truths[-1], self._start_of(number))
            forecasts, _ = forecast(twin.model, states, time=self._start_of(number))
            drawn = [None if draws is None else draws[row] for draws in random_numbers]
            vector = analyser(forecasts, twin.nature.as_state(truth), *drawn)
            if not analyser.entry(vector, "sound"):
                break
            truths.append(truth)
            states = analyser.entry(vector, "states")
            vectors.append(vector)
            if time.monotonic() > deadline:
                break
        return _Run(truths[1:], states, analyser.records(np.array(vectors)) if vectors else {})

    def advance(self, state: State) -> CycleBlock | None:
        """Run the next block of cycles, stopping before any that blows up. Return None if the first does."""
        cycles = self._cycles_after(state.cycle)
        random_numbers = self.ahead.get(cycles) or self._random_numbers(cycles)
        run = (self._in_one_loop if self.twin.model.traced else self._one_by_one)(state, cycles, random_numbers)
        if not run.truths:
            return None
        last = replace(
            state,
            cycle=state.cycle + len(run.truths),
            truth=run.truths[-1],
            states=run.states,
            background=run.records["background"][-1],
        )
        kept = kept_states(self.experiment, run.truths, run.records["background"], run.records["states"])
        return CycleBlock(last, self._scores(run.records), kept)


def _compiled_blocks(experiment: Experiment, state: State) -> Blocks | None:
    """Return the compiled form of an experiment, or None if it has none."""
    twin = experiment.twin
    if twin is None or state.truth is None or not is_compilable(experiment, twin):
        return None
    compiled = Blocks(experiment, twin, state.truth)
    return compiled if compiled.usable else None


def _single_cycle(experiment: Experiment, state: State) -> CycleBlock:
    """Run one cycle outside the compiled loop, and return it as a block."""
    following, record = cycle(experiment, state)
    stacked = {name: (dims, np.asarray(values)[None]) for name, (dims, values) in record.scores.items()}
    return CycleBlock(following, stacked, kept_of_cycle(experiment, following, state), record.seconds, record.feedback)


def blocks(experiment: Experiment, state: State) -> Iterator[CycleBlock]:
    """Yield the cycles from this state to the last, many in a block if they can be compiled, and else one by one.

    A cycle that blows up in the compiled loop is run again by itself, so that the error can name what blew up.
    """
    compiled = _compiled_blocks(experiment, state)
    while state.cycle < experiment.schedule.cycles:
        block = compiled.advance(state) if compiled else None
        if block is None:
            block = _single_cycle(experiment, state)
        yield block
        state = block.state
