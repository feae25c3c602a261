"""The keys that can be fitted, and how each maps to an entry of x."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.values import distance, in_units, metres, number, pascals, profile
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories import localization
from hybridvar.factories.operators import observables_of
from hybridvar.geometry import Space
from hybridvar.io.names import lookup, quantity
from hybridvar.quantities import HEIGHT, MIXING_RATIO, PRESSURE, RELATIVE, SEA_LEVEL, SI, SPECIFIC
from hybridvar.units import conversion, measures

STATIC_WEIGHT = "hybrid.static_weight"
ENSEMBLE_WEIGHT = "hybrid.ensemble_weight"
ENSEMBLE_SCALE = "hybrid.ensemble_scale"
SIZES = {f"localization.{key}": size for key, size in localization.SIZES.items()}
_NAMED = (STATIC_WEIGHT, ENSEMBLE_WEIGHT, ENSEMBLE_SCALE, *SIZES, "localization.vertical_length")
_NAMED += ("static.scale", "static.vertical_length")
_ERROR = re.compile(r"observations\.(errors|error_factors)\.([^.]+)")
_RANGE = 30.0  # the factor, either way, within which a value other than a length is sought
_HEAVIEST, _LIGHTEST = 1000.0, 1e-3  # of a weight; the second in a profile, whose square root is taken
_USUAL = {RELATIVE: 0.2, SPECIFIC: 1e-3, MIXING_RATIO: 1e-3, PRESSURE: 100.0, SEA_LEVEL: 100.0, HEIGHT: 20.0}  # in SI


@dataclass(frozen=True)
class Parameter:
    """Values are as reported: a length is in km, or in grid points on a ring without units."""

    name: str
    value: float  # as configured
    lowest: float
    highest: float
    units: str = ""
    level: str | None = None  # in a profile, as it is typed there

    @property
    def key(self) -> str:
        return self.name.removesuffix(f"[{self.level}]")

    @property
    def is_weight(self) -> bool:
        return self.key in (STATIC_WEIGHT, ENSEMBLE_WEIGHT)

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


def static_prefix(config: Config, name: str, rank: int) -> str:
    """Of the keys of one term of a variable."""
    return f"static.variables.{name}" + f".{rank}" * isinstance(config.static.variables[name], list)


def _of_entries(config: Config) -> dict[str, Any]:
    """The keys whose names depend on the configuration, each with its value."""
    sections: dict[str, Any] = {
        static_prefix(config, name, rank): own
        for rank, term in enumerate(config.static.terms)
        for name, own in term.items()
    }
    if isinstance(keys := config.localization, LocalizationKeys):
        sections |= {f"localization.bands.{rank}": own for rank, own in enumerate(keys.bands or ())}
        sections |= {f"localization.variables.{name}": own for name, own in keys.variables.items()}
    found = {
        f"{at}.{key}": getattr(own, key)
        for at, own in sections.items()
        for key in ("length", "sigma")
        if hasattr(own, key)
    }
    for at, own in (sections | {"localization": config.localization}).items():
        found |= {f"{at}.similarity.{name}": value for name, value in getattr(own, "similarity", {}).items()}
    return found


def check_names(config: Config, names: Sequence[str]) -> None:
    """Refuse a key that cannot be fitted, and a pair of which only the product matters."""
    static = list(_of_entries(config))
    for name in names:
        if name not in (*_NAMED, *static) and not is_error(name):
            choices = [*_NAMED, *static, "observations.errors.VARIABLE", "observations.error_factors.TYPE"]
            raise InputError(f"'{name}' cannot be fitted. {suggest(name, choices)} A sweep takes any key.")
        if config.method == "3dvar" and name.startswith(("hybrid.", "localization.")):
            raise InputError(f"'{name}' has no effect with method 3dvar. Use method: hybrid, or list other keys.")
    sigmas = [name for name in static if name.endswith(".sigma")]
    every_sigma = [", ".join(sigmas)] if sigmas and set(sigmas) <= set(names) else []
    for group, part in ([STATIC_WEIGHT, "static.scale"], "static"), ([ENSEMBLE_WEIGHT, ENSEMBLE_SCALE], "ensemble"):
        if len(listed := [name for name in group if name in names] + (every_sigma if part == "static" else [])) > 1:
            raise InputError(
                f"{' and '.join(listed)} are confounded: they enter the {part} covariance only as a product, so the "
                "data cannot tell them apart. Keep one."
            )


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
    finest = min(step for _, step in grid.sides)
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


def _levelled(space: Space, key: str) -> Space:
    """On which a profile is read: a σ's variable alone or, for a weight, the variable that has the most levels."""
    deepest = max(space.variables, key=lambda own: own.levels)
    own = space.variable(key.split(".")[2]) if key.endswith(".sigma") else deepest
    return Space(space.grid, [replace(own, sigma=())])


def _by_level(space: Space, name: str, given: Any, tied: bool, every_level: bool) -> Iterator[Parameter]:
    """A weight or a σ: one number, or one for each level of its profile."""
    if every_level and (variable := (own := _levelled(space, name)).variables[0]).levels > 1:
        given = dict(zip(variable.coordinate.written(variable.pressure), profile(given, own), strict=True))
    for level, text in given.items() if isinstance(given, dict) else [(None, given)]:
        value, label = number(text), name if level is None else f"{name}[{level}]"
        if name in (STATIC_WEIGHT, ENSEMBLE_WEIGHT):
            least = 0 if level is None else _LIGHTEST
            yield Parameter(label, value, least, 1 - least if tied else _HEAVIEST, level=level)
        elif not value:
            raise InputError("give it a value above 0 to start from.")
        else:
            yield Parameter(label, value, value / _RANGE, value * _RANGE, level=level)


def _parameter(config: Config, space: Space, name: str) -> Parameter:
    section, _, key = name.partition(".")
    if found := _ERROR.fullmatch(name):
        start = _usual_error(config, space, found[2]) if found[1] == "errors" else 1.0
        given = lookup(getattr(config.observations, found[1]), found[2], start)
        if found[1] == "errors" and quantity(found[2]) == RELATIVE and start < 1:  # above 1 it is read as per cent
            limits = (given / _RANGE, max(given, 0.5)) if given <= 1 else (min(given, 1.01), 100)
            return Parameter(name, given, *limits)
    elif name in (entries := _of_entries(config)):
        if name.rsplit(".", 2)[1] != "similarity":
            return _length(name, entries[name], space)
        given = in_units(entries[name], space.features[name.rpartition(".")[2]].units)
    elif section == "localization" and not isinstance(config.localization, LocalizationKeys):
        raise InputError("there is no localisation. Give a length to start from, as in localization: {length: 500 km}.")
    elif name == "static.vertical_length" and not config.static.variables:
        raise InputError("this static covariance has vertical correlations of its own.")
    else:
        given = getattr(getattr(config, section), key)
    if given is None and name in SIZES:
        own = next((each for each in SIZES if getattr(config.localization, each.partition(".")[2])), None)
        raise InputError(
            f"the configuration gives {own or 'bands, such as localization.bands.0.length'}. List that key."
        )
    if given == "empirical":
        raise InputError("it is empirical, and follows the ensemble. Give a length to start from.")
    if name in SIZES:
        return _length(name, given, space)
    if name.endswith("vertical_length") and isinstance(given, str):
        return Parameter(name, value := metres(given) / 1e3, value / _RANGE, value * _RANGE, "km")
    if not (value := number(given or 0)):
        raise InputError("give it a value above 0 to start from.")
    return Parameter(name, value, value / _RANGE, value * _RANGE)


def parameters_of(config: Config, space: Space, names: Sequence[str], by_level: bool = False) -> list[Parameter]:
    found: list[Parameter] = []
    for name in names:
        with concerning(f"tuning.parameters: {name}"):
            is_weight = name in (STATIC_WEIGHT, ENSEMBLE_WEIGHT)
            if is_weight or (name.endswith(".sigma") and not is_error(name)):
                given = weight_of(config, name) if is_weight else _of_entries(config)[name]
                found += _by_level(space, name, given, is_tied(names), by_level)
            else:
                found.append(_parameter(config, space, name))
    return found


def hats(space: Space, parameters: Sequence[Parameter], key: str) -> Array:
    """(fields, n): the share that each level of this key's profile has in each field."""
    levels, found = [own.level for own in parameters if own.key == key], np.zeros((space.shape[0], len(parameters)))
    fields, own = slice(None), space
    if key.endswith(".sigma"):
        fields, own = space.fields(key.split(".")[2]), _levelled(space, key)
    for index, each in enumerate(parameters):
        if each.key == key:
            found[fields, index] = profile({level: int(level == each.level) for level in levels}, own)
    return found


def smoothness(space: Space, parameters: Sequence[Parameter], roughness: float) -> Array:
    """The inverse covariance of a random walk in x: along each profile in ln p, and from band to band."""
    steps, precision = [], np.zeros((len(parameters),) * 2)
    for key in dict.fromkeys(own.key for own in parameters if own.level):
        places = sorted((_position(space, own), index) for index, own in enumerate(parameters) if own.key == key)
        steps += [(one, other, roughness**2 * (above - below)) for (below, one), (above, other) in pairwise(places)]
    bands = sorted((int(own.name.split(".")[2]), at) for at, own in enumerate(parameters) if ".bands." in own.name)
    steps += [(one, other, (2 * roughness) ** 2 * (last - first)) for (first, one), (last, other) in pairwise(bands)]
    for one, other, variance in steps:
        precision[np.ix_([one, other], [one, other])] += np.array([[1, -1], [-1, 1]]) / variance
    return precision


def _position(space: Space, parameter: Parameter) -> float:
    """Of a level, in ln p or what stands for it."""
    coordinate = _levelled(space, parameter.key).variables[0].coordinate
    read = pascals if coordinate.scale is None else metres
    return float(np.log(coordinate.label(np.array(read(parameter.level)))))


def settings_at(config: Config, parameters: Sequence[Parameter], x: Array) -> dict[str, Any]:
    """What to set so that the configuration has these values. A weight that is not fitted or tied stays as it is."""
    settings: dict[str, Any] = {}
    for each, own in zip(parameters, x, strict=True):
        value = each.setting(own)
        settings[each.key] = settings.get(each.key, {}) | {each.level: value} if each.level else value
    if STATIC_WEIGHT in settings:
        settings = {ENSEMBLE_WEIGHT: None, "hybrid.adaptive": None, **settings}
    elif ENSEMBLE_WEIGHT in settings:
        settings |= {STATIC_WEIGHT: weight_of(config, STATIC_WEIGHT), "hybrid.adaptive": None}
    return settings
