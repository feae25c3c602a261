"""Plan what `auto` may fit: where each parameter starts, how far it may go, and which parts the covariance can have."""

from typing import Any

import numpy as np

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.gathering import Gathered
from hybridvar.config import Config
from hybridvar.tuning.learning import Search
from hybridvar.tuning.leave_one_out import KNOTS, TERMS, ReportGroup, Values

_OF_A_TYPE = 10  # reports, for an error of its own
_LEAST_ERROR = 0.05  # as a share of the RMS innovation
_LEAST_ERROR_OF_RAIN = 0.25  # since dry gauges agree exactly, which says nothing of a wet one's error
_FADED = 2.5  # lengths, over which a Gaussian localisation falls to under 5 %
_UNLOCALISED = 1e30  # a length
# The width of each prior, in the logarithm.
_WIDTHS = {"sigma": 1.0, "profile": 1.0, "vertical": 1.0, "localization_vertical": 1.0, "type_factor": 0.5}
_OTHER_WIDTHS = 1.5


def has_given_weights(config: Config) -> bool:
    """Return whether the configuration gives a weight of its hybrid covariance, so that `auto` fits neither."""
    given = {"static_weight", "ensemble_weight"} & set(config.hybrid.changed())
    return config.traits.covariance == "hybrid" and bool(given)


def _joined(groups: list[ReportGroup], attribute: str) -> Array:
    """Return one attribute of the reports of all these groups."""
    return np.concatenate([getattr(group, attribute) for group in groups])


def _filled(value: float, variables: int, types: int) -> Values:
    """Return `Values` of the right shapes, with this value throughout."""
    by_term = variables, TERMS
    shapes: dict[str, tuple[int, ...]] = {
        "sigma": by_term,
        "length": by_term,
        "height": by_term,
        "profile": (variables, KNOTS),
        "error": (variables,),
        "type_factor": (types,),
    }
    return Values(**{name: np.full(shapes.get(name, ()), value) for name in Values._fields})


class _Plan:
    """A _Plan fills in the start, the limits and the switch of each parameter. One that is not put is 1 and off."""

    def __init__(self, config: Config, scheme: Scheme, gathered: Gathered, groups: list[ReportGroup]) -> None:
        self.config = config
        self.scheme = scheme
        self.gathered = gathered
        self.groups = groups
        self.grid = gathered.space.grid
        counts = len(gathered.space.names), len(gathered.types)
        self.start = _filled(1.0, *counts)
        self.lowest = _filled(1.0, *counts)
        self.highest = _filled(1.0, *counts)
        self.switches = _filled(0.0, *counts)
        self.has_levels = any(np.ptp(group.level) for group in groups)
        # H smooths what is shorter than a spacing, unless the reports are on the grid's points.
        spacing = self.grid.spacing[1] if self.grid.is_line else max(self.grid.spacing)
        self.shortest = spacing * (1 if np.mean(gathered.between) > 0.5 else 0.25)

    def put(self, name: str, start: Any, limits: tuple[Any, Any] | None = None, at: Any = ...) -> None:
        """Switch on a parameter, or its entries `at` an index. Without limits it is fixed at its start."""
        lowest, highest = limits or (start, start)
        getattr(self.start, name)[at] = np.clip(start, lowest, highest)
        getattr(self.lowest, name)[at] = lowest
        getattr(self.highest, name)[at] = highest
        getattr(self.switches, name)[at] = 1

    def _starting_lengths(self, groups: list[ReportGroup], longest: float) -> Array:
        """Return a length for each term, from a little over the distance between reports up to many times that."""
        to_nearest = []
        for group in groups:
            to_others = np.where(group.squared_distance > 0, group.squared_distance, np.inf)
            to_nearest.append(np.sqrt(to_others.min(axis=1)))
        gap = max(min(np.median(np.concatenate(to_nearest)), self.grid.extent / 4), self.shortest)
        last = min(gap * np.clip(self.grid.extent / gap / 3, 3, 24), longest)
        return np.geomspace(min(1.5 * gap, last / 2), last, TERMS)

    def add_variable(self, number: int) -> None:
        """Add the static terms of one variable, their profile, and the variable's observation error."""
        groups = [group for group in self.groups if group.variable == number]
        usual_error = np.median(_joined(groups, "error"))
        size = max(rms(_joined(groups, "innovation")), 1e-3 * usual_error)
        # No term is much larger than the innovations, which the reports alone could hardly tell of a long one.
        self.put("sigma", size / 2, (size / 1e3, 1.25 * size), at=number)
        covers_grid = self.gathered.reach([number]) is None
        longest = 2 * self.grid.extent if covers_grid else max(self.gathered.breadth(number), self.shortest)
        self.put("length", self._starting_lengths(groups, longest), (self.shortest, longest), at=number)
        relief = _joined(groups, "height").std()
        if relief:
            self.put("height", relief, (relief / 4, 30 * relief), at=number)
        self._add_profile(number, groups)
        self._add_error(number, size / usual_error)

    def _add_profile(self, number: int, groups: list[ReportGroup]) -> None:
        """Add σ(z) of a variable with levels. It starts with the first guess's shape, and 1 at the median report."""
        space = self.gathered.space
        variable = space.variables[number]
        knots = self.gathered.knots(variable.name)
        if len(knots) < 2:
            return
        order = np.argsort(variable.pressure)
        sigma = np.sqrt(self.scheme.static_variance[space.fields(variable.name)])
        shape = np.interp(knots, np.log(variable.pressure)[order], sigma[order])
        shape /= np.median(_joined(groups, "knots")[:, : len(knots)] @ shape)
        self.put("profile", shape, (shape / 30, shape * 30), at=(number, slice(len(knots))))

    def _add_error(self, number: int, ratio: float) -> None:
        """Add the factor on a variable's errors, if they are all one number that is not configured.

        `ratio` is the RMS innovation over that error.
        """
        settings = self.config.observations
        errors = self.gathered.single_errors[number]
        is_configured = self.gathered.space.names[number] in settings.errors or settings.error_factors
        is_uniform = np.allclose(errors, errors[0], rtol=1e-9, atol=0)
        if is_configured or number in self.gathered.by_channel or not is_uniform:
            return
        least = _LEAST_ERROR_OF_RAIN if number in self.gathered.intermittent else _LEAST_ERROR
        self.put("error", np.clip(1, 0.1 * ratio, ratio), (least * ratio, 2 * ratio), at=number)

    def add_types(self) -> None:
        """Add a factor on the errors of each type that has enough reports.

        A type that has a factor already, or reports of a variable whose error is configured, stays as it is.
        """
        settings = self.config.observations
        names = self.gathered.space.names
        fixed = set()
        for group in self.groups:
            if names[group.variable] in settings.errors:
                fixed.update(group.type)
        with_factor = {"", *map(str.lower, settings.error_factors)}
        type_of_report = _joined(self.groups, "type")
        free = [
            number
            for name, number in self.gathered.types.items()
            if name.lower() not in with_factor
            and number not in fixed
            and np.sum(type_of_report == number) >= _OF_A_TYPE
        ]
        if len(free) == 1 and self.switches.error.any():  # the variable's factor does the same
            return
        for number in free:
            self.put("type_factor", 1, (0.2, 10), at=number)

    def add_weights(self) -> None:
        """Add the weights of a given static covariance and of the ensemble, which are fixed if one is configured."""
        if has_given_weights(self.config):
            for part, weight in self.scheme.weights.items():
                self.put(f"{part}_weight", weight.mean())
            return
        if any(group.given_static.any() for group in self.groups):
            self.put("static_weight", 1, (0.01, 100))
        if any(group.members.any() for group in self.groups) and self.config.traits.covariance != "static":
            self.put("ensemble_weight", 1, (1e-3, 1e3))

    def add_fitted_localization(self) -> None:
        """Add the lengths of `localization: auto`. The horizontal one must fade within the reports' reach."""
        reach = self.gathered.reach(sorted({int(group.variable) for group in self.groups}))
        longest = 2 * self.grid.extent if reach is None else max(reach / _FADED, self.shortest)
        middle_length = self._starting_lengths(self.groups, longest)[1]
        self.put("localization", 2 * middle_length, (self.shortest, longest))
        relief = _joined(self.groups, "height").std()
        if relief:
            self.put("localization_height", 2 * relief, (relief / 4, 30 * relief))
        if self.has_levels:
            self.put("localization_vertical", 0.5, (0.05, 10))

    def add_given_localization(self) -> None:
        """Fix the lengths of the localisation at those that are configured."""
        taper = self.scheme.analysis_taper
        if not taper:
            self.put("localization", _UNLOCALISED)
            return
        self.put("localization", taper.horizontal.simple.length)
        for similarity in taper.alike:
            if similarity.is_vertical:
                self.put("localization_vertical", similarity.correlation.length)
            elif similarity.name == "'orography'":
                self.put("localization_height", similarity.correlation.length)
        if taper.vertical:
            self.put("localization_vertical", taper.vertical.length)


def search_of(config: Config, scheme: Scheme, gathered: Gathered, groups: list[ReportGroup]) -> tuple[Search, Values]:
    """Return the search for these groups, and the switches of its parts. `scheme` is that of the first guesses."""
    plan = _Plan(config, scheme, gathered, groups)
    if config.static.auto:
        for number in {group.variable for group in groups}:
            plan.add_variable(number)
        if plan.has_levels:
            plan.put("vertical", 0.3, (0.01, 10))
        plan.add_types()
    plan.add_weights()
    if config.localization == "auto":
        plan.add_fitted_localization()
    else:
        plan.add_given_localization()
    starts = plan.start._asdict()
    widths = {name: np.full(start.shape, _WIDTHS.get(name, _OTHER_WIDTHS)) for name, start in starts.items()}
    return Search(plan.start, plan.lowest, plan.highest, Values(**widths)), plan.switches
