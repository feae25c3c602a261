"""The given parts of a twin experiment: the models, the truth and its observations. None depends on the method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.cycling.nature import Nature, interpolation_onto, positions_on
from hybridvar.cycling.nested_nature import NestedNature
from hybridvar.cycling.source import CycleReports
from hybridvar.cycling.twin_start import TwinStart
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid
from hybridvar.models import Model
from hybridvar.observations import Observables, Observations, Status, observer
from hybridvar.observations.batch import status_names
from hybridvar.observations.networks import Network, Visits, network_variables
from hybridvar.observations.synthetic import schedule

# Gives reports the correlations of their errors, from their `station`, `type` and `variable`.
Correlate = Callable[[Mapping[str, Array], Observations], Observations]
# This takes the reports' columns, the reports and the background, and gives each the groups and predictors of its bias.
AddBiasTerms = Callable[[Mapping[str, Array], Observations, Array | None], Observations]


def _reported_levels(networks: list[Network], observables: Observables) -> Array:
    """Return the pressures at which any network reports, ascending."""
    pressures: list[float] = []
    for network in networks:
        for name in network.errors:
            pressures.extend(network.levels(observables, name))
    return np.unique([pressure for pressure in pressures if np.isfinite(pressure)])


class Twin:
    """A Twin is the `Source` of a twin experiment: it runs a truth, and observes it with synthetic networks.

    A group is one variable of one network. A station's code is its number in its network times the number of
    networks, plus the network's number.
    """

    def __init__(
        self,
        model: Model,
        nature: Nature,
        observables: Observables,
        networks: list[Network],
        assumed_errors: Array,
        seed: int,
        slots: int,
        bias: AddBiasTerms | None = None,
        start: float = 0.0,
        excluded: Mapping[str, Sequence[str]] | None = None,
        correlate: Correlate | None = None,
        is_transformed: Array | None = None,
    ) -> None:
        """Check that `nature`, which makes the truth, covers the model of the forecasts.

        `assumed_errors` are what the analysis is told of each group, and `is_transformed` which of them are in the
        units of any transform already. `excluded` lists, under `station`, `type` or `variable`, the reports that are
        left out. Any correlations hold for the true errors and the assumed ones alike.
        """
        self.model = model.seeded(seed, "noise")
        self._free_model = model.outermost  # whose climate the runs of a study share
        self.nature = nature
        self.observables = observables
        self.networks = networks
        self.seed = seed
        self.slots = slots
        self.start = start
        self.groups = network_variables(networks)
        self._assumed_errors = assumed_errors
        self._is_transformed = np.zeros(len(self.groups), bool) if is_transformed is None else is_transformed
        self._bias = bias
        self._excluded = excluded or {}
        self.correlate = correlate
        grids = {model.space.grid}
        if not isinstance(nature, NestedNature):
            grids.add(model.outermost.space.grid)
        self._onto = {grid: interpolation_onto(grid, nature.space.grid) for grid in grids - {nature.space.grid}}
        self.levels = _reported_levels(networks, observables)

    def on_grid(self, truth: Array, grid: Grid) -> Array:
        """Return the truth in the model's variables, at the points of the model's grid or its host's."""
        if isinstance(self.nature, NestedNature) and grid is not self.model.space.grid:
            return self.nature.as_host(truth)
        state = self.nature.as_state(truth)
        if grid is self.nature.space.grid:
            return state
        return self._onto[grid](state[:, None]).reshape(-1, *grid.shape)

    def first(self, scheme: Scheme, members: int, error: float | None) -> tuple[Array, Array]:
        """Return the first truth, and the control and the members, stacked on the outermost grid.

        `error` is a share of the climate's variability, or None for errors with the static covariance.
        """
        truth = self.nature.first()
        start = TwinStart(self._free_model, self.seed, self.start, self.on_grid(truth, self._free_model.space.grid))
        if error is not None:
            return truth, start.with_climate_errors(members, error)
        if self.model.nest is not None:
            raise InputError("cycling.initial_error: static cannot perturb a host. Give a number.")
        return truth, start.with_static_errors(members, scheme)

    def truths(self, truth: Array | None, times: Sequence[float]) -> list[Array]:
        """Return the truth at the start of a window and at the end of each slot. The slots start at `times`."""
        assert truth is not None
        return [truth, *self.nature.run(truth, times)]

    def observe(self, cycle: int, truths: list[Array], prior: Forecast | None = None, slot: int = 0) -> CycleReports:
        """Return noisy reports of the truth at each slot, taken on the truth's grid. Their origin is their group."""
        truth = np.concatenate([self.nature.as_state(state) for state in (truths if self.slots > 1 else truths[-1:])])
        air_mass = partial(self._air_mass, truth)
        noise, group = schedule(self.networks, self.observables, self.seed, cycle, self.slots, air_mass)
        exact, made = self._measured(truth, noise)
        reports = replace(noise, value=exact + noise.value, error=self._assumed_errors[group])
        if self.correlate and len(reports):
            reports = self.correlate(self._columns(reports, group), reports)
            change = self._change_by_correlating(replace(reports, error=noise.error), group, cycle)
            reports = replace(reports, value=reports.value + change)
        if self._excluded:
            columns = self._columns(reports, group)
            matches = [np.isin(columns[name], values) for name, values in self._excluded.items()]
            made &= ~np.all(matches, axis=0)
        if self._bias:
            reports = self._bias(self._columns(reports, group), reports, prior.background if prior else None)
        transforms = self.observables.transforms.at(reports.variable)
        made &= transforms.admits(np.maximum(reports.value, 0))  # a gauge reads no less than 0
        analysed = transforms.forward(reports.value)
        reports = replace(reports, value=analysed, reported=transforms.inverse(analysed))
        reports = replace(reports, error=self.errors_of(reports, group, self._assumed_errors, self._is_transformed))
        return CycleReports(reports[made], group[made])

    def _measured(self, truth: Array, reports: Observations) -> tuple[Array, Array]:
        """Return H of the truth, and which reports are made. None is from under the ground or beyond the levels."""
        y, x = positions_on(self.nature.space.grid, self.model.space.grid, reports.y, reports.x)
        true_observables = replace(self.observables, space=self.nature.space)
        operator, by_place = observer(true_observables, replace(reports, y=y, x=x), truth)
        operator = operator.in_original_units()
        status = by_place.copy()
        operator.screen(truth, status)
        is_screened = status != by_place
        assert reports.type is not None
        refusals = set(zip(reports.type[is_screened], status_names(status[is_screened]), strict=True))
        for network, reason in sorted(refusals):
            warn(f"Some reports of the network '{network}' are not made, since their operator refuses them: {reason}.")
        return operator(truth), status == Status.USED

    def _air_mass(self, truth: Array, visits: Visits) -> Array:
        """Return the K by which the truth's mean temperature over its levels exceeds the domain's, at each visit."""
        space = self.nature.space
        by_time = truth.reshape(-1, *space.shape)[:, space.fields(space.roles["t"])].mean(axis=1)
        anomalies = by_time - space.grid.mean(by_time)[:, None, None]
        y, x = positions_on(space.grid, self.model.space.grid, visits.y, visits.x)
        at_all_times = space.grid.sampled(anomalies, y, x)
        return at_all_times[np.arange(len(visits.slot)), visits.slot % len(by_time)]

    def errors_of(self, reports: Observations, group: Array, assumed: Array, is_transformed: Array) -> Array:
        """Return the reports' errors as an analysis takes them, from those `assumed` for each group."""
        transforms = self.observables.transforms.at(reports.variable)
        scale = 1 if reports.error_scale is None else reports.error_scale
        converted = transforms.error(transforms.inverse(reports.value), scale * assumed[group])
        return np.where(is_transformed[group], assumed[group], converted)

    def _change_by_correlating(self, reports: Observations, group: Array, cycle: int) -> Array:
        """Return what turns the reports' independent Gaussian errors Σ g into correlated ones, Σ C^½ g. Σ is theirs."""
        networks = {network.name: network for network in self.networks}
        independent = np.zeros(len(reports))
        for number, (name, variable) in enumerate(self.groups):
            rows = np.flatnonzero(group == number)
            independent[rows] = networks[name].gaussian_noise(variable, len(rows), self.seed, cycle)
        return reports.covariance.colour(independent) - reports.error * independent

    def _columns(self, reports: Observations, group: Array) -> dict[str, Array]:
        """Return each report's station, type, variable and further columns, as a table of real reports has them."""
        types, variables = np.array(self.groups, object)[group].T
        return {**reports.columns, "station": self.names_of(reports.station), "type": types, "variable": variables}

    def verifying(self, cycle: int, lead: int, truth: Array | None, prior: Forecast) -> Array:
        """Return the truth on the model's grid, `lead` cycles after the end of this one, at which it is `truth`."""
        assert truth is not None
        for slot in range(lead * self.slots):
            truth = self.nature.later(truth, self.start + (cycle + slot / self.slots) * self.model.seconds)
        return self.on_grid(truth, self.model.space.grid)

    def names_of(self, codes: Array) -> Array:
        """Return the names of stations from their codes. Each is its network's name and its number there."""
        sites, networks = np.divmod(codes, len(self.networks))
        network_names = np.array([network.name for network in self.networks], object)
        return network_names[networks] + " " + sites.astype(str).astype(object)

    @cached_property
    def stations(self) -> Array:
        """Return the codes of the stations that stay in their places, ascending."""
        codes: list[int] = []
        for number, network in enumerate(self.networks):
            if network.placement in ("grid", "fixed"):
                count = len(network.sites(self.model.space.grid, self.seed, 1)[0])
                codes.extend(site * len(self.networks) + number for site in range(count))
        return np.sort(codes).astype(int)

    def nudge(self, hosts: Array, truth: Array, cycle: int) -> Array:
        """Draw the host's control and members towards a noisy truth, as an idealised assimilation of its own.

        Each member adds its own centred draw of that noise, so the host's spread matches its error.
        """
        nest = self.model.nest
        assert nest is not None
        if nest.error is None:
            return hosts
        noise = np.stack([nest.error(random_stream(self.seed, "host", cycle, number)) for number in range(len(hosts))])
        members_mean = noise[1:].sum(axis=0) / max(len(hosts) - 1, 1)
        noise[1:] += noise[0] - members_mean
        return hosts + nest.gain * (self.on_grid(truth, nest.host.space.grid) + noise - hosts)
