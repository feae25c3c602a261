"""Gather the innovations that `auto` learns from, as groups of neighbouring reports of one variable."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from hybridvar.arrays import Array, rms, spread_out
from hybridvar.assimilation.among_reports import Observed, Term, ensemble_terms, static_terms
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.sampled import background_of
from hybridvar.config import Config
from hybridvar.config.covariances import Proportional
from hybridvar.errors import InputError
from hybridvar.factories.maps import anomaly_of
from hybridvar.geometry import Space
from hybridvar.io.observations.cells import texts_of
from hybridvar.observations import Observations, Status
from hybridvar.observations.coverage import coverage_of
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.observations.ocean import analysed_forms
from hybridvar.observations.plausibility import in_another_unit, informative, is_intermittent
from hybridvar.observations.thinning import log_pressure
from hybridvar.tuning.batches import error_correlation

KNOTS = 8  # of each variable's σ(z)
ENOUGH = 30  # reports of a variable, for a fit
_FEWEST_WET = 6  # of which so many must have had rain
_GROUP = 384  # reports that are taken together
_GROUP_OF_AMOUNTS = 768  # which are fewer, and whose score the few heaviest decide
_TOWERING = 4  # times the third largest amount
_GROSS = 8  # robust standard deviations from the median innovation


@dataclass(frozen=True, eq=False, kw_only=True)
class ReportGroup:
    """A ReportGroup holds p reports of one variable that are taken together. Its covariances have any given weight."""

    variable: int  # its number
    observed: Array  # as transformed, like all that follows
    innovation: Array
    error: Array
    error_correlation: Array | None  # (p, p), unless the reports' errors are independent
    type: Array  # the number of each report's type
    places: Array  # (p, dimensions), Cartesian
    anomaly: Array  # of the background, from its mean over the grid; zeros for a variable with levels
    height: Array  # of the orography
    level: Array  # the vertical position
    knots: Array  # (p, KNOTS): the weights that give σ(z)
    static_weight: Array  # at each report
    members: Array  # (p, K), whose products are the covariance to localise; zeros if the localisation is configured
    given_static: Array  # (p, p): HBHᵀ of a static covariance that is configured; or else just a 0
    given_ensemble: Array  # likewise, of the members under a localisation that is configured

    @property
    def modelled(self) -> Array:
        """Return the background at the reports."""
        return self.observed - self.innovation

    def followed(self, proportional: Proportional) -> Array:
        """Return what the σ of a term with this setting is in proportion to, at the reports."""
        if proportional == "anomaly":
            return self.anomaly
        return self.modelled if proportional else np.ones(len(self.error))


def has_given_weights(config: Config) -> bool:
    """Return whether the configuration gives a weight of its hybrid covariance, so that `auto` fits neither."""
    given = {"static_weight", "ensemble_weight", "ensemble_factors"} & set(config.hybrid.changed())
    return config.traits.covariance == "hybrid" and bool(given)


def _static_weight(scheme: Scheme, observed: Observed) -> Array:
    """Return the weight of the static covariance at each report, with any map of it."""
    space = scheme.space
    root_of_field = space.by_element(np.sqrt(scheme.weights.get("static", np.zeros(space.shape[0]))))
    weight_map = scheme.mapped and scheme.mapped.static_root
    return observed.operator.mean(lambda flat: root_of_field(flat) * (weight_map.at(flat) if weight_map else 1)) ** 2


def _summed(terms: Sequence[Term], count: int) -> Array:
    """Return the sum of some terms among all their reports, or just a 0 if there are no terms."""
    return np.sum([term.among(np.arange(count)) for term in terms], axis=0)


def _without_gross_errors(innovation: Array) -> Array:
    """Return which innovations lie within some robust standard deviations of their median."""
    offset = np.abs(innovation - np.median(innovation))
    deviation = max(1.48 * np.median(offset), 0.1 * np.quantile(offset, 0.9))
    return offset <= _GROSS * deviation


def _not_towering(observed: Array, modelled: Array) -> Array:
    """Return which amounts are not far above all but two others. Right or wrong, such a one would decide the fit."""
    third_largest = np.sort(np.maximum(observed, modelled))[-3:][0]
    return (observed <= _TOWERING * third_largest) | (third_largest == 0)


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
    variability: dict[int, float] = field(default_factory=dict)  # the RMS of the background's anomaly over the grid
    intermittent: set[int] = field(default_factory=set)  # the variables that are often 0, such as rain
    by_channel: set[int] = field(default_factory=set)  # those with errors from a covariance between channels
    offered: Counter[int] = field(default_factory=Counter)  # the count of reports
    absurd: Counter[int] = field(default_factory=Counter)  # and of those that seem to be in another unit

    @property
    def amounts(self) -> set[int]:
        """Return the variables of one level that are amounts: often 0, or under a transform that is no logarithm."""
        amounts = set()
        for number, variable in enumerate(self.space.variables):
            is_skewed = variable.transform is not None and variable.transform.power > 0
            if variable.levels == 1 and (is_skewed or number in self.intermittent):
                amounts.add(number)
        return amounts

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
        variables = analysed_forms(date.observables)[departures.observations.variable]
        reports = replace(departures.observations, variable=variables)
        if space.shape != self.space.shape or space.names != self.space.names:
            raise InputError("tuning.times: the dates differ in their grid, levels or variables.")
        if not has_given_weights(config):
            scheme = replace(scheme, weights=dict.fromkeys(scheme.weights, np.ones(space.shape[0])))
        departures = replace(departures, observations=reports, ensemble=cache(departures.ensemble))  # for all groups
        labels = texts_of(date.table, "type").to_numpy(object)
        for number, name in enumerate(space.names):
            rows = self._trusted_rows(departures, number)
            if len(rows) < 2:
                continue
            self.single_errors[number] += list(reports.error[rows] / departures.sharpening[rows])
            if reports.correlations is not None and np.any(reports.correlations.footprint[rows] >= 0):
                self.by_channel.add(number)
            anomaly = self._anomaly(config, date, number, reports)
            size = _GROUP_OF_AMOUNTS if number in self.amounts else _GROUP
            for neighbours in neighbourhoods(space.grid.cartesian(reports.y[rows], reports.x[rows]), size):
                together = rows[neighbours]
                types = np.array([self.types.setdefault(label, len(self.types)) for label in labels[together]])
                group = self._group(config, date, scheme, departures, name, together, types, anomaly[together])
                self.groups.append(group)

    def _anomaly(self, config: Config, date: Date, number: int, reports: Observations) -> Array:
        """Return the anomaly of a variable's background at all reports, if a fitted term might follow it, or else 0."""
        variable = date.space.variables[number]
        at_reports = np.zeros(len(reports))
        if config.static.auto and variable.levels == 1:
            grid = date.space.grid
            anomaly = anomaly_of(grid, background_of(date, variable.name))[0]
            self.variability[number] = rms(anomaly)
            on_grid = np.isfinite(reports.y + reports.x)
            at_reports[on_grid] = grid.sampled(anomaly, reports.y[on_grid], reports.x[on_grid])
        return at_reports

    def _trusted_rows(self, departures: Departures, number: int) -> Array:
        """Choose the reports of one variable that the fit may learn from, in an order that the file's does not sway."""
        reports = departures.observations
        rows = np.flatnonzero(
            (departures.status == Status.USED) & (reports.variable == number) & ~reports.exceeds_limit
        )
        rows = rows[np.lexsort([reports.value[rows], reports.x[rows], reports.y[rows]])]
        modelled = reports.value - departures.innovation
        variable = self.space.variables[number]
        original = variable.transform.inverse if variable.transform else np.asarray
        is_absurd = in_another_unit(variable, original(reports.value[rows]), original(modelled[rows]))
        self.offered[number] += len(rows)
        self.absurd[number] += int(is_absurd.sum())
        rows = rows[~is_absurd]
        if len(rows) < 2:
            return rows
        self.positions[number].append(np.stack([reports.y[rows], reports.x[rows]]))
        is_informative = informative(reports.value[rows], modelled[rows])
        if is_informative.all() and not is_intermittent(reports.value[rows]):
            return rows[_without_gross_errors(departures.innovation[rows])]
        self.intermittent.add(number)
        # The heaviest rain is far from the rest, and yet no error.
        is_usable = _not_towering(original(reports.value[rows]), original(modelled[rows]))
        rows = rows[is_usable]
        places = self.space.grid.cartesian(reports.y[rows], reports.x[rows])
        return rows[_with_dry_neighbours(is_informative[is_usable], places)]

    def _group(
        self,
        config: Config,
        date: Date,
        scheme: Scheme,
        departures: Departures,
        name: str,
        rows: Array,
        types: Array,
        anomaly: Array,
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

        observed = departures.observed(rows)
        fits_localization = config.localization == "auto"
        ensemble = ensemble_terms(scheme, observed, at_reports=fits_localization)
        has_members = fits_localization and ensemble
        return ReportGroup(
            variable=space.index(name),
            observed=reports.value,
            innovation=departures.innovation[rows],
            error=reports.error,
            error_correlation=error_correlation(reports),
            type=types,
            places=grid.cartesian(reports.y, reports.x),
            anomaly=anomaly,
            height=height * bool(at_the_ground),
            level=level,
            knots=knot_weights,
            static_weight=_static_weight(scheme, observed),
            members=ensemble[0].corners.features[:, 0, 0] if has_members else np.zeros((len(rows), 1)),
            given_static=_summed([] if config.static.auto else static_terms(scheme, observed), len(rows)),
            given_ensemble=_summed([] if fits_localization else ensemble, len(rows)),
        )


def evenly(groups: Sequence[ReportGroup], most: int) -> list[ReportGroup]:
    """Choose about `most` reports, as the same share of each variable's groups, spread through their order."""
    share = most / max(sum(len(group.error) for group in groups), 1)
    chosen = []
    for variable in sorted({group.variable for group in groups}):
        of_variable = [group for group in groups if group.variable == variable]
        count = int(np.clip(round(share * len(of_variable)), 1, len(of_variable)))
        chosen += [of_variable[int((rank + 0.5) * len(of_variable) / count)] for rank in range(count)]
    return chosen


def groups_to_fit(groups: list[ReportGroup], most: int) -> list[ReportGroup]:
    """Return the groups of the variables that have enough reports, or an even share of each if there are too many."""
    counts: Counter[int] = Counter()
    for group in groups:
        counts[group.variable] += len(group.error)
    return evenly([group for group in groups if counts[group.variable] >= ENOUGH], most)
