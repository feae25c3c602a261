"""What `auto` has learned, as settings and as the rows of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.fitting.search import has_given_weights
from hybridvar.config import Config, settings_of
from hybridvar.geometry import Space
from hybridvar.tuning.learning import Learned, Values


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


class LearnedSettings:
    def __init__(self, config: Config, guessed: Config, space: Space) -> None:
        self.config, self.space = config, space
        self.settings: dict[str, Any] = {"static": settings_of(guessed)["static"]} if config.static.auto else {}
        self.rows: list[dict[str, Any]] = []

    def _found(self, name: str, value: float, error: float, units: str = "") -> Any:
        """The value as a configuration has it. `error` is that of its logarithm."""
        best, ends = _rounded(value), value * np.exp(np.clip(1.96 * error, 0, 10) * np.array([-1, 1]))
        row = {"parameter": name, "units": units, "best": best, "standard_error": value * error}
        self.rows.append(row | {"from": ends[0], "to": ends[1]})
        return f"{best:g} {units}" if units else best

    def _length(self, name: str, value: float, error: float) -> Any:
        return self._found(name, value / 1e3, error, "km") if self.space.grid.units else self._found(name, value, error)

    def _vertical(self, name: str, value: float, error: float) -> Any:
        scales = {own.coordinate.scale for own in self.space.variables if own.levels > 1}
        scale = scales.pop() if len(scales) == 1 else None
        return self._found(name, value * abs(scale), error, "m") if scale else self._found(name, value, error)

    def _terms(self, learned: Learned, errors: Values, at: int, knots: Array, weight: float) -> list[dict[str, Any]]:
        """From the shortest to the longest."""
        values, variable, terms = learned.values, self.space.variables[at], list[dict[str, Any]]()
        for term in (own for own in np.argsort(values.length[at]) if learned.on.sigma[at, own]):
            key, own = f"static.variables.{variable.name}.{len(terms)}", (at, term)
            entry = {"sigma": self._found(f"{key}.sigma", values.sigma[own] / np.sqrt(weight), errors.sigma[own])}
            if len(knots) > 1:
                profile = zip(variable.coordinate.written(np.exp(knots)), values.profile[at], strict=False)
                entry["sigma"] = {level: _rounded(entry["sigma"] * size) for level, size in profile}
            entry["length"] = self._length(f"{key}.length", values.length[own], errors.length[own])
            if learned.on.alike[own]:
                size = self._found(f"{key}.similarity.orography", values.alike[own], errors.alike[own], "m")
                entry["similarity"] = {"orography": size}
            terms.append(entry)
        return terms

    def take(
        self, learned: Learned, knots: Mapping[str, Array], given: Mapping[int, float], types: Sequence[str]
    ) -> None:
        """`given` has each fitted variable's first error."""
        config, settings = self.config, self.settings
        values, on, errors = learned.values, learned.on, learned.errors
        assert errors is not None

        def fitted(key: str) -> tuple[float, float]:
            return getattr(values, key), getattr(errors, key)

        weight = 1.0
        if has_given_weights(config):
            weight = float(values.static_weight)
        elif config.traits.covariance == "hybrid":
            for key in "static_weight", "ensemble_weight":
                error, absent = getattr(errors, key), float(key == "static_weight")
                name = f"hybrid.{key}"
                settings[name] = self._found(name, getattr(values, key), error) if np.isfinite(error) else absent
        for at in given if config.static.auto else ():
            name = self.space.names[at]
            settings["static"]["variables"][name] = self._terms(learned, errors, at, knots[name], max(weight, 1e-6))
            if np.isfinite(errors.error[at]):
                key = f"observations.errors.{name}"
                settings[key] = self._found(key, given[at] * values.error[at], errors.error[at])
        if np.isfinite(errors.vertical):
            settings["static"]["vertical_length"] = self._vertical("static.vertical_length", *fitted("vertical"))
        if factors := {
            name: self._found(f"observations.error_factors.{name}", values.factor[at], errors.factor[at])
            for at, name in enumerate(types)
            if np.isfinite(errors.factor[at])
        }:
            settings["observations.error_factors"] = config.observations.error_factors | factors
        if np.isfinite(errors.localization):
            keys = settings["localization"] = {"length": self._length("localization.length", *fitted("localization"))}
            if on.localization_alike:
                size = self._found("localization.similarity.orography", *fitted("localization_alike"), "m")
                keys["similarity"] = {"orography": size}
            if on.localization_vertical:
                depth = self._vertical("localization.vertical_length", *fitted("localization_vertical"))
                keys["vertical_length"] = depth
