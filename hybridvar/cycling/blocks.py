"""A run as blocks of cycles. On a small state a cycle is nearly all Python, so they are compiled together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array, pad_rows
from hybridvar.cycling.assessing import Assessing
from hybridvar.cycling.compiled import CompiledHybrid, CompiledTwin, run_cycles
from hybridvar.cycling.experiment import Experiment, State
from hybridvar.cycling.loop import cycle
from hybridvar.cycling.twin import Twin
from hybridvar.diagnostics import scores
from hybridvar.filters.base import CycleContext, Filter
from hybridvar.filters.rescaling import centred
from hybridvar.filters.steps import Additive, Rotation
from hybridvar.observations import Status, interpolation
from hybridvar.observations.networks import schedule
from hybridvar.variational import minimise
from hybridvar.variational.linear import conjugate_gradients

_BLOCK = 200  # cycles, always, so that the compiled loop and its rounding do not depend on where a run stops
_MOST_VALUES, _MOST_MEMBERS, _MOST_CONTROLS = 400, 100, 2000


class Block(NamedTuple):
    state: State  # the last
    scores: scores.Scores  # with a leading axis of cycles
    seconds: float = 0.0  # spent minimising
    feedback: Any = None  # of real reports, whose blocks have one cycle


def _is_plain_hybrid(experiment: Experiment) -> bool:
    scheme, method = experiment.scheme, experiment.scheme.variational
    return bool(
        method
        and method.minimiser in (minimise, conjugate_gradients)
        and not (method.huber or method.single_precision or experiment.follower or experiment.schedule.shift)
        and not (experiment.schedule.has_window or experiment.assessing != Assessing() or scheme.space.features)
        and not (scheme.localization and scheme.localization.bands)
        and experiment.members * scheme.space.size <= _MOST_CONTROLS
    )


def _is_small_and_steady(experiment: Experiment, twin: Twin) -> bool:
    """Whether every cycle is the same few steps on small arrays."""
    scheme, space, schedule = experiment.scheme, experiment.model.space, experiment.schedule
    steady = all(
        own.placement in ("grid", "fixed")
        and (own.every, own.first, own.last) == (1, 1, None)
        and set(own.errors) <= set(space.names)
        for own in twin.networks
    )
    return bool(
        steady
        and (scheme.variational is None or _is_plain_hybrid(experiment))
        and not (scheme.inflation.adaptation or scheme.adapt)
        and not (scheme.bias or scheme.checks.thinning or scheme.checks.buddy)
        and all(step.is_fieldwise or isinstance(step, Additive) for step in scheme.steps)
        and (twin.slots, schedule.slot, schedule.forecast_cycles) == (1, 1, 1)
        and (schedule.from_mean or (scheme.variational and experiment.climate is None))
        and space.size <= _MOST_VALUES
        and experiment.members <= _MOST_MEMBERS
        and not (space.winds or space.roles or experiment.model.nest or any(own.pressure for own in space.variables))
        and not (twin.model.dated or twin.nature.dated)
        and twin.nature.space.shape == space.shape
        and (twin.nature is twin.model or not space.grid.units)
        and not np.isfinite(scheme.bounds).any()
    )


class Blocks:
    def __init__(self, experiment: Experiment, twin: Twin, filter: Filter) -> None:
        self.experiment, self.twin, scheme, space = experiment, twin, experiment.scheme, experiment.model.space
        reports = twin.observe(1, [np.zeros(space.shape)] * 2)
        self.reports, self.group = reports.observations, reports.origin
        operator, status = interpolation(space, self.reports, np.zeros(space.shape))
        count = len(schedule(twin.networks, twin.observables, twin.seed, 1)[0])
        tapers = filter.tapers(space, self.reports)
        self.usable = tapers is not None and 0 < np.sum(status == Status.USED) == count <= 10 * _MOST_VALUES
        self.ahead: dict[range, list[Array | None]] = {}
        hybrid = None
        if method := scheme.variational:
            covariance = scheme.covariance(np.zeros((experiment.members, *space.shape)))
            hybrid = CompiledHybrid(covariance, (method.tolerance, method.max_iterations), method.minimiser is minimise)
        self.cycles = CompiledTwin(
            operator.matrix(space.size).toarray().reshape(len(status), *space.shape),
            self.reports.error,
            tapers,
            scheme.checks.threshold or np.inf,
            scheme.static_variance[operator.fields(space)[:, 0]],
            experiment.schedule.ensemble_scale,
            scheme.inflation.factor,
            hybrid,
            tuple(None if isinstance(own, Additive) else own for own in scheme.steps),
            experiment.model,
            twin.nature,
            experiment.schedule.from_mean,
        )

    def _added(self, step: Additive, cycles: range) -> Array:
        """Return the additive step's draws. Those of the whole block are made, since their rounding depends on it."""
        skipped = (cycles.start - 1) % _BLOCK
        first = cycles.start - skipped
        contexts = [CycleContext(seed=self.twin.seed, cycle=number) for number in range(first, first + _BLOCK)]
        draws = step.drawn(contexts, self.experiment.members).swapaxes(0, 1)
        return draws[skipped : skipped + len(cycles)]

    def _drawn(self, cycles: range) -> list[Array | None]:
        """The same random numbers as cycle by cycle."""
        twin, members, counts = self.twin, self.experiment.members, np.bincount(self.group)
        networks = [(network, name) for network in twin.networks for name in network.errors]
        noise = np.hstack(
            [
                own.biases(name, count, twin.seed) + np.array([own.noise(name, count, twin.seed, at) for at in cycles])
                for (own, name), count in zip(networks, counts, strict=False)
            ]
        )
        contexts, rotations, added = [CycleContext(seed=twin.seed, cycle=cycle) for cycle in cycles], None, None
        for step in self.experiment.scheme.steps:
            rotations = [own.rotation(members) for own in contexts] if step == Rotation() else rotations
            added = self._added(step, cycles) if isinstance(step, Additive) else added
        return [None if own is None else pad_rows(np.array(own), _BLOCK) for own in (noise, rotations, added)]

    def _scores(self, found: dict[str, Array]) -> scores.Scores:
        space, size, background = self.experiment.model.space, len(self.twin.groups), found["background"]
        truth, used, members, count = found["truth"], found["used"], found["states"][:, 1:], len(background)
        forecast = self.cycles.scale * centred(found["forecasts"][:, 1:], axis=1)
        groups = scores.Groups((size * np.arange(count)[:, None] + self.group)[used], size * count)
        error = np.broadcast_to(self.reports.error, used.shape)[used]
        innovation, residual, spread = (found[key][used] for key in ("innovation", "residual", "spread"))
        by_group = scores.observation_scores(groups, innovation, residual, error, spread)
        missed = groups.departures("forecast_depar", found["missed"][used], ("lead",))
        whole = {"inflation_at_limit": 0, "clipped": 0, "imbalance": np.nan}
        return {
            **scores.truth_scores(space, truth, found["states"][:, 0], background, found["forecasts"][:, :1]),
            **{name: (dims, own.reshape(count, size, *own.shape[1:])) for name, (dims, own) in by_group.items()},
            **{name: (dims, own.reshape(count, 1, size)) for name, (dims, own) in missed.items()},
            **{name: ((), np.full(count, value)) for name, value in whole.items()},
            **{name: ((), found[name]) for name in ("inflation", "iterations", "converged")},
            "rejected": ((), np.sum(~used, axis=1)),
            **scores.spread_scores(space, forecast.var(axis=1, ddof=1), members.var(axis=1, ddof=1)),
            **scores.rank_scores(space, background[:, None] + forecast, truth),
        }

    def _after(self, cycle: int) -> range:
        return range(cycle + 1, min((cycle // _BLOCK + 1) * _BLOCK, self.experiment.schedule.cycles) + 1)

    def advance(self, state: State) -> Block | None:
        """The next cycles, stopping before any that blows up; None if the first does."""
        cycles = self._after(state.cycle)
        drawn = self.ahead.get(cycles) or self._drawn(cycles)
        (truth, states), running = run_cycles(self.cycles, state.truth, state.states, len(cycles), *drawn)
        if following := self._after(cycles[-1]):  # JAX returns at once, so these are drawn while it works
            self.ahead = {following: self._drawn(following)}
        found = {key: np.asarray(own) for key, own in running.items()}
        if not (count := int(found["sound"].sum())):
            return None
        found = {key: own[:count] for key, own in found.items()}
        last = {"truth": np.asarray(truth), "states": np.asarray(states), "background": found["background"][-1]}
        return Block(replace(state, cycle=state.cycle + count, **last), self._scores(found))


def blocks(experiment: Experiment, state: State) -> Iterator[Block]:
    """From this state to the last cycle."""
    filter, twin = experiment.scheme.filter, experiment.twin
    compiled = Blocks(experiment, twin, filter) if filter and twin and _is_small_and_steady(experiment, twin) else None
    while state.cycle < experiment.schedule.cycles:
        if (block := compiled.advance(state) if compiled and compiled.usable else None) is None:
            state, record = cycle(experiment, state)
            own = {name: (dims, np.asarray(values)[None]) for name, (dims, values) in record.scores.items()}
            block = Block(state, own, record.seconds, record.feedback)
        yield block
        state = block.state
