"""Write what `auto` has learned as settings, and as the rows of a table."""

from typing import Any, TypeGuard

import numpy as np

from hybridvar.commands.auto.gathering import Gathered, has_given_weights
from hybridvar.commands.auto.plan import FamilyPlan, LocalizationPlan, StaticTerm, Unknown, VariablePlan
from hybridvar.commands.tuners.outcome import Z_95
from hybridvar.config import Config
from hybridvar.geometry import Variable
from hybridvar.tuning.forms import FittedForm

_WIDEST_INTERVAL = 10  # to either side, in the logarithm
_STATIC_WEIGHT = "hybrid.static_weight"
_ENSEMBLE_WEIGHT = "hybrid.ensemble_weight"
_FACTORS = "hybrid.ensemble_factors"


def _rounded(value: float) -> float:
    """Round to four significant digits."""
    return float(f"{value:.4g}")


class LearnedSettings:
    """LearnedSettings holds the `settings` that replace the guesses, and a row in `rows` for each fitted number.

    `guessed_static` has the settings of the static covariance that a variable without a fit keeps.
    """

    def __init__(self, config: Config, guessed_static: dict[str, Any], gathered: Gathered) -> None:
        self._config = config
        self._gathered = gathered
        self._space = gathered.space
        self._fits_weights = config.traits.covariance == "hybrid" and not has_given_weights(config)
        self._first_length: float | None = None  # of the localisation
        self._without_ensemble: list[str] = []  # the variables whose fit has dropped it
        self.settings: dict[str, Any] = {"static": guessed_static} if config.static.auto else {}
        self.rows: list[dict[str, Any]] = []
        if self._fits_weights:
            self.settings |= {_STATIC_WEIGHT: 1.0, _ENSEMBLE_WEIGHT: 0.0}

    def add(self, plan: FamilyPlan, fitted: FittedForm) -> None:
        """Enter the fit of one family of variables."""
        self._fitted = fitted
        names = [self._space.names[number] for number in plan.variables]
        if self._fits_weights:
            self._take_weights(plan, names)
        for number in plan.variables:
            self._take_variable(number, plan)
        if plan.vertical:
            vertical_length = self._record_vertical_length("static.vertical_length", plan.vertical)
            self.settings["static"]["vertical_length"] = vertical_length
        type_names = list(self._gathered.types)
        for number, factor in plan.type_factors.items():
            key = "observations.error_factors"
            factors = self.settings.setdefault(key, dict(self._config.observations.error_factors))
            factors[type_names[number]] = self._record(f"{key}.{type_names[number]}", factor)
        if plan.localization and self._is_kept(plan.localization.length):
            self._take_localization(plan.localization, names)

    def _is_kept(self, unknown: Unknown | None) -> TypeGuard[Unknown]:
        """Return whether there is such an unknown, and the chosen form uses it."""
        return unknown is not None and bool(self._fitted.form[unknown.entry])

    def _value(self, unknown: Unknown) -> float:
        """Return the fitted value of an unknown."""
        return unknown.start * np.exp(self._fitted.x[unknown.entry])

    def _record(self, name: str, unknown: Unknown, factor: float = 1.0, units: str = "") -> Any:
        """Add the row of a fitted value times a factor, and return that product as a configuration has it."""
        value = factor * self._value(unknown)
        error = self._fitted.errors[unknown.entry]  # of the logarithm
        best = _rounded(value)
        lowest, highest = value * np.exp(np.clip(Z_95 * error, 0, _WIDEST_INTERVAL) * np.array([-1, 1]))
        row = {"parameter": name, "units": units, "best": best, "standard_error": value * error}
        self.rows.append(row | {"from": lowest, "to": highest})
        return f"{best:g} {units}" if units else best

    def _record_length(self, name: str, length: Unknown) -> Any:
        """Record a horizontal length, in km if the grid has units."""
        return self._record(name, length, 1e-3, "km") if self._space.grid.units else self._record(name, length)

    def _record_vertical_length(self, name: str, length: Unknown) -> Any:
        """Record a vertical length, in m if all levels are heights or depths of one scale, and else in ln p."""
        scales = {variable.coordinate.scale for variable in self._space.variables if variable.levels > 1}
        scale = scales.pop() if len(scales) == 1 else None
        return self._record(name, length, abs(scale), "m") if scale else self._record(name, length)

    def _record_sigma(self, name: str, variable: Variable, plan: VariablePlan, term: StaticTerm) -> Any:
        """Record a term's σ, and return it as a number or by level. Of a profile, the row has the largest value."""
        factor = plan.static_weight**-0.5 / term.typical
        if not plan.profile:
            return self._record(name, term.sigma, factor)
        levels = variable.coordinate.written(np.exp(self._gathered.knots(variable.name)))
        factors = {level: factor * self._value(knot) for level, knot in zip(levels, plan.profile, strict=True)}
        level_of_largest = max(factors, key=factors.__getitem__)
        self._record(f"{name}.{level_of_largest}", term.sigma, factors[level_of_largest])
        return {level: _rounded(of_level * self._value(term.sigma)) for level, of_level in factors.items()}

    def _take_weights(self, plan: FamilyPlan, names: list[str]) -> None:
        """Enter a family's weights. The first to keep the ensemble sets its weight, and the others a factor on that."""
        if self._is_kept(plan.static_weight):
            self.settings[_STATIC_WEIGHT] = self._record(_STATIC_WEIGHT, plan.static_weight)
        factors = {}
        if not self._is_kept(plan.ensemble_weight):
            self._without_ensemble += names
        elif first_weight := self.settings[_ENSEMBLE_WEIGHT]:
            for name in names:
                factors[name] = self._record(f"{_FACTORS}.{name}", plan.ensemble_weight, 1 / first_weight)
        else:
            self.settings[_ENSEMBLE_WEIGHT] = self._record(_ENSEMBLE_WEIGHT, plan.ensemble_weight)
        factors |= dict.fromkeys(self._without_ensemble, 0.0)
        if factors and self.settings[_ENSEMBLE_WEIGHT]:
            self.settings.setdefault(_FACTORS, {}).update(factors)

    def _take_variable(self, number: int, family: FamilyPlan) -> None:
        """Enter the static terms of one variable from the shortest to the longest, and its observation error."""
        variable = self._space.variables[number]
        plan = family.variables[number]
        kept = [term for term in plan.terms if self._is_kept(term.sigma)]
        entries: list[dict[str, Any]] = []
        for rank, term in enumerate(sorted(kept, key=lambda term: self._value(term.length))):
            prefix = f"static.variables.{variable.name}.{rank}"
            sigma = self._record_sigma(f"{prefix}.sigma", variable, plan, term)
            entry = {"sigma": sigma, "length": self._record_length(f"{prefix}.length", term.length)}
            if family.shape != "gaussian":
                entry["shape"] = family.shape
            if term.proportional:
                entry["proportional"] = term.proportional
            if self._is_kept(term.height):
                height = self._record(f"{prefix}.similarity.orography", term.height, units="m")
                entry["similarity"] = {"orography": height}
            entries.append(entry)
        self.settings["static"]["variables"][variable.name] = entries
        if plan.error:
            key = f"observations.errors.{variable.name}"
            self.settings[key] = self._record(key, plan.error, self._gathered.single_errors[number][0])

    def _take_localization(self, plan: LocalizationPlan, names: list[str]) -> None:
        """Enter a family's localisation: the whole of it if it is the first, and else its variables' own length."""
        if "localization" in self.settings:
            if self._value(plan.length) == self._first_length:
                return
            for name in names:
                length = self._record_length(f"localization.variables.{name}.length", plan.length)
                self.settings["localization"].setdefault("variables", {})[name] = {"length": length}
            return
        self._first_length = self._value(plan.length)
        settings = {"length": self._record_length("localization.length", plan.length)}
        if self._is_kept(plan.height):
            height = self._record("localization.similarity.orography", plan.height, units="m")
            settings["similarity"] = {"orography": height}
        if self._is_kept(plan.vertical):
            settings["vertical_length"] = self._record_vertical_length("localization.vertical_length", plan.vertical)
        self.settings["localization"] = settings
