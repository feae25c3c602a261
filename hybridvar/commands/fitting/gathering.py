"""The innovations that `auto` learns from, as blocks of neighbouring reports of one variable."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hybridvar.arrays import Array, spread_out
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.common.reading import Date
from hybridvar.config import Config
from hybridvar.errors import InputError
from hybridvar.geometry import Space
from hybridvar.io.observations.selection import texts_of
from hybridvar.observations import Status
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.observations.thinning import log_pressure
from hybridvar.tuning.learning import KNOTS, Reports, evenly
from hybridvar.variational.cost import projected

ENOUGH = 30  # reports of a variable, for a fit
_BLOCK = 384  # reports that are taken together
_GROSS = 8  # robust standard deviations from the median innovation


def _sound(innovation: Array) -> Array:
    offset = np.abs(innovation - np.median(innovation))
    return offset <= _GROSS * max(1.48 * np.median(offset), 0.1 * np.quantile(offset, 0.9))


@dataclass
class Gathered:
    """The blocks of all dates, with what the search needs to know of them."""

    space: Space
    blocks: list[Reports] = field(default_factory=list)
    types: dict[str, int] = field(default_factory=dict)
    between: list[bool] = field(default_factory=list)  # of each report: whether it lies between grid points

    def knots(self, name: str) -> Array:
        """The positions between which a variable's σ is linear."""
        levels = np.unique(np.log(self.space.variable(name).pressure or [1]))
        return levels[spread_out(len(levels), KNOTS)]

    def add(self, config: Config, date: Date, scheme: Scheme, departures: Departures) -> None:
        space, reports = date.space, departures.observations
        if space.shape != self.space.shape or space.names != self.space.names:
            raise InputError("tuning.times: the dates differ in their grid, levels or variables.")
        types = texts_of(date.table, "type").to_numpy(object)
        for number, name in enumerate(space.names):
            rows = np.flatnonzero((departures.status == Status.USED) & (reports.variable == number))
            if len(rows) < 2:
                continue
            rows = rows[_sound(departures.innovation[rows])]
            rows = rows[np.lexsort([reports.value[rows], reports.x[rows], reports.y[rows]])]
            for group in neighbourhoods(space.grid.cartesian(reports.y[rows], reports.x[rows]), _BLOCK):
                kinds = [self.types.setdefault(own, len(self.types)) for own in types[rows[group]]]
                self.blocks.append(self._block(config, date, scheme, departures, name, rows[group], np.array(kinds)))

    def _block(
        self, config: Config, date: Date, scheme: Scheme, found: Departures, name: str, rows: Array, kinds: Array
    ) -> Reports:
        space, own, grid = date.space, found.observations[rows], date.space.grid
        weight, places = grid.stencil(own.y, own.x)[1], grid.cartesian(own.y, own.x)
        self.between += list(weight.max(axis=1) < 0.99)
        ground, level, knots = space.features.get("orography"), log_pressure(date.observables, own), self.knots(name)
        height = grid.sampled(ground.values, own.y, own.x) if ground else np.zeros(len(rows))
        hats = np.stack([np.interp(level, knots, hat[: len(knots)]) for hat in np.eye(KNOTS)], axis=1)
        members, given = np.zeros((len(rows), 1)), np.zeros((1, 1))
        if found.members is not None:
            members = found.members[rows] / np.sqrt(found.members.shape[1] - 1)
        if not config.static.auto and scheme.static is not None and "static" in scheme.weights:
            given = projected(space, scheme.static, found.operator[rows].at_one_time(space))
        height *= not space.variable(name).pressure
        square = grid.distances(places, places) ** 2
        return Reports(
            space.index(name), found.innovation[rows], own.error, kinds, height, level, hats, members, square, given
        )


def chosen(blocks: list[Reports], most: int) -> list[Reports]:
    """Those of the variables that have enough reports; of too many, an even share of each variable's."""
    counts = pd.Series([len(own.error) for own in blocks], dtype=int).groupby([own.variable for own in blocks]).sum()
    return evenly([own for own in blocks if counts[own.variable] >= ENOUGH], most)
