"""Plan what `auto` may fit: where each parameter starts, how far it may go, and which parts may be dropped."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.gathering import Gathered, ReportGroup, has_given_weights
from hybridvar.config import Config
from hybridvar.config.covariances import Proportional
from hybridvar.geometry import Mesh, Shape
from hybridvar.quantities.box_cox import BoxCox
from hybridvar.tuning.forms import FittedForm, OptionalPart

_TERMS = 3  # Gaussian ones, of a variable with levels or with many reports
_FEW = 2000  # reports at one level, with which those terms' parameters fit the noise
_PRICE = 2.0  # by which each parameter must lower the objective
_PRICE_WHEN_SPARSE = 5.0  # since a few large departures rule a square error, and a part can fit those by chance
_WIDE = 1.5  # the width of a prior, in the logarithm
_SAMPLED = 0.3  # the share of the background's variability that the reports must span, for a term that follows it
_LEAST_SIGMA = 1e-3  # as a share of the RMS innovation
_LEAST_SIGMA_OF_RAIN = 0.25  # of the term that draws a shower which the background lacks
_MOST_UNLIKE = 7  # the ratio of a family's length of localisation to the first one's, or its inverse
_OF_A_TYPE = 10  # reports, for an error of its own
_LEAST_ERROR = 0.05  # as a share of the RMS innovation
_LEAST_ERROR_OF_RAIN = 0.25  # since dry gauges agree exactly, which says nothing of a wet one's error
_FADED = 2.5  # lengths, over which a Gaussian localisation falls to under 5 %


@dataclass(frozen=True)
class Unknown:
    """An Unknown is one positive number that is fitted. Its entry of x is ln(value / start)."""

    entry: int
    start: float
    lowest: float
    highest: float
    width: float  # of its prior about the start, in the logarithm

    def value(self, fitted: FittedForm) -> float | None:
        """Return the value that a fit gives it, or None if the fit's form has dropped it."""
        return self.start * np.exp(fitted.x[self.entry]) if fitted.form[self.entry] else None


@dataclass(frozen=True)
class Decided:
    """Decided holds what earlier families of variables have fitted, and later ones must share."""

    type_factors: Mapping[int, float] = field(default_factory=dict)  # of every type that they had
    localization_length: float | None = None  # of the first one that kept the ensemble
    localization_height: float | None = None  # its length in the orography


@dataclass(frozen=True)
class StaticTerm:
    """A StaticTerm holds the unknowns of one term of a variable's static covariance."""

    sigma: Unknown
    length: Unknown
    height: Unknown | None  # the length of its similarity in orography
    proportional: Proportional
    typical: float  # the RMS at the reports of what σ is in proportion to, at which the term has `sigma`


@dataclass(frozen=True)
class VariablePlan:
    """A VariablePlan holds the unknowns of one variable."""

    terms: list[StaticTerm]
    profile: list[Unknown]  # σ(z) at each knot, if it has levels
    error: Unknown | None  # a factor on its reports' errors
    static_weight: float  # the mean at its reports, which the terms' σ include


@dataclass(frozen=True)
class LocalizationPlan:
    """A LocalizationPlan holds the unknown lengths of the localisation."""

    length: Unknown
    height: Unknown | None
    vertical: Unknown | None


def _joined(groups: list[ReportGroup], attribute: str) -> Array:
    """Return one attribute of the reports of all these groups."""
    return np.concatenate([getattr(group, attribute) for group in groups])


def _part(*unknowns: Unknown | None, kind: int | None = None) -> OptionalPart:
    """Return the part that has those of these unknowns that exist."""
    return OptionalPart([unknown.entry for unknown in unknowns if unknown], kind)


class FamilyPlan:
    """A FamilyPlan holds every unknown of one family of variables. `scheme` is that of the first guesses."""

    def __init__(
        self, config: Config, scheme: Scheme, gathered: Gathered, groups: list[ReportGroup], decided: Decided
    ) -> None:
        self._decided = decided
        self._config = config
        self._scheme = scheme
        self._gathered = gathered
        self._groups = groups
        self._has_levels = any(np.ptp(group.level) for group in groups)
        self.grid = gathered.space.grid
        # H smooths what is shorter than a spacing, unless the reports are on the grid's points.
        spacing = self.grid.spacing[1] if self.grid.is_line else max(self.grid.spacing)
        self._shortest = spacing * (1 if np.mean(gathered.between) > 0.5 else 0.25)

        self.transform: BoxCox | None = None  # if the family is an amount: the way back to its original units
        if config.static.auto and groups[0].variable in gathered.amounts:
            self.transform = gathered.space.variables[groups[0].variable].transform or BoxCox(power=1.0)
        self._is_flat = all(variable.levels == 1 for variable in gathered.space.variables)
        has_few = len(_joined(groups, "error")) < _FEW * len(self._numbers)
        self.is_sparse = config.static.auto and self._is_flat and has_few and not self.transform
        self.is_lean = self.is_sparse or self.transform is not None  # it has few terms, judged by their square error
        self.price = _PRICE_WHEN_SPARSE if self.is_sparse else _PRICE
        # The exponential does not overshoot beside a shower, but only Gaussians can be summed over periodic images.
        is_periodic = self.grid.box is not None and self.grid.box.any()
        self.shape: Shape = "exponential" if self.is_lean and not is_periodic else "gaussian"

        self.unknowns: list[Unknown] = []
        self.variables: dict[int, VariablePlan] = {}  # by number, if the static covariance is fitted
        self.vertical: Unknown | None = None  # its vertical length
        self.type_factors: dict[int, Unknown] = {}
        if config.static.auto:
            self.variables = {number: self._variable(number) for number in self._numbers}
            self.vertical = self._unknown(0.3, 0.01, 10, width=1.0) if self._has_levels else None
            self.type_factors = {number: self._unknown(1, 0.2, 10, width=0.5) for number in self._free_types()}

        self.has_static = any(group.given_static.any() for group in groups)  # as it is configured
        self.has_ensemble = any(group.members.any() or group.given_ensemble.any() for group in groups)
        fits_weights = config.traits.covariance != "static" and not has_given_weights(config)
        self.static_weight = self._unknown(1, 0.01, 100) if fits_weights and self.has_static else None
        self.ensemble_weight = self._unknown(1, 1e-3, 1e3) if fits_weights and self.has_ensemble else None
        self.localization = self._localization() if self.has_ensemble and config.localization == "auto" else None

    @property
    def _numbers(self) -> list[int]:
        """Return the numbers of the variables that have reports."""
        return sorted({group.variable for group in self._groups})

    @property
    def parts(self) -> list[OptionalPart]:
        """Return what may be dropped: a similarity, any static term but the last plain one, and the ensemble.

        Sparse reports cannot tell whether a static part is real. Keeping it, held by its prior, then costs less.
        """
        parts = []
        droppable = {} if self.is_sparse else self.variables
        for number, variable in droppable.items():
            for term in variable.terms:
                kind = None if term.proportional else number
                parts += [_part(term.height), _part(term.sigma, term.length, term.height, kind=kind)]
        lengths: list[Unknown | None] = []
        if self.localization:
            lengths = [self.localization.length, self.localization.height, self.localization.vertical]
            if self._decided.localization_length is None:
                parts.append(_part(self.localization.height))
            parts.append(_part(self.localization.vertical))
        if self.ensemble_weight:
            parts.append(_part(self.ensemble_weight, *lengths))
        return [part for part in parts if part.entries]

    def decided_by(self, fitted: FittedForm) -> Decided:
        """Return what is decided for later families, once this plan has been fitted."""
        factors = dict.fromkeys(_joined(self._groups, "type"), 1.0) | dict(self._decided.type_factors)
        factors |= {number: factor.value(fitted) or 1.0 for number, factor in self.type_factors.items()}
        decided = replace(self._decided, type_factors=factors)
        if decided.localization_length or not self.localization:
            return decided
        height = self.localization.height
        return Decided(factors, self.localization.length.value(fitted), height.value(fitted) if height else None)

    def _unknown(self, start: float, lowest: float, highest: float, width: float = _WIDE) -> Unknown:
        """Add an unknown to x, and return it."""
        self.unknowns.append(Unknown(len(self.unknowns), np.clip(start, lowest, highest), lowest, highest, width))
        return self.unknowns[-1]

    def _similarity(self, groups: list[ReportGroup], reliefs: float, width: float = _WIDE) -> Unknown | None:
        """Add a length in the orography, unless all reports are at one height. It starts at some times their σ."""
        relief = _joined(groups, "height").std()
        return self._unknown(reliefs * relief, relief / 4, 30 * relief, width) if relief else None

    def _starting_lengths(self, groups: list[ReportGroup], longest: float) -> Array:
        """Return a length for each term, from a little over the distance between reports up to many times that."""
        to_nearest = []
        for group in groups:
            distances = self.grid.distances(group.places, group.places)
            to_nearest.append(np.where(distances > 0, distances, np.inf).min(axis=1))
        gap = max(min(np.median(np.concatenate(to_nearest)), self.grid.extent / 4), self._shortest)
        last = min(gap * np.clip(self.grid.extent / gap / 3, 3, 24), longest)
        return np.geomspace(min(1.5 * gap, last / 2), last, _TERMS)

    def _variable(self, number: int) -> VariablePlan:
        """Add the static terms of one variable, their profile, and the variable's observation error."""
        groups = [group for group in self._groups if group.variable == number]
        usual_error = np.median(_joined(groups, "error"))
        size = max(rms(_joined(groups, "innovation")), 1e-3 * usual_error)
        covers_grid = self._gathered.reach([number]) is None
        longest = 2 * self.grid.extent if covers_grid else max(self._gathered.breadth(number), self._shortest)
        lengths = self._starting_lengths(groups, longest)
        reliefs = 2 if self.is_sparse else 1
        width = 1.0 if self.is_sparse else _WIDE

        def term(length: float, least_sigma: float = _LEAST_SIGMA, proportional: Proportional = False) -> StaticTerm:
            return StaticTerm(
                # No term is much larger than the innovations, which the reports alone could hardly tell of a long one.
                sigma=self._unknown(size / 2, least_sigma * size, 1.25 * size, width=1.0),
                length=self._unknown(length, self._shortest, longest, width),
                height=None if proportional == "anomaly" else self._similarity(groups, reliefs, width),
                proportional=proportional,
                typical=rms(np.concatenate([group.followed(proportional) for group in groups])),
            )

        if self.transform:
            terms = [term(lengths[1], _LEAST_SIGMA_OF_RAIN)]
            if rms(_joined(groups, "modelled")) > _LEAST_SIGMA * size:
                terms.append(term(lengths[1], proportional=True))
        else:
            terms = [term(lengths[1])] if self.is_sparse else [term(length) for length in lengths]
            least_span = max(_SAMPLED * self._gathered.variability.get(number, 0), _LEAST_SIGMA * size)
            if self._is_flat and _joined(groups, "anomaly").std() > least_span:
                terms.append(term(lengths[2], proportional="anomaly"))
        return VariablePlan(
            terms=terms,
            profile=self._profile(number, groups),
            error=self._error(number, size / usual_error),
            static_weight=_joined(groups, "static_weight").mean() or 1.0,
        )

    def _profile(self, number: int, groups: list[ReportGroup]) -> list[Unknown]:
        """Add σ(z) of a variable with levels. It starts with the first guess's shape, and 1 at the median report."""
        space = self._gathered.space
        variable = space.variables[number]
        knots = self._gathered.knots(variable.name)
        if len(knots) < 2:
            return []
        order = np.argsort(variable.pressure)
        sigma = np.sqrt(self._scheme.static_variance[space.fields(variable.name)])
        shape = np.interp(knots, np.log(variable.pressure)[order], sigma[order])
        shape /= np.median(_joined(groups, "knots")[:, : len(knots)] @ shape)
        return [self._unknown(start, start / 30, start * 30, width=1.0) for start in shape]

    def _error(self, number: int, ratio: float) -> Unknown | None:
        """Add the factor on a variable's errors, if they are all one number that is not configured.

        `ratio` is the RMS innovation over that error.
        """
        gathered = self._gathered
        settings = self._config.observations
        errors = gathered.single_errors[number]
        is_configured = gathered.space.names[number] in settings.errors or settings.error_factors
        is_uniform = np.allclose(errors, errors[0], rtol=1e-9, atol=0)
        if is_configured or number in gathered.by_channel or not is_uniform:
            return None
        least = _LEAST_ERROR_OF_RAIN if number in gathered.intermittent else _LEAST_ERROR
        return self._unknown(np.clip(1, 0.1 * ratio, ratio), least * ratio, 2 * ratio)

    def _free_types(self) -> list[int]:
        """Return the numbers of the types that have enough reports for a factor on their errors.

        A type that has a factor already, or reports of a variable whose error is configured, stays as it is.
        """
        settings = self._config.observations
        names = self._gathered.space.names
        if self.transform:  # its objective says too little of them
            return []
        fixed = set(self._decided.type_factors)
        for group in self._groups:
            if names[group.variable] in settings.errors:
                fixed.update(group.type)
        with_factor = {"", *map(str.lower, settings.error_factors)}
        type_of_report = _joined(self._groups, "type")
        free = [
            number
            for name, number in self._gathered.types.items()
            if name.lower() not in with_factor
            and number not in fixed
            and np.sum(type_of_report == number) >= _OF_A_TYPE
        ]
        has_variable_factor = any(variable.error for variable in self.variables.values())
        return [] if len(free) == 1 and has_variable_factor else free  # which does the same as a lone type's

    def _localization(self) -> LocalizationPlan:
        """Add the lengths of `localization: auto`. The horizontal one must fade within the reports' reach."""
        reach = self._gathered.reach(self._numbers)
        longest = 2 * self.grid.extent if reach is None else max(reach / _FADED, self._shortest)
        middle_length = self._starting_lengths(self._groups, longest)[1]
        shortest = self._shortest
        first_length = self._decided.localization_length
        if first_length:
            # All lengths of α share one control vector, which a large mesh has for only one length.
            grid = self._gathered.space.of_members.grid
            is_large_mesh = isinstance(grid, Mesh) and not grid.affords_all_waves(longest)
            ratio = 1 if is_large_mesh else _MOST_UNLIKE
            shortest, longest = np.clip([shortest, longest], first_length / ratio, first_length * ratio)
        length = self._unknown(2 * middle_length, shortest, longest)
        if not first_length:
            height = self._similarity(self._groups, reliefs=2)
        elif first_height := self._decided.localization_height:
            height = self._unknown(first_height, first_height, first_height)
        else:
            height = None
        return LocalizationPlan(
            length=length,
            height=height,
            vertical=self._unknown(0.5, 0.05, 10, width=1.0) if self._has_levels else None,
        )
