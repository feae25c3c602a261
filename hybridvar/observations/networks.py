"""Synthetic observing networks. Positions and errors depend on the seed, the network's name and the cycle alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.geometry import Axis, Grid, Mesh
from hybridvar.observations.batch import Observations
from hybridvar.observations.derived import Observables
from hybridvar.observations.observer import observer


@dataclass(frozen=True)
class Network:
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
        return self.first <= cycle <= (self.last or cycle) and (cycle - self.first) % self.every == 0

    def sites(self, grid: Grid, seed: int, cycle: int) -> tuple[Array, Array]:
        """Positions (y, x). Only moving sites, and aircraft along their tracks, differ between cycles."""
        if self.count is None:
            y, x = (_every(axis, span, self.stride) for axis, span in ((grid.y, self.y), (grid.x, self.x)))
            return np.repeat(y, len(x)), np.tile(x, len(y))
        always, now = random_stream(seed, f"sites {self.name}"), random_stream(seed, f"sites {self.name}", cycle)
        if isinstance(grid, Mesh):
            chosen = always.integers(grid.x.size, size=self.count)
            return grid.nodes[0][chosen], grid.nodes[1][chosen]
        if self.placement == "tracks":  # from the region's western edge to its eastern
            ends = always.random((2, self.tracks))[:, np.arange(self.count) % self.tracks]
            east = now.random(self.count)
            north = ends[0] + east * (ends[1] - ends[0])
        else:
            north, east = (now if self.placement == "moving" else always).random((2, self.count))
        # Even in area, so that a sphere's poles are not crowded.
        area = np.cumsum(np.concatenate([[0], grid.row_scale[1:] + grid.row_scale[:-1]]))
        share = np.linspace(0, 1, len(area))
        south, top = np.interp(self.y, share, area)
        north = np.interp(south + north * (top - south), area, share)
        return _index(grid.y, north), _index(grid.x, self.x[0] + east * (self.x[1] - self.x[0]))

    def visits(self, sites: int, slots: int, seed: int, cycle: int) -> tuple[Array, Array]:
        """The site and the slot of each report."""
        if self.when == "all":
            return np.tile(np.arange(sites), slots), np.repeat(np.arange(1, slots + 1), sites)
        if self.when == "end" or slots == 1:
            return np.arange(sites), np.full(sites, slots)
        return np.arange(sites), 1 + random_stream(seed, f"slots {self.name}", cycle).integers(slots, size=sites)

    def noise(self, name: str, size: int, seed: int, cycle: int) -> Array:
        rng = random_stream(seed, f"errors {self.name} {name}", cycle)
        noise = rng.standard_normal(size)
        if self.gross:
            noise += (rng.random(size) < self.gross[0]) * self.gross[1] * rng.standard_normal(size)
        return self.errors[name] * noise

    def biases(self, name: str, sites: int, seed: int) -> Array:
        """Of each site."""
        if name not in self.site_bias:
            return np.full(sites, self.bias.get(name, 0.0))
        own = random_stream(seed, f"biases {self.name} {name}").standard_normal(sites)
        return self.bias.get(name, 0.0) + self.site_bias[name] * own

    def levels(self, observables: Observables, name: str) -> Sequence[float]:
        own = observables.variable(name).pressure
        return (self.pressure or own) if own else [np.nan]


def _index(axis: Axis, share: Array) -> Array:
    return axis.confine(share * (axis.size - (not axis.periodic)))


def _every(axis: Axis, span: tuple[float, float], stride: int) -> Array:
    index = np.arange(0.0, axis.size, stride)
    share = index / max(axis.size - (not axis.periodic), 1)
    return index[(span[0] <= share) & (share <= span[1])]


def groups(networks: Sequence[Network]) -> list[tuple[str, str]]:
    """Every pair of a network and a variable that it reports."""
    return [(network.name, name) for network in networks for name in network.errors]


def schedule(
    networks: Sequence[Network], observables: Observables, seed: int, cycle: int, slots: int = 1
) -> tuple[Observations, Array]:
    """The reports of a cycle, whose values are as yet their errors alone, and the place of each in `groups`."""
    columns: list[list[Array]] = [[np.zeros(0, int), *np.zeros((5, 0)), *np.zeros((3, 0), int)]]
    order = groups(networks)
    for number, network in enumerate(networks):
        if not network.reports_in(cycle):
            continue
        y, x = network.sites(observables.space.grid, seed, cycle)
        visited, slot = network.visits(len(y), slots, seed, cycle)
        for name, error in network.errors.items():
            levels = network.levels(observables, name)
            size = len(site := np.tile(visited, len(levels)))
            noise = network.noise(name, size, seed, cycle) + network.biases(name, len(y), seed)[site]
            kinds = np.full(size, observables.index(name)), noise, np.full(size, error)
            codes = site * len(networks) + number, np.full(size, order.index((network.name, name)))
            columns.append([*kinds, y[site], x[site], np.repeat(levels, len(slot)), np.tile(slot, len(levels)), *codes])
    *rows, slot, station, group = map(np.concatenate, zip(*columns, strict=True))
    return replace(Observations.of(*rows), station=station, time=slot, slot=slot), group


def scattered(observables: Observables, state: Array) -> Observations:
    """Random observations of everything that can be observed, close to a state, or to a stack of them."""
    last = len(state) // observables.space.shape[0] - 1
    network = Network("scattered", dict.fromkeys(observables.names, 1.0), count=50)
    observations, _ = schedule([network], observables, 0, 1, max(last, 1))
    values = observer(observables, observations, state)[0](state)
    each = (values[observations.variable == own] for own in range(len(observables.names)))
    error = np.array([max(own.std(), 1e-3 * abs(own.mean())) for own in each])
    error = np.where(error > 0, error, 1)[observations.variable]
    return replace(observations, value=values + error * observations.value, error=error)
