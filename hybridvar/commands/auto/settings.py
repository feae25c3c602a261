"""Write what `auto` has learned as settings, and as the rows of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.auto.search import has_given_weights
from hybridvar.commands.tuners.outcome import Z_95
from hybridvar.config import Config, settings_of
from hybridvar.geometry import Space
from hybridvar.tuning.learning import Learned
from hybridvar.tuning.leave_one_out import Values

_WIDEST_INTERVAL = 10  # to either side, in the logarithm
_LEAST_WEIGHT = 1e-6  # by which a σ² is divided


def _rounded(value: float) -> float:
    """Round to four significant digits."""
    return float(f"{value:.4g}")


class LearnedSettings:
    """LearnedSettings collects the `settings` that replace `auto`, and a row in `rows` for each fitted number.

    The static covariance starts as that of the `guessed` configuration, which a variable without a fit keeps. Every
    `error` here is the standard error of a logarithm.
    """

    def __init__(self, config: Config, guessed: Config, space: Space) -> None:
        self.config = config
        self.space = space
        self.settings: dict[str, Any] = {"static": settings_of(guessed)["static"]} if config.static.auto else {}
        self.rows: list[dict[str, Any]] = []

    def _record(self, name: str, value: float, error: float, units: str = "") -> Any:
        """Add the row of a fitted value, and return the value as a configuration has it."""
        best = _rounded(value)
        lowest, highest = value * np.exp(np.clip(Z_95 * error, 0, _WIDEST_INTERVAL) * np.array([-1, 1]))
        row = {"parameter": name, "units": units, "best": best, "standard_error": value * error}
        self.rows.append(row | {"from": lowest, "to": highest})
        return f"{best:g} {units}" if units else best

    def _record_length(self, name: str, value: float, error: float) -> Any:
        """Record a horizontal length, in km if the grid has units."""
        if self.space.grid.units:
            return self._record(name, value / 1e3, error, "km")
        return self._record(name, value, error)

    def _record_vertical_length(self, name: str, value: float, error: float) -> Any:
        """Record a vertical length, in m if all levels are heights or depths of one scale, and else in ln p."""
        scales = {variable.coordinate.scale for variable in self.space.variables if variable.levels > 1}
        scale = scales.pop() if len(scales) == 1 else None
        if scale:
            return self._record(name, value * abs(scale), error, "m")
        return self._record(name, value, error)

    def _terms(self, learned: Learned, errors: Values, number: int, knots: Array, weight: float) -> list[Any]:
        """Return the static terms of one variable from the shortest to the longest, for this static weight."""
        values = learned.values
        variable = self.space.variables[number]
        terms: list[dict[str, Any]] = []
        for term in np.argsort(values.length[number]):
            at = number, term
            if not learned.switches.sigma[at]:
                continue
            prefix = f"static.variables.{variable.name}.{len(terms)}"
            sigma = self._record(f"{prefix}.sigma", values.sigma[at] / np.sqrt(weight), errors.sigma[at])
            if len(knots) > 1:
                levels = variable.coordinate.written(np.exp(knots))
                profile = zip(levels, values.profile[number], strict=False)  # the knots beyond the levels are unused
                sigma = {level: _rounded(sigma * factor) for level, factor in profile}
            length = self._record_length(f"{prefix}.length", values.length[at], errors.length[at])
            entry = {"sigma": sigma, "length": length}
            if learned.switches.height[at]:
                height = self._record(f"{prefix}.similarity.orography", values.height[at], errors.height[at], "m")
                entry["similarity"] = {"orography": height}
            terms.append(entry)
        return terms

    def _take_weights(self, values: Values, errors: Values) -> None:
        """Enter both weights. Without a fit the static one is 1, and the ensemble's is 0."""
        for weight, without_fit in ("static_weight", 1.0), ("ensemble_weight", 0.0):
            name = f"hybrid.{weight}"
            error = getattr(errors, weight)
            is_fitted = np.isfinite(error)
            self.settings[name] = self._record(name, getattr(values, weight), error) if is_fitted else without_fit

    def _take_variables(
        self, learned: Learned, errors: Values, knots: Mapping[str, Array], first_errors: Mapping[int, float]
    ) -> None:
        """Enter the static terms and the observation error of each fitted variable."""
        values = learned.values
        weight = max(float(values.static_weight), _LEAST_WEIGHT) if has_given_weights(self.config) else 1.0
        for number, first_error in first_errors.items():
            name = self.space.names[number]
            self.settings["static"]["variables"][name] = self._terms(learned, errors, number, knots[name], weight)
            if np.isfinite(errors.error[number]):
                key = f"observations.errors.{name}"
                self.settings[key] = self._record(key, first_error * values.error[number], errors.error[number])

    def _take_type_factors(self, values: Values, errors: Values, types: Sequence[str]) -> None:
        """Enter the fitted factors on the errors of the types, beside those that are configured."""
        factors = {
            name: self._record(f"observations.error_factors.{name}", factor, error)
            for name, factor, error in zip(types, values.type_factor, errors.type_factor, strict=True)
            if np.isfinite(error)
        }
        if factors:
            self.settings["observations.error_factors"] = self.config.observations.error_factors | factors

    def _localization(self, learned: Learned, errors: Values) -> dict[str, Any]:
        """Return the settings of the fitted localisation."""
        values = learned.values
        settings = {"length": self._record_length("localization.length", values.localization, errors.localization)}
        if learned.switches.localization_height:
            name = "localization.similarity.orography"
            height = self._record(name, values.localization_height, errors.localization_height, "m")
            settings["similarity"] = {"orography": height}
        if learned.switches.localization_vertical:
            settings["vertical_length"] = self._record_vertical_length(
                "localization.vertical_length", values.localization_vertical, errors.localization_vertical
            )
        return settings

    def take(
        self, learned: Learned, knots: Mapping[str, Array], first_errors: Mapping[int, float], types: Sequence[str]
    ) -> None:
        """Enter all that was fitted. `first_errors` has the observation error that each fitted variable began with."""
        config = self.config
        values = learned.values
        errors = learned.errors
        assert errors is not None
        if config.traits.covariance == "hybrid" and not has_given_weights(config):
            self._take_weights(values, errors)
        if config.static.auto:
            self._take_variables(learned, errors, knots, first_errors)
        if np.isfinite(errors.vertical):
            length = self._record_vertical_length("static.vertical_length", values.vertical, errors.vertical)
            self.settings["static"]["vertical_length"] = length
        self._take_type_factors(values, errors, types)
        if np.isfinite(errors.localization):
            self.settings["localization"] = self._localization(learned, errors)
