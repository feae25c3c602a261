"""Gather the innovations that `auto` learns from, as groups of neighbouring reports of one variable."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, spread_out
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.reading.date import Date
from hybridvar.config import Config
from hybridvar.errors import InputError
from hybridvar.geometry import Space
from hybridvar.io.observations.selection import texts_of
from hybridvar.observations import Status
from hybridvar.observations.coverage import coverage_of
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.observations.plausibility import in_another_unit, informative
from hybridvar.observations.thinning import log_pressure
from hybridvar.tuning.blocks import error_correlation
from hybridvar.tuning.learning import evenly
from hybridvar.tuning.leave_one_out import KNOTS, ReportGroup
from hybridvar.variational.cost import projected

ENOUGH = 30  # reports of a variable, for a fit
_FEWEST_WET = 6  # of which so many must have had rain
_GROUP = 384  # reports that are taken together
_GROSS = 8  # robust standard deviations from the median innovation


def _without_gross_errors(innovation: Array) -> Array:
    """Return which innovations lie within some robust standard deviations of their median."""
    offset = np.abs(innovation - np.median(innovation))
    deviation = max(1.48 * np.median(offset), 0.1 * np.quantile(offset, 0.9))
    return offset <= _GROSS * deviation


def _with_dry_neighbours(is_wet: Array, places: Array) -> Array:
    """Return the wet reports and as many dry ones, those nearest to them, which show where the rain ends.

    All of the dry ones would persuade the fit that neither the forecast nor a gauge has any error.
    """
    if is_wet.sum() < _FEWEST_WET:
        return is_wet
    distance = np.where(is_wet, -1, KDTree(places[is_wet]).query(places)[0])
    return np.argsort(np.argsort(distance, kind="stable")) < max(2 * is_wet.sum(), ENOUGH)


@dataclass
class Gathered:
    """Gathered holds the groups of all dates, with what the search needs to know of them. Variables go by number."""

    space: Space
    mask: Array | None = None  # (variables, ny, nx): where a variable has no value on any level
    groups: list[ReportGroup] = field(default_factory=list)
    types: dict[str, int] = field(default_factory=dict)
    between: list[bool] = field(default_factory=list)  # of each report: whether it lies between grid points
    positions: dict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))  # y and x, of each date
    single_errors: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))  # before any averaging
    intermittent: set[int] = field(default_factory=set)  # the variables that are often 0, such as rain
    by_channel: set[int] = field(default_factory=set)  # those with errors from a covariance between channels
    offered: Counter[int] = field(default_factory=Counter)  # the count of reports
    absurd: Counter[int] = field(default_factory=Counter)  # and of those that seem to be in another unit

    def knots(self, name: str) -> Array:
        """Return the levels, in ln p, between which a variable's σ is linear."""
        levels = np.unique(np.log(self.space.variable(name).pressure or [1]))
        return levels[spread_out(len(levels), KNOTS)]

    def reach(self, numbers: list[int]) -> float | None:
        """Return the distance that counts as far from the reports of these variables, if the grid has such places.

        Leaving out one report at a time never tests what a term does there, so no term may get there.
        """
        y, x = np.concatenate([places for number in numbers for places in self.positions[number]], axis=1)
        mask = None if self.mask is None else np.asarray(self.mask[numbers].all(axis=0))
        coverage = coverage_of(self.space.grid, y, x, mask)
        return coverage.distance if len(coverage.beyond) else None

    def breadth(self, number: int) -> float:
        """Return the diagonal of the box that holds a variable's reports. They cannot determine a longer length."""
        places = self.space.grid.cartesian(*np.concatenate(self.positions[number], axis=1))
        return float(np.linalg.norm(np.ptp(places, axis=0)))

    def add(self, config: Config, date: Date, scheme: Scheme, departures: Departures) -> None:
        """Add the groups of one date."""
        space = date.space
        reports = departures.observations
        if space.shape != self.space.shape or space.names != self.space.names:
            raise InputError("tuning.times: the dates differ in their grid, levels or variables.")
        labels = texts_of(date.table, "type").to_numpy(object)
        for number, name in enumerate(space.names):
            rows = self._trusted_rows(departures, number)
            if len(rows) < 2:
                continue
            self.single_errors[number] += list(reports.error[rows] / departures.sharpening[rows])
            if reports.correlations is not None and np.any(reports.correlations.footprint[rows] >= 0):
                self.by_channel.add(number)
            for neighbours in neighbourhoods(space.grid.cartesian(reports.y[rows], reports.x[rows]), _GROUP):
                together = rows[neighbours]
                types = np.array([self.types.setdefault(label, len(self.types)) for label in labels[together]])
                self.groups.append(self._group(config, date, scheme, departures, name, together, types))

    def _trusted_rows(self, departures: Departures, number: int) -> Array:
        """Choose the reports of one variable that the fit may learn from, in an order that the file's does not sway."""
        reports = departures.observations
        rows = np.flatnonzero((departures.status == Status.USED) & (reports.variable == number))
        rows = rows[np.lexsort([reports.value[rows], reports.x[rows], reports.y[rows]])]
        modelled = reports.value - departures.innovation
        is_absurd = in_another_unit(self.space.variables[number], reports.value[rows], modelled[rows])
        self.offered[number] += len(rows)
        self.absurd[number] += int(is_absurd.sum())
        rows = rows[~is_absurd]
        if len(rows) < 2:
            return rows
        self.positions[number].append(np.stack([reports.y[rows], reports.x[rows]]))
        is_informative = informative(reports.value[rows], modelled[rows])
        if is_informative.all():
            return rows[_without_gross_errors(departures.innovation[rows])]
        self.intermittent.add(number)
        # The heaviest rain is far from the rest, and yet no error. Student's distribution limits what one value can do.
        return rows[_with_dry_neighbours(is_informative, self.space.grid.cartesian(reports.y[rows], reports.x[rows]))]

    def _group(
        self, config: Config, date: Date, scheme: Scheme, departures: Departures, name: str, rows: Array, types: Array
    ) -> ReportGroup:
        """Collect all that the objective needs of one group of neighbouring reports."""
        space = date.space
        grid = space.grid
        reports = departures.observations[rows]
        corner_weights = grid.stencil(reports.y, reports.x)[1]
        self.between += list(corner_weights.max(axis=1) < 0.99)

        orography = space.features.get("orography")
        at_the_ground = orography and not space.variable(name).pressure
        height = grid.sampled(orography.values, reports.y, reports.x) if orography else np.zeros(len(rows))
        level = log_pressure(date.observables, reports)
        knots = self.knots(name)
        knot_weights = np.stack([np.interp(level, knots, hat[: len(knots)]) for hat in np.eye(KNOTS)], axis=1)

        members = np.zeros((len(rows), 1))
        if departures.members is not None:
            members = departures.members[rows] / np.sqrt(departures.members.shape[1] - 1)
        given_static = np.zeros((1, 1))
        if not config.static.auto and scheme.static is not None and "static" in scheme.weights:
            given_static = projected(space, scheme.static, departures.operator[rows].at_one_time(space))
        places = grid.cartesian(reports.y, reports.x)
        return ReportGroup(
            variable=space.index(name),
            innovation=departures.innovation[rows],
            error=reports.error,
            type=types,
            height=height * bool(at_the_ground),
            level=level,
            knots=knot_weights,
            members=members,
            squared_distance=grid.distances(places, places) ** 2,
            given_static=given_static,
            error_correlation=error_correlation(reports),
        )


def chosen(groups: list[ReportGroup], most: int) -> list[ReportGroup]:
    """Return the groups of the variables that have enough reports, or an even share of each if there are too many."""
    counts: Counter[int] = Counter()
    for group in groups:
        counts[int(group.variable)] += len(group.error)
    return evenly([group for group in groups if counts[int(group.variable)] >= ENOUGH], most)
