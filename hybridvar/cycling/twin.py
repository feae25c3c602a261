"""The given parts of a twin experiment: the models, the truth and its observations. None depends on the method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, draw
from hybridvar.covariance.dense import leading_modes
from hybridvar.cycling.source import Reports, climate_states
from hybridvar.errors import InputError, warn
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Grid, Space
from hybridvar.models import Model, forecast, settled
from hybridvar.observations import Observables, Operator, Status, observer
from hybridvar.observations.bias import BiasModel
from hybridvar.observations.networks import Network, groups, schedule

_ROUNDING = 1e-9  # relative to a field's largest value


def _positions_on(source: Grid, target: Grid, y: Array, x: Array) -> tuple[Array, Array]:
    """Positions on the target, as positions on the source."""
    if source is target:
        return y, x
    return source.y.index(target.y.coordinate(y)), source.x.index(target.x.coordinate(x))


def _agree(first: Array, second: Array) -> Array:
    """Return, for each field of two states, whether they are equal but for rounding."""
    size = np.maximum(np.abs(first), np.abs(second)).max(axis=(1, 2))
    return np.abs(first - second).max(axis=(1, 2)) <= _ROUNDING * size


def _variables_with(space: Space, fields: Array) -> list[str]:
    """Return the names of the variables that have any of the marked fields."""
    return [name for name in space.names if fields[space.fields(name)].any()]


class Twin:
    def __init__(
        self,
        model: Model,
        nature: Model,
        observables: Observables,
        networks: list[Network],
        assumed_errors: Array,
        seed: int,
        slots: int,
        bias: BiasModel | None = None,
        start: float = 0.0,
        excluded: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`nature` makes the truth. `assumed_errors` are what the analysis is told of each network's variables."""
        if list(nature.space.variables) != list(model.space.variables) or not np.isclose(nature.hours, model.hours):
            raise InputError("the truth needs the same variables and the same length of cycle as the forecasts.")
        if not model.space.grid.units and nature.space.shape != model.space.shape:
            raise InputError("on a ring the truth needs the same number of points as the forecasts.")
        self.model, self.nature, self.observables, self.networks = model, nature, observables, networks
        self._assumed, self.seed, self.slots, self.groups = assumed_errors, seed, slots, groups(networks)
        self._bias, self.start, self._excluded = bias, start, excluded or {}
        grids = model.space.grid, model.outermost.space.grid
        nodes = {grid: _positions_on(nature.space.grid, grid, *grid.nodes) for grid in grids}
        if any(np.isnan(own).any() for own in nodes.values()):
            raise InputError("the truth's grid does not cover the forecasts'.")
        self._onto = {grid: Operator(*nature.space.grid.stencil(*own)) for grid, own in nodes.items()}
        reported = [network.levels(observables, name) for network in networks for name in network.errors]
        self.levels = np.unique([level for levels in reported for level in levels if np.isfinite(level)])

    def on_grid(self, truth: Array, grid: Grid) -> Array:
        """The truth at the points of the model's grid or its host's."""
        if grid is self.nature.space.grid:
            return truth
        return self._onto[grid](truth[:, None]).reshape(-1, *grid.shape)

    def first(self, scheme: Scheme, members: int, error: float | None) -> tuple[Array, Array]:
        truth = self.first_truth()
        if error is not None:
            states = self.first_states(truth, members, error)
        else:
            assert scheme.static is not None
            states = self.drawn_states(truth, members, scheme.static, scheme.unit)
        return truth, self._without_the_truths_values(states, truth)

    def _without_the_truths_values(self, states: Array, truth: Array) -> Array:
        """Return the first states, with the model's values in any steady field that would start at the truth's.

        First errors are sized by how much a free run varies, so a field that never varies, such as a parameter, gets
        none. If the model starts that field elsewhere than the truth does, the control takes the model's value, and
        the members spread as the model's random first states do. A warning names a variable that then has no
        spread to be corrected with, and one that the static covariance leaves at the truth.
        """
        model = self.model.outermost
        truth = self.on_grid(truth, model.space.grid)
        at_truth = _agree(states[0], truth)
        if not at_truth.any():
            return states
        earlier, later = climate_states(model, 2, self.seed, self.start)
        given_away = at_truth & ~_agree(earlier, truth)
        steady = _agree(earlier, later) | _agree(earlier - truth, later - truth)
        for name in _variables_with(model.space, given_away & ~steady):
            warn(
                f"'{name}' starts exactly at the truth, with no spread, since it has no static covariance. Give it "
                "one, or give cycling.initial_error a number."
            )
        restarted = given_away & steady
        if not restarted.any():
            return states
        states = states.copy()
        states[:, restarted] = earlier[restarted]
        if members := len(states) - 1:
            generators = (random_stream(self.seed, "first state", member) for member in range(members))
            draws = np.stack(
                [settled(model, np.asarray(model.initial(rng), float), time=self.start) for rng in generators]
            )
            states[1:, restarted] += centred(draws)[:, restarted]
            for name in _variables_with(model.space, restarted & _agree(draws.min(axis=0), draws.max(axis=0))):
                warn(
                    f"'{name}' never varies in the model, and differs from the truth's. It starts at the model's "
                    "value with no spread, so the members cannot correct it. Let 'initial' draw it at random."
                )
        return states

    def first_truth(self) -> Array:
        return climate_states(self.nature, 1, self.seed, self.start, "truth")[0].copy()

    def first_states(self, truth: Array, members: int, size: float) -> Array:
        model = self.model.outermost
        climate = climate_states(model, members + 2, self.seed, self.start)
        control = self.on_grid(truth, model.space.grid) + size * (climate[1] - climate[0]) / np.sqrt(2)
        mean = sum(climate[2:]) / max(members, 1)
        return np.stack([control, *(control + size * (state - mean) for state in climate[2:])])

    def drawn_states(self, truth: Array, members: int, covariance: Covariance, unit: Array) -> Array:
        """A control whose error is drawn from a covariance, and members that have exactly its leading modes."""
        if self.model.nest is not None:
            raise InputError("cycling.initial_error: static cannot perturb a host. Give a number.")
        control = self.on_grid(truth, self.model.space.grid) + draw(covariance, [random_stream(self.seed, "start")])
        if not members:
            return control
        modes = leading_modes(covariance, min(members - 1, control.size), unit)
        mixing = np.linalg.qr(centred(random_stream(self.seed, "modes").standard_normal((members, modes.shape[1]))))[0]
        return np.vstack([control, control + np.sqrt(members - 1) * (mixing @ modes.T).reshape(-1, *control.shape[1:])])

    def truths(self, truth: Array | None, times: Sequence[float]) -> list[Array]:
        assert truth is not None
        truths = [truth]
        for time in times:
            truths.append(forecast(self.nature, truths[-1][None], None, self.slots, time)[0][0])
        return truths

    def observe(self, cycle: int, truths: list[Array], prior: Forecast | None = None, slot: int = 0) -> Reports:
        """Of the truth at each slot, on the truth's own grid. Their origin is the group of each."""
        reports, group = schedule(self.networks, self.observables, self.seed, cycle, self.slots)
        y, x = _positions_on(self.nature.space.grid, self.model.space.grid, reports.y, reports.x)
        truth = np.concatenate(truths) if self.slots > 1 else truths[-1]
        operator, status = observer(
            replace(self.observables, space=self.nature.space), replace(reports, y=y, x=x), truth
        )
        made = status == Status.USED  # nothing is reported from under the ground or beyond the levels
        reports = replace(reports, value=operator(truth) + reports.value, error=self._assumed[group])
        if self._bias or self._excluded:
            (types, variables), stations = np.array(self.groups, object)[group].T, self.names_of(reports.station)
            if self._excluded:
                columns = {"station": stations, "type": types, "variable": variables}
                made &= ~np.all([np.isin(columns[name], own) for name, own in self._excluded.items()], axis=0)
            if self._bias:
                labels = self._bias.groups(stations, types, variables)
                predictors = self._bias.values(reports.pressure, {})
                reports = replace(reports, bias_group=labels, predictors=predictors)
        return Reports(reports[made], group[made])

    def verifying(self, cycle: int, lead: int, truth: Array | None, prior: Forecast) -> Array:
        assert truth is not None
        time, steps = self.start + cycle * self.model.seconds, lead * self.nature.steps
        return self.on_grid(forecast(self.nature, truth[None], time=time, steps=steps)[0][0], self.model.space.grid)

    def names_of(self, codes: Array) -> Array:
        """Of stations: each is its network's name and its number there."""
        sites, networks = np.divmod(codes, len(self.networks))
        return np.array([own.name for own in self.networks], object)[networks] + " " + sites.astype(str).astype(object)

    @cached_property
    def stations(self) -> Array:
        """The codes of those that stay in their places, ascending."""
        grid, count = self.model.space.grid, len(self.networks)
        fixed = [(number, own) for number, own in enumerate(self.networks) if own.placement in ("grid", "fixed")]
        return np.sort(
            [site * count + number for number, own in fixed for site in range(len(own.sites(grid, self.seed, 1)[0]))]
        ).astype(int)

    def nudge(self, hosts: Array, truth: Array, cycle: int) -> Array:
        """The host's own assimilation, idealised: its control and members are drawn towards a noisy truth.

        Each member adds its own centred draw of that noise, so the host's spread matches its error.
        """
        nest = self.model.nest
        assert nest is not None
        noise = np.stack([nest.error(random_stream(self.seed, "host", cycle, k)) for k in range(len(hosts))])
        noise[1:] += noise[0] - noise[1:].sum(axis=0) / max(len(hosts) - 1, 1)
        return hosts + nest.gain * (self.on_grid(truth, nest.host.space.grid) + noise - hosts)
