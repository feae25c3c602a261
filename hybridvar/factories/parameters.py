"""The keys that can be fitted, and how each maps to an entry of x."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.values import distance, metres, number
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories import scheme
from hybridvar.factories.operators import observables_of
from hybridvar.geometry import Space
from hybridvar.io.names import lookup, quantity
from hybridvar.quantities import HEIGHT, MIXING_RATIO, PRESSURE, RELATIVE, SEA_LEVEL, SI, SPECIFIC
from hybridvar.units import conversion, measures

STATIC_WEIGHT, ENSEMBLE_WEIGHT, ENSEMBLE_SCALE = (
    "hybrid.static_weight",
    "hybrid.ensemble_weight",
    "hybrid.ensemble_scale",
)
SIZES = {f"localization.{key}": size for key, size in scheme.SIZES.items()}
_NAMED = (STATIC_WEIGHT, ENSEMBLE_WEIGHT, ENSEMBLE_SCALE, *SIZES, "localization.vertical_length")
_NAMED += ("static.scale", "static.vertical_length")
_STATIC = re.compile(r"static\.variables\.([^.]+)\.(length|sigma)")
_ERROR = re.compile(r"observations\.(errors|error_factors)\.([^.]+)")
_RANGE = 30.0  # the factor, either way, within which a value other than a length is sought
_HEAVIEST = 1000.0
_USUAL = {RELATIVE: 0.2, SPECIFIC: 1e-3, MIXING_RATIO: 1e-3, PRESSURE: 100.0, SEA_LEVEL: 100.0, HEIGHT: 20.0}  # in SI


@dataclass(frozen=True)
class Parameter:
    """Values are as reported: a length is in km, or in grid points on a ring without units."""

    name: str
    value: float  # as configured
    lowest: float
    highest: float
    units: str = ""

    @property
    def is_weight(self) -> bool:
        return self.name in (STATIC_WEIGHT, ENSEMBLE_WEIGHT)

    def coordinate(self, value: float) -> float:
        return value if self.is_weight else float(np.log(value / self.value))

    @property
    def limits(self) -> tuple[float, float]:
        return self.coordinate(self.lowest), self.coordinate(self.highest)

    def at(self, x: float) -> float:
        return float(x if self.is_weight else self.value * np.exp(x))

    def setting(self, x: float) -> float | str:
        rounded = float(f"{self.at(x):.5g}")
        return f"{rounded:g} {self.units}" if self.units else rounded


def is_error(name: str) -> bool:
    return bool(_ERROR.fullmatch(name))


def is_tied(names: Sequence[str]) -> bool:
    """Whether the weights sum to 1."""
    return STATIC_WEIGHT in names and ENSEMBLE_WEIGHT not in names


def check_names(config: Config, names: Sequence[str]) -> None:
    """Refuse a key that cannot be fitted, and a pair of which only the product matters."""
    single = [name for name, own in config.static.variables.items() if not isinstance(own, list)]
    static = [f"static.variables.{name}.{key}" for name in single for key in ("length", "sigma")]
    for name in names:
        if name not in (*_NAMED, *static) and not is_error(name):
            choices = [*_NAMED, *static, "observations.errors.VARIABLE", "observations.error_factors.TYPE"]
            raise InputError(f"'{name}' cannot be fitted. {suggest(name, choices)} A sweep takes any key.")
        if config.method == "3dvar" and name.startswith(("hybrid.", "localization.")):
            raise InputError(f"'{name}' has no effect with method 3dvar. Use method: hybrid, or list other keys.")
    sigmas = [name for name in static if name.endswith(".sigma")]
    every_sigma = (
        [", ".join(sigmas)]
        if len(single) == len(config.static.variables) and sigmas and set(sigmas) <= set(names)
        else []
    )
    for group, part in ([STATIC_WEIGHT, "static.scale"], "static"), ([ENSEMBLE_WEIGHT, ENSEMBLE_SCALE], "ensemble"):
        if len(listed := [name for name in group if name in names] + (every_sigma if part == "static" else [])) > 1:
            raise InputError(
                f"{' and '.join(listed)} are confounded: they enter the {part} covariance only as a product, so the "
                "data cannot tell them apart. Keep one."
            )


def _one_number(value: Any) -> float:
    if isinstance(value, dict):
        raise InputError("it varies by level, and only a single number can be fitted. Give one, or use a sweep.")
    return number(value)


def weight_of(config: Config, name: str) -> Any:
    """A weight's configured value, also where it follows from the other's."""
    static, ensemble = config.hybrid.starting_weight, config.hybrid.ensemble_weight
    own, other = (static, ensemble) if name == STATIC_WEIGHT else (ensemble, static)
    if own is None and isinstance(other, dict):
        return {level: 1 - number(value) for level, value in other.items()}
    return 1 - number(other) if own is None else own


def _length(name: str, given: Any, space: Space) -> Parameter:
    """Sought from a quarter of a grid spacing, below which nothing changes, to four times the domain."""
    grid, size = space.grid, SIZES.get(name, 1.0)
    finest = min(step for count, step in zip(grid.shape, grid.spacing, strict=True) if count > 1)
    unit, value = 1e3 if grid.units else 1.0, distance(given, grid)
    lowest, highest = size * finest / 4, size * 4 * grid.extent
    return Parameter(name, value / unit, min(lowest, value) / unit, max(highest, value) / unit, "km" * bool(grid.units))


def _usual_error(config: Config, space: Space, name: str) -> float:
    """To start from, for a quantity whose errors are far from 1 in its units."""
    kind, variables = quantity(name) or "", observables_of(config, space).variables
    for own in sorted(variables, key=lambda own: own.name != name):
        if kind in _USUAL and kind == (own.quantity or quantity(own.name)) and measures(own.units, SI[kind]):
            return _USUAL[kind] * conversion(SI[kind], own.units)[0]
    return 1.0


def _parameter(config: Config, space: Space, name: str, tied: bool) -> Parameter:
    section, _, key = name.partition(".")
    if name in (STATIC_WEIGHT, ENSEMBLE_WEIGHT):
        return Parameter(name, _one_number(weight_of(config, name)), 0, 1 if tied else _HEAVIEST)
    if found := _ERROR.fullmatch(name):
        start = _usual_error(config, space, found[2]) if found[1] == "errors" else 1.0
        given = lookup(getattr(config.observations, found[1]), found[2], start)
        if found[1] == "errors" and quantity(found[2]) == RELATIVE and start < 1:  # above 1 it is read as per cent
            return Parameter(
                name, given, *((given / _RANGE, max(given, 0.5)) if given <= 1 else (min(given, 1.01), 100))
            )
    elif found := _STATIC.fullmatch(name):
        given = getattr(config.static.variables[found[1]], found[2])
    elif section == "localization" and not isinstance(config.localization, LocalizationKeys):
        raise InputError("there is no localisation. Give a length to start from, as in localization: {length: 500 km}.")
    elif name == "static.vertical_length" and not config.static.variables:
        raise InputError("this static covariance has vertical correlations of its own.")
    else:
        given = getattr(getattr(config, section), key)
    if given is None and name in SIZES:
        own = next(each for each in SIZES if getattr(config.localization, each.partition(".")[2]) is not None)
        raise InputError(f"the configuration gives {own}. List that key.")
    if name in SIZES or (name.endswith(".length") and section == "static"):
        return _length(name, given, space)
    if name.endswith("vertical_length") and isinstance(given, str):
        return Parameter(name, value := metres(given) / 1e3, value / _RANGE, value * _RANGE, "km")
    if not (value := _one_number(given or 0)):
        raise InputError("give it a value above 0 to start from.")
    return Parameter(name, value, value / _RANGE, value * _RANGE)


def parameters_of(config: Config, space: Space, names: Sequence[str]) -> list[Parameter]:
    found = []
    for name in names:
        with concerning(f"tuning.parameters: {name}"):
            found.append(_parameter(config, space, name, is_tied(names)))
    return found


def settings_at(config: Config, parameters: Sequence[Parameter], x: Array) -> dict[str, Any]:
    """What to set so that the configuration has these values. A weight that is not fitted or tied stays as it is."""
    settings: dict[str, Any] = {each.name: each.setting(own) for each, own in zip(parameters, x, strict=True)}
    if STATIC_WEIGHT in settings:
        settings = {ENSEMBLE_WEIGHT: None, "hybrid.adaptive": None, **settings}
    elif ENSEMBLE_WEIGHT in settings:
        settings |= {STATIC_WEIGHT: weight_of(config, STATIC_WEIGHT), "hybrid.adaptive": None}
    return settings
