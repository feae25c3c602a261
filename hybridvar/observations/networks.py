"""Describe observing networks. Positions and errors depend on the seed, the network's name and the cycle alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.geometry import Axis, Grid, Mesh, Variable, vertical
from hybridvar.observations.observables import Observables
from hybridvar.observations.platforms import Orbit, Radars
from hybridvar.units import standard_pressure

HEIGHT_COLUMN = "height"  # the column that places a report of a variable with levels, in m


class Visits(NamedTuple):
    """Visits hold each time that a network looks at one of its sites in a cycle."""

    y: Array
    x: Array
    slot: Array  # from 1
    site: Array
    columns: Mapping[str, Array]  # of a scanning instrument, which differ from site to site


@dataclass(frozen=True)
class Network:
    """A Network describes synthetic observations: where and when they are made, of what, and with which errors.

    Each site makes one report of each variable for each entry, such as a channel. Without lists there is one entry.
    """

    name: str
    errors: Mapping[str, float]  # the variables that it reports, each with its true standard deviation
    placement: Literal["grid", "fixed", "moving", "tracks", "orbit", "radar"] = "fixed"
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
    bias: Mapping[str, float | Sequence[float]] = field(default_factory=dict)  # one for all entries, or one for each
    site_bias: Mapping[str, float] = field(default_factory=dict)  # the standard deviation of each site's own
    air_mass_bias: Mapping[str, float] | None = None  # for each K by which the true column is warmer than the mean one
    columns: Mapping[str, Array] | None = None  # that operators take, each with a number or a text for every entry
    error_scales: Mapping[str, Array] | None = None  # by variable: each entry's error over that in `errors`
    platform: Orbit | Radars | None = None
    places: tuple[Array, Array] | None = None  # (y, x) of the sites, if the user gives them

    @property
    def entries(self) -> int:
        """Return the number of reports of one variable that a site makes at a time, on each level."""
        return max(map(len, (self.columns or {}).values()), default=1)

    @property
    def column_names(self) -> list[str]:
        """Return the names of the columns that its reports have."""
        return [*(self.platform.columns if self.platform else ()), *(self.columns or ())]

    def reports_in(self, cycle: int) -> bool:
        """Tell whether the network reports in this cycle."""
        is_running = self.first <= cycle <= (self.last or cycle)
        return is_running and (cycle - self.first) % self.every == 0

    def sites(self, grid: Grid, seed: int, cycle: int) -> tuple[Array, Array]:
        """Return the positions (y, x) of the sites on the grid: any given ones, a `count` of random ones, or regular.

        Only moving sites, and aircraft along their tracks, differ between cycles.
        """
        if self.places:
            return self.places
        if self.count is None and isinstance(grid, Mesh):
            return grid.nodes[0][:: self.stride], grid.nodes[1][:: self.stride]
        if self.count is None:
            y = _strided_positions(grid.y, self.y, self.stride)
            x = _strided_positions(grid.x, self.x, self.stride)
            return np.repeat(y, len(x)), np.tile(x, len(y))

        fixed_rng = random_stream(seed, f"sites {self.name}")
        cycle_rng = random_stream(seed, f"sites {self.name}", cycle)
        rng = cycle_rng if self.placement == "moving" else fixed_rng
        if isinstance(grid, Mesh):
            nodes = rng.choice(grid.x.size, self.count, replace=self.count > grid.x.size)
            return grid.nodes[0][nodes], grid.nodes[1][nodes]

        # `north` and `east` run from 0 to 1 across the network's region.
        if self.placement == "tracks":  # from the region's western edge to its eastern
            track = np.arange(self.count) % self.tracks
            western_end, eastern_end = fixed_rng.random((2, self.tracks))[:, track]
            east = cycle_rng.random(self.count)
            north = western_end + east * (eastern_end - western_end)
        else:
            north, east = rng.random((2, self.count))
        y_share = _even_in_area(grid, self.y, north)
        x_share = self.x[0] + east * (self.x[1] - self.x[0])
        return _position(grid.y, y_share), _position(grid.x, x_share)

    def visits(self, grid: Grid, slots: int, seed: int, cycle: int) -> Visits:
        """Return where and when the network looks in a cycle. A scanning instrument's looks off the grid are lost."""
        if self.platform is None:
            y, x = self.sites(grid, seed, cycle)
            site, slot = self._sites_by_slot(len(y), slots, seed, cycle)
            return Visits(y[site], x[site], slot, site, columns={})

        assert self.count is not None
        rng = random_stream(seed, f"sites {self.name}", cycle)
        if isinstance(self.platform, Orbit):
            looks = self.platform.footprints(self.count, cycle, rng)
        else:
            antennas = replace(self, count=self.platform.sites, placement="fixed").sites(grid, seed, cycle)
            looks = self.platform.gates(self.count, *grid.geographic(*antennas), rng)
        y, x = grid.locate(looks.latitude, looks.longitude)
        if looks.elapsed is None:
            site, slot = self._sites_by_slot(self.count, slots, seed, cycle)
            is_seen = np.isfinite(y + x)[site]
        else:
            site = np.arange(self.count)
            slot = 1 + (looks.elapsed * slots).astype(int)
            is_seen = _is_within(grid.y, self.y, y) & _is_within(grid.x, self.x, x)
        site = site[is_seen]
        columns = {name: values[site] for name, values in looks.columns.items()}
        return Visits(y[site], x[site], slot[is_seen], site, columns)

    def _sites_by_slot(self, sites: int, slots: int, seed: int, cycle: int) -> tuple[Array, Array]:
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
        """Return the biases (sites, entries) of a variable: the network's, plus random ones that never change."""
        common = np.broadcast_to(self.bias.get(name, 0.0), (sites, self.entries))
        if name not in self.site_bias:
            return common
        draws = random_stream(seed, f"biases {self.name} {name}").standard_normal(common.shape)
        return common + self.site_bias[name] * draws

    def biases_in(self, visits: Visits, name: str, seed: int) -> Array:
        """Return the biases (visits, entries) in a variable. On an orbit, each scan position counts as one site."""
        site = visits.columns["scan_position"].astype(int) - 1 if isinstance(self.platform, Orbit) else visits.site
        return self.biases(name, site.max(initial=0) + 1, seed)[site]

    def levels(self, observables: Observables, name: str) -> Sequence[float]:
        """Return the pressures at which the variable `name` is reported, or one NaN if it has no set levels."""
        model_levels = observables.variable(name).pressure
        if not model_levels or HEIGHT_COLUMN in self.column_names:
            return [np.nan]
        return self.pressure or model_levels


def label_of_height(variable: Variable, height: Array) -> Array:
    """Return where heights in m lie among a variable's levels. Among pressures the standard atmosphere puts them."""
    return standard_pressure(height) if variable.coordinate == vertical.PRESSURE else variable.coordinate.label(height)


def network_variables(networks: Sequence[Network]) -> list[tuple[str, str]]:
    """Return every pair of a network's name and a variable that it reports."""
    pairs: list[tuple[str, str]] = []
    for network in networks:
        pairs += [(network.name, name) for name in network.errors]
    return pairs


def _length(axis: Axis) -> int:
    """Return the length of an axis in grid steps. A periodic one has a further step, back to its start."""
    return axis.size if axis.periodic else axis.size - 1


def _position(axis: Axis, share: Array) -> Array:
    """Return the fractional indices that lie these shares of the way along an axis."""
    return axis.confine(share * _length(axis))


def _is_within(axis: Axis, span: tuple[float, float], position: Array) -> Array:
    """Return which fractional indices lie within a span that is given as shares of an axis's length. NaN does not."""
    share = position / max(_length(axis), 1)
    return ((span[0] <= share) | (span[0] == 0)) & ((share <= span[1]) | (span[1] == 1)) & np.isfinite(share)


def points_within(grid: Grid, y: tuple[float, float], x: tuple[float, float]) -> Array:
    """Return whether each point (ny, nx) of a grid lies within spans that are given as shares of its axes."""
    rows, columns = np.indices(grid.shape)
    return _is_within(grid.y, y, rows) & _is_within(grid.x, x, columns)


def _strided_positions(axis: Axis, span: tuple[float, float], stride: int) -> Array:
    """Return every `stride`-th index of an axis, within a span that is given as shares of its length."""
    index = np.arange(0.0, axis.size, stride)
    return index[_is_within(axis, span, index)]


def _even_in_area(grid: Grid, span: tuple[float, float], area_share: Array) -> Array:
    """Convert shares of the area within `span` to shares of the y axis, so that a sphere's poles are not crowded."""
    area_to_row = np.cumsum(np.concatenate([[0], grid.row_scale[1:] + grid.row_scale[:-1]]))
    row_share = np.linspace(0, 1, len(area_to_row))
    area_to_start, area_to_end = np.interp(span, row_share, area_to_row)
    area = area_to_start + area_share * (area_to_end - area_to_start)
    return np.interp(area, area_to_row, row_share)
