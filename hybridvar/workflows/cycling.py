"""A cycle maps one explicit state to the next: forecast, observe, analyse, score."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.diagnostics import scores
from hybridvar.diagnostics.winds import imbalance
from hybridvar.errors import DivergenceError, InputError, warn
from hybridvar.filters.inflation import Memory
from hybridvar.filters.rescaling import centred
from hybridvar.models import forecast
from hybridvar.observations import Observations, Status, interpolation
from hybridvar.tuning.adaptive import Weight
from hybridvar.workflows.renewal import Occasion
from hybridvar.workflows.scheme import VARIATIONAL, build_scheme
from hybridvar.workflows.step import Analysis, Departures, Forecast, assimilate
from hybridvar.workflows.tuning.online import Follower
from hybridvar.workflows.twin import Twin

Progress = Callable[[int, int], None]
_HUGE = 1e30  # beyond this a forecast has blown up, though it is still finite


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

    def arrays(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in "memory", "weight":
            if part := own.pop(name):
                own |= {f"{name}_{key}": value for key, value in asdict(part).items()}
        return own

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "State":
        memory = Memory(*(float(arrays[f"memory_{field.name}"]) for field in fields(Memory)))
        weight = [float(arrays[key]) for key in ("weight_value", "weight_information") if key in arrays]
        states = arrays["truth"], arrays["states"], arrays.get("hosts"), arrays["background"]
        return cls(int(arrays["cycle"]), *states, memory, Weight(*weight) if weight else None)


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


class Experiment:
    def __init__(self, config: Config, quiet: bool = False) -> None:
        if config.cycling is None:
            raise InputError("this configuration has no model, so it is a single analysis. Use 'hybridvar analyse'.")
        self.config, self.keys, self.twin = config, config.cycling, Twin(config)
        self.model = self.twin.model
        self.members = self.keys.members if config.method != "3dvar" and (self.keys.members or 0) > 1 else 0
        if config.method == "3dvar" and (self.keys.members or 0) > 1:
            warn("cycling.members has no effect: with method 3dvar no ensemble is run.")
        self.scheme = build_scheme(config, self.model.space, bool(self.members), quiet=quiet)
        if self.members and self.scheme.generator is None:
            raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
        adaptive = config.method == "hybrid" and config.hybrid.static_weight == "adaptive"
        self.follower = Follower(config, self.model.space) if adaptive else None
        self.from_mean = (self.keys.background or ("control" if config.method in VARIATIONAL else "mean")) == "mean"
        self.leads = np.arange(1, self.keys.forecast_cycles + 1)
        self._members = slice(1, 1 + (self.members or 0))
        self._chain = np.r_[0, self._members.stop + np.arange(len(self.leads) - 1)]  # the forecasts, by lead time

    def start(self) -> State:
        truth = self.twin.first_truth()
        first = self.twin.first_states(truth, self.members or 0, self.keys.initial_error)
        if not (np.isfinite(truth).all() and np.isfinite(first).all()):
            raise DivergenceError("the model blew up before the first cycle. Check its parameters and time step.")
        states = np.concatenate([first, np.repeat(first[:1], len(self.leads) - 1, axis=0)])
        states, hosts = (states, None) if self.model.nest is None else (self.model.nest.cut(states), states)
        weight = Weight(self.config.hybrid.starting_weight) if self.follower else None
        return State(0, truth, states, hosts, states[0], Memory(self.config.perturbations.adaptive.initial), weight)

    def _forecast(self, state: State) -> tuple[Array, Array, Array | None, Forecast]:
        truth = forecast(self.twin.nature, state.truth[None])[0]
        states, hosts = forecast(self.model, state.states, state.hosts)
        sound = [np.all(np.abs(each) < _HUGE, axis=(1, 2, 3)) for each in (truth, states)]
        if not all(each.all() for each in sound):
            names = ["the truth", "the control forecast", *(f"member {k}" for k in range(self.members or 0))]
            names += [f"the {lead * self.model.hours:g} h forecast" for lead in self.leads[1:]]
            raise DivergenceError(
                f"{names[np.concatenate(sound).argmin()]} blew up in cycle {state.cycle + 1}. "
                "Try less inflation, or a shorter time step."
            )
        if not self.members:
            return truth[0], states, hosts, Forecast(states[0], None)
        members = states[self._members]
        background = members.mean(axis=0) if self.from_mean else states[0]
        return truth[0], states, hosts, Forecast(background, self.config.hybrid.ensemble_scale * centred(members))

    def advance(self, state: State) -> Step:
        cycle, nest = state.cycle + 1, self.model.nest
        truth, states, hosts, prior = self._forecast(state)
        observations, group = self.twin.observe(truth, cycle)
        if hosts is not None:
            nudged = self.twin.nudge(hosts[: self._members.stop], truth, cycle)
            hosts = np.concatenate([nudged, hosts[self._chain[:-1]]])
        driving = nest.cut(hosts[self._members]) if nest and hosts is not None else None
        scheme, weight, occasion = self.scheme, state.weight, Occasion(state.memory, self.keys.seed, cycle, driving)
        if weight:
            static = np.full(scheme.space.shape[0], weight.value)
            scheme = replace(scheme, weights={"static": static, "ensemble": 1 - static})
        analysis = assimilate(scheme, prior, observations, occasion)

        chain = states[self._chain]
        record = self._scores(cycle, truth, chain, prior, analysis, observations, group)
        if weight and self.follower:
            record["static_weight"] = ((), weight.value)
            weight = self.follower.update(weight, prior, observations, analysis.departures, occasion.random("blocks"))
        members = states[:0] if analysis.members is None else analysis.members
        states = np.concatenate([analysis.state[None], members, chain[:-1]])
        following = State(cycle, truth, states, hosts, prior.background, analysis.inflation.memory, weight)
        seconds = analysis.minimum.seconds if analysis.minimum else 0.0
        return Step(following, record, prior, chain, seconds, observations, group, analysis.departures)

    def spin_up(self) -> State:
        state = self.start()
        while state.cycle < self.keys.spin_up:
            state = self.advance(state).state
        return state

    def next_forecast(self, state: State) -> Forecast:
        return self._forecast(state)[-1]

    def growth(self, state: State) -> dict[float, Array]:
        """The analysis perturbations, and what they become by 6, 12 and 24 h, or the nearest whole cycles."""
        if not self.members:
            raise InputError("perturbation diagnostics need an ensemble, and this experiment runs none.")
        wanted, states, hosts = (
            {max(round(hours / self.model.hours), 1) for hours in (6, 12, 24)},
            state.states,
            state.hosts,
        )
        found = {0.0: centred(states[self._members])}
        for lead in range(1, max(wanted) + 1):
            states, hosts = forecast(self.model, states, hosts)
            if lead in wanted:
                found[lead * self.model.hours] = centred(states[self._members])
        return found

    def labels(self) -> xr.Dataset:
        """The coordinates of the scores."""
        space, (networks, observed) = self.model.space, zip(*self.twin.groups, strict=True)
        coords: dict[str, Any] = {
            "variable": space.names,
            "units": ("variable", [variable.units for variable in space.variables]),
            "lead": ("lead", self.leads * self.model.hours, {"units": "h"}),
            "group": [f"{network} {name}" for network, name in self.twin.groups],
            "network": ("group", list(networks)),
            "observed": ("group", list(observed)),
        }
        coords |= {"level": ("level", self.twin.levels, {"units": "Pa"})} if len(self.twin.levels) else {}
        return xr.Dataset(coords=coords, attrs={"temperature": space.roles.get("t", "")})

    def _departures(self, chain: Array, reports: Observations, analysis: Analysis) -> Array:
        """Observed minus each forecast, (leads, p). Sigma and hybrid levels lie where that forecast puts them."""
        space = self.model.space
        if not any(variable.sigma for variable in space.variables):
            return reports.value - analysis.departures.operator(chain)
        located = [interpolation(space, reports, state) for state in chain]
        return np.stack(
            [
                np.where(status == Status.USED, reports.value - each(state), np.nan)
                for (each, status), state in zip(located, chain, strict=True)
            ]
        )

    def _scores(
        self,
        cycle: int,
        truth: Array,
        chain: Array,
        prior: Forecast,
        analysis: Analysis,
        reports: Observations,
        group: Array,
    ) -> scores.Scores:
        space, departures, minimum = self.model.space, analysis.departures, analysis.minimum
        truth, used = self.twin.on_grid(truth, space.grid), departures.status == Status.USED
        chain = np.where((self.leads <= cycle)[:, None, None, None], chain, np.nan)
        groups = scores.Groups(group[used], len(self.twin.groups))
        spread = departures.spread[used] if self.members else None
        missed = self._departures(chain, reports, analysis)[:, used]
        numbers = {
            "inflation": analysis.inflation.factor,
            "inflation_at_limit": int(analysis.inflation.at_limit),
            "iterations": minimum.iterations if minimum else 0,
            "converged": int(minimum.converged if minimum else True),
            "rejected": len(used) - used.sum(),
            "clipped": sum(count.sum() for count, _ in analysis.clipped.values()),
            "imbalance": imbalance(space, analysis.state - prior.background),
        }
        record = {
            **scores.state_scores(space, "analysis", analysis.state - truth),
            **scores.state_scores(space, "background", prior.background - truth),
            **scores.state_scores(space, "forecast", chain - truth, ("lead",)),
            **scores.observation_scores(
                groups, departures.innovation[used], analysis.residual[used], reports.error[used], spread
            ),
            **groups.departures("forecast_depar", missed, ("lead",)),
            **{name: ((), value) for name, value in numbers.items()},
        }
        if len(self.twin.levels):
            record |= scores.profile_scores(groups, reports.pressure[used], self.twin.levels, missed)
        if prior.perturbations is not None and analysis.members is not None:
            record |= scores.spread_scores(space, "background", prior.perturbations)
            record |= scores.spread_scores(space, "analysis", analysis.members)
            record |= scores.rank_scores(space, prior.background + prior.perturbations, truth)
        return record
