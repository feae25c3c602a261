"""Simulate observing networks. Positions and errors depend on the seed, the network's name and the cycle alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.geometry import Axis, Grid, Mesh
from hybridvar.observations.batch import Observations
from hybridvar.observations.derived import Observables
from hybridvar.observations.observer import observer

_SCATTERED_SITES = 50
_LEAST_RELATIVE_ERROR = 1e-3  # of a scattered observation, as a fraction of its variable's mean


@dataclass(frozen=True)
class Network:
    """A Network describes synthetic observations: where and when they are made, of what, and with which errors."""

    name: str
    errors: Mapping[str, float]  # the variables that it reports, each with its true standard deviation
    placement: Literal["grid", "fixed", "moving", "tracks"] = "fixed"
    count: int | None = None  # of sites
    stride: int = 1  # between the sites of a grid
    tracks: int = 1
    x: tuple[float, float] = (0, 1)  # the part of the domain that it covers
    y: tuple[float, float] = (0, 1)
    pressure: Sequence[float] | None = None  # Pa; by default every level
    every: int = 1  # cycles between reports
    first: int = 1
    last: int | None = None
    when: Literal["spread", "all", "end"] = "spread"  # each site at one slot of the window, at all, or at the last
    gross: tuple[float, float] | None = None  # the share of the values with a gross error, and its size in σ
    bias: Mapping[str, float] = field(default_factory=dict)
    site_bias: Mapping[str, float] = field(default_factory=dict)  # the standard deviation of each site's own

    def reports_in(self, cycle: int) -> bool:
        """Tell whether the network reports in this cycle."""
        is_running = self.first <= cycle <= (self.last or cycle)
        return is_running and (cycle - self.first) % self.every == 0

    def sites(self, grid: Grid, seed: int, cycle: int) -> tuple[Array, Array]:
        """Return the positions (y, x) of the sites on the grid: regular ones without a `count`, and else random ones.

        Only moving sites, and aircraft along their tracks, differ between cycles.
        """
        if self.count is None:
            y = _strided_positions(grid.y, self.y, self.stride)
            x = _strided_positions(grid.x, self.x, self.stride)
            return np.repeat(y, len(x)), np.tile(x, len(y))

        fixed_rng = random_stream(seed, f"sites {self.name}")
        cycle_rng = random_stream(seed, f"sites {self.name}", cycle)
        if isinstance(grid, Mesh):
            nodes = fixed_rng.integers(grid.x.size, size=self.count)
            return grid.nodes[0][nodes], grid.nodes[1][nodes]

        # `north` and `east` run from 0 to 1 across the network's region.
        if self.placement == "tracks":  # from the region's western edge to its eastern
            track = np.arange(self.count) % self.tracks
            western_end, eastern_end = fixed_rng.random((2, self.tracks))[:, track]
            east = cycle_rng.random(self.count)
            north = western_end + east * (eastern_end - western_end)
        else:
            rng = cycle_rng if self.placement == "moving" else fixed_rng
            north, east = rng.random((2, self.count))
        y_share = _even_in_area(grid, self.y, north)
        x_share = self.x[0] + east * (self.x[1] - self.x[0])
        return _position(grid.y, y_share), _position(grid.x, x_share)

    def visits(self, sites: int, slots: int, seed: int, cycle: int) -> tuple[Array, Array]:
        """Return the site and the slot of each report, given how many there are of both. Slots count from 1."""
        every_site = np.arange(sites)
        if self.when == "all":
            return np.tile(every_site, slots), np.repeat(np.arange(1, slots + 1), sites)
        if self.when == "end" or slots == 1:
            return every_site, np.full(sites, slots)
        rng = random_stream(seed, f"slots {self.name}", cycle)
        return every_site, 1 + rng.integers(slots, size=sites)

    def _error_stream(self, name: str, seed: int, cycle: int) -> np.random.Generator:
        """Return the generator of the errors in the variable `name`."""
        return random_stream(seed, f"errors {self.name} {name}", cycle)

    def gaussian_noise(self, name: str, size: int, seed: int, cycle: int) -> Array:
        """Return the Gaussian part of `noise`, over its standard deviation."""
        return self._error_stream(name, seed, cycle).standard_normal(size)

    def noise(self, name: str, size: int, seed: int, cycle: int) -> Array:
        """Draw the random errors of `size` reports of the variable `name`: Gaussian ones, and any gross ones on top."""
        rng = self._error_stream(name, seed, cycle)
        noise = rng.standard_normal(size)
        if self.gross:
            gross_share, gross_size = self.gross
            is_gross = rng.random(size) < gross_share
            noise += is_gross * gross_size * rng.standard_normal(size)
        return self.errors[name] * noise

    def biases(self, name: str, sites: int, seed: int) -> Array:
        """Return each site's bias in the variable `name`: the network's, plus a random one that never changes."""
        common = self.bias.get(name, 0.0)
        if name not in self.site_bias:
            return np.full(sites, common)
        draws = random_stream(seed, f"biases {self.name} {name}").standard_normal(sites)
        return common + self.site_bias[name] * draws

    def levels(self, observables: Observables, name: str) -> Sequence[float]:
        """Return the pressures at which the variable `name` is reported, or one NaN if it has no levels."""
        model_levels = observables.variable(name).pressure
        if not model_levels:
            return [np.nan]
        return self.pressure or model_levels


def _length(axis: Axis) -> int:
    """Return the length of an axis in grid steps. A periodic one has a further step, back to its start."""
    return axis.size if axis.periodic else axis.size - 1


def _position(axis: Axis, share: Array) -> Array:
    """Return the fractional indices that lie these shares of the way along an axis."""
    return axis.confine(share * _length(axis))


def _strided_positions(axis: Axis, span: tuple[float, float], stride: int) -> Array:
    """Return every `stride`-th index of an axis, within a span that is given as shares of its length."""
    index = np.arange(0.0, axis.size, stride)
    share = index / max(_length(axis), 1)
    return index[(span[0] <= share) & (share <= span[1])]


def _even_in_area(grid: Grid, span: tuple[float, float], area_share: Array) -> Array:
    """Convert shares of the area within `span` to shares of the y axis, so that a sphere's poles are not crowded."""
    area_to_row = np.cumsum(np.concatenate([[0], grid.row_scale[1:] + grid.row_scale[:-1]]))
    row_share = np.linspace(0, 1, len(area_to_row))
    area_to_start, area_to_end = np.interp(span, row_share, area_to_row)
    area = area_to_start + area_share * (area_to_end - area_to_start)
    return np.interp(area, area_to_row, row_share)


def groups(networks: Sequence[Network]) -> list[tuple[str, str]]:
    """Return every pair of a network's name and a variable that it reports."""
    pairs: list[tuple[str, str]] = []
    for network in networks:
        pairs += [(network.name, name) for name in network.errors]
    return pairs


class _Reports(NamedTuple):
    """_Reports hold synthetic reports, with one element of each array for each report."""

    variable: Array
    noise: Array  # the random error and the bias together
    error: Array  # standard deviation
    y: Array
    x: Array
    pressure: Array
    slot: Array
    station: Array
    group: Array  # index into `groups`

    @classmethod
    def joined(cls, batches: Sequence["_Reports"]) -> "_Reports":
        """Join batches end to end. Even if there are none, the codes are integers."""
        codes = np.zeros(0, int)
        reals = np.zeros(0)
        empty = cls(codes, reals, reals, reals, reals, reals, slot=codes, station=codes, group=codes)
        return cls(*(np.concatenate(column) for column in zip(empty, *batches, strict=True)))


def _batches(
    networks: Sequence[Network], observables: Observables, seed: int, cycle: int, slots: int
) -> Iterator[_Reports]:
    """Yield the reports of each variable of each network that reports in this cycle, level by level."""
    all_groups = groups(networks)
    for number, network in enumerate(networks):
        if not network.reports_in(cycle):
            continue
        y, x = network.sites(observables.space.grid, seed, cycle)
        visited, slot = network.visits(len(y), slots, seed, cycle)
        for name, error in network.errors.items():
            levels = network.levels(observables, name)
            site = np.tile(visited, len(levels))
            size = len(site)
            yield _Reports(
                variable=np.full(size, observables.index(name)),
                noise=network.noise(name, size, seed, cycle) + network.biases(name, len(y), seed)[site],
                error=np.full(size, error),
                y=y[site],
                x=x[site],
                pressure=np.repeat(levels, len(slot)),
                slot=np.tile(slot, len(levels)),
                station=site * len(networks) + number,
                group=np.full(size, all_groups.index((network.name, name))),
            )


def schedule(
    networks: Sequence[Network], observables: Observables, seed: int, cycle: int, slots: int = 1
) -> tuple[Observations, Array]:
    """Return the reports of a cycle, and the place of each in `groups`.

    Their values are as yet their errors alone, to which the caller adds H of the truth.
    """
    reports = _Reports.joined(list(_batches(networks, observables, seed, cycle, slots)))
    observations = Observations.of(
        reports.variable, value=reports.noise, error=reports.error, y=reports.y, x=reports.x, pressure=reports.pressure
    )
    types = np.array([network for network, _ in groups(networks)], str)[reports.group]
    named = replace(observations, station=reports.station, type=types, time=reports.slot, slot=reports.slot)
    return named, reports.group


def scattered(observables: Observables, state: Array) -> Observations:
    """Return random observations of everything that can be observed, close to a state or to a stack of them.

    The error of a variable is the standard deviation of its values at the sites, but at least a thousandth of their
    mean, and 1 if both are 0. An operator that takes columns of a table is left out, since these reports have none.
    """
    last_slot = len(state) // observables.space.shape[0] - 1
    left_out = {derived.name for derived in observables.derived if derived.table_columns}
    names = [name for name in observables.names if name not in left_out]
    network = Network("scattered", errors=dict.fromkeys(names, 1.0), count=_SCATTERED_SITES)
    observations, _ = schedule([network], observables, seed=0, cycle=1, slots=max(last_slot, 1))
    observe, _ = observer(observables, observations, state)
    exact = observe(state)

    scales = np.zeros(len(observables.names))
    for variable in np.unique(observations.variable):
        values = exact[observations.variable == variable]
        scales[variable] = max(values.std(), _LEAST_RELATIVE_ERROR * abs(values.mean()))
    error = np.where(scales > 0, scales, 1)[observations.variable]
    return replace(observations, value=exact + error * observations.value, error=error)
