"""Map each fitted key to entries of the vector x that a fit moves, and map x back to settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.maps import FieldMap
from hybridvar.config.values import distance, in_units, metres, number, profile
from hybridvar.errors import InputError, concerning
from hybridvar.factories import localization
from hybridvar.factories.fitting.keys import (
    ENSEMBLE_SCALE,
    ENSEMBLE_WEIGHT,
    SIZES,
    STATIC_WEIGHT,
    WEIGHTS,
    entry_values_of,
    is_error,
    is_tied,
    weight_of,
)
from hybridvar.factories.operators import observables_of
from hybridvar.geometry import Space
from hybridvar.io.names import lookup
from hybridvar.quantities import RELATIVE, TABLE, quantity
from hybridvar.units import conversion, measures

_RANGE = 30.0  # the factor, either way, within which a value other than a length is sought
_HEAVIEST = 1000.0  # of a weight
_LIGHTEST = 1e-3  # of a weight in a profile, whose square root is taken


@dataclass(frozen=True)
class Parameter:
    """A Parameter is one fitted number. Its entry of x is a weight itself, and otherwise ln(value / configured value).

    Values are as reported: a length is in km, or in grid points on a ring without units.
    """

    name: str  # its key, followed in a profile by its level in brackets
    value: float  # as configured
    lowest: float
    highest: float
    units: str = ""
    level: str | None = None  # in a profile, as it is typed there

    @property
    def key(self) -> str:
        """Return the configuration's key, which is the name without any level."""
        return self.name.removesuffix(f"[{self.level}]")

    @property
    def is_weight(self) -> bool:
        """Return whether this is the static or the ensemble weight."""
        return self.key in WEIGHTS

    def coordinate(self, value: float) -> float:
        """Return the entry of x at which the parameter has this value."""
        return value if self.is_weight else float(np.log(value / self.value))

    @property
    def limits(self) -> tuple[float, float]:
        """Return the lowest and the highest entry of x that are allowed."""
        return self.coordinate(self.lowest), self.coordinate(self.highest)

    def at(self, x: float) -> float:
        """Return the parameter's value at this entry of x."""
        return float(x if self.is_weight else self.value * np.exp(x))

    def setting(self, x: float) -> float | str:
        """Return the value at this entry of x as a configuration spells it: to five digits, and with any unit."""
        rounded = float(f"{self.at(x):.5g}")
        return f"{rounded:g} {self.units}" if self.units else rounded


def _factor_parameter(name: str, value: float, units: str = "", level: str | None = None) -> Parameter:
    """Return a parameter that is sought within a fixed factor either side of its configured value."""
    return Parameter(name, value, value / _RANGE, value * _RANGE, units, level)


def _require_positive(value: float) -> float:
    """Return the value that a fit starts from, or refuse 0, which has no logarithm."""
    if not value:
        raise InputError("give it a value above 0 to start from.")
    return value


def _length_parameter(name: str, configured: Any, space: Space) -> Parameter:
    """Return a horizontal length as a parameter.

    It is sought from a quarter of a grid spacing, below which nothing changes, to four times the domain.
    """
    grid = space.grid
    per_daley_length = SIZES.get(name, 1.0)
    finest_step = min(step for _, step in grid.sides)
    value = distance(configured, grid)
    lowest = min(per_daley_length * finest_step / 4, value)
    highest = max(per_daley_length * 4 * grid.extent, value)
    unit = 1e3 if grid.units else 1.0
    return Parameter(name, value / unit, lowest / unit, highest / unit, units="km" if grid.units else "")


def _usual_error(config: Config, space: Space, name: str) -> float:
    """Return an observation error to start from. It is 1, unless the quantity's errors are far from 1 in its units."""
    row = TABLE.get(quantity(name) or "")
    if row is None or row.starting_error is None:
        return 1.0
    variables = observables_of(config, space).variables
    for variable in sorted(variables, key=lambda variable: variable.name != name):  # the one of that name first
        if row.name == (variable.quantity or quantity(variable.name)) and measures(variable.units, row.units):
            return row.starting_error * conversion(row.units, variable.units)[0]
    return 1.0


def _error_parameter(config: Config, space: Space, name: str) -> Parameter:
    """Return the parameter for `observations.errors.VARIABLE` or `observations.error_factors.TYPE`."""
    _, table, subject = name.split(".", 2)
    start = _usual_error(config, space, subject) if table == "errors" else 1.0
    value = lookup(getattr(config.observations, table), subject, start)
    is_fraction = table == "errors" and quantity(subject) == RELATIVE and start < 1
    if not is_fraction:
        return _factor_parameter(name, _require_positive(number(value or 0)))
    # Above 1 the error of a relative humidity is read as per cent, so the fit stays on the side where it starts.
    if value <= 1:
        return Parameter(name, value, lowest=value / _RANGE, highest=max(value, 0.5))
    return Parameter(name, value, lowest=min(value, 1.01), highest=100)


def _entry_parameter(space: Space, name: str, configured: Any) -> Parameter:
    """Return the parameter for the length of a variable or a band, or for that of a similarity."""
    feature = next((feature for feature in space.features if name.endswith(f".similarity.{feature}")), None)
    if feature is None:
        return _length_parameter(name, configured, space)
    length = in_units(configured, space.features[feature].units)
    return _factor_parameter(name, _require_positive(number(length or 0)))


def _fixed_key_parameter(config: Config, space: Space, name: str) -> Parameter:
    """Return the parameter for a scale, a vertical length or the size of the localisation."""
    section, _, key = name.partition(".")
    if section == "localization" and not isinstance(config.localization, LocalizationKeys):
        raise InputError("there is no localisation. Give a length to start from, as in localization: {length: 500 km}.")
    if name == "static.vertical_length" and not config.static.variables:
        raise InputError("this static covariance has vertical correlations of its own.")
    configured = getattr(getattr(config, section), key)
    if configured is None and name in SIZES:
        sizes = (f"localization.{size}" for size in localization.SIZES if getattr(config.localization, size))
        instead = next(sizes, "bands, such as localization.bands.0.length")
        raise InputError(f"the configuration gives {instead}. List that key.")
    if configured == "empirical":
        raise InputError("it is empirical, and follows the ensemble. Give a length to start from.")
    if name in SIZES:
        return _length_parameter(name, configured, space)
    if name.endswith("vertical_length") and isinstance(configured, str):
        return _factor_parameter(name, metres(configured) / 1e3, units="km")
    return _factor_parameter(name, _require_positive(number(configured or 0)))


def variable_of_sigma(space: Space, key: str) -> str:
    """Return the name of the variable whose σ this key is. It may hold dots, and be followed by a term's number."""
    name = key.removeprefix("static.variables.").removesuffix(".sigma")
    return name if name in space.names else name.rpartition(".")[0] or name


def profile_space(space: Space, key: str) -> Space:
    """Return the space on which a profile is read: a σ's variable alone or, for a weight, that with the most levels."""
    if key.endswith(".sigma"):
        variable = space.variable(variable_of_sigma(space, key))
    else:
        variable = max(space.variables, key=lambda variable: variable.levels)
    return Space(space.grid, [replace(variable, sigma=())])


def _profile_parameters(space: Space, name: str, configured: Any, tied: bool, every_level: bool) -> Iterator[Parameter]:
    """Yield the parameters of a weight or a σ: one for a number, or one for each level of a profile.

    With `every_level`, the configured value first becomes a profile on all of the variable's levels. `tied` is whether
    the weights sum to 1.
    """
    if isinstance(configured, FieldMap):
        factor = ENSEMBLE_SCALE if name == ENSEMBLE_WEIGHT else "static.scale"
        raise InputError(f"it is a map, and has no one number to fit. List {factor}, which multiplies it.")
    if every_level:
        column = profile_space(space, name)
        variable = column.variables[0]
        if variable.levels > 1:
            levels = variable.coordinate.written(variable.pressure)
            configured = dict(zip(levels, profile(configured, column), strict=True))
    by_level = configured if isinstance(configured, dict) else {None: configured}
    for level, text in by_level.items():
        value = number(text)
        label = name if level is None else f"{name}[{level}]"
        if name in WEIGHTS:
            lowest = 0 if level is None else _LIGHTEST
            highest = 1 - lowest if tied else _HEAVIEST
            yield Parameter(label, value, lowest, highest, level=level)
        else:
            yield _factor_parameter(label, _require_positive(value), level=level)


def parameters_of(config: Config, space: Space, names: Sequence[str], by_level: bool = False) -> list[Parameter]:
    """Return the parameters for these keys, in their order. With `by_level`, a weight or a σ has one at each level."""
    entry_values = entry_values_of(config)
    tied = is_tied(names)
    parameters: list[Parameter] = []
    for name in names:
        with concerning(f"tuning.parameters: {name}"):
            if name in WEIGHTS:
                parameters += _profile_parameters(space, name, weight_of(config, name), tied, by_level)
            elif is_error(name):
                parameters.append(_error_parameter(config, space, name))
            elif name.endswith(".sigma"):
                parameters += _profile_parameters(space, name, entry_values[name], tied, by_level)
            elif name in entry_values:
                parameters.append(_entry_parameter(space, name, entry_values[name]))
            else:
                parameters.append(_fixed_key_parameter(config, space, name))
    return parameters


def settings_at(config: Config, parameters: Sequence[Parameter], x: Array) -> dict[str, Any]:
    """Return the settings that give the configuration the values at x. A weight that is not fitted or tied stays."""
    settings: dict[str, Any] = {}
    for parameter, coordinate in zip(parameters, x, strict=True):
        value = parameter.setting(coordinate)
        if parameter.level:
            settings.setdefault(parameter.key, {})[parameter.level] = value
        else:
            settings[parameter.key] = value
    if STATIC_WEIGHT in settings:
        settings = {ENSEMBLE_WEIGHT: None, "hybrid.adaptive": None, **settings}
    elif ENSEMBLE_WEIGHT in settings and not isinstance(config.hybrid.static_weight, FieldMap):
        settings |= {STATIC_WEIGHT: weight_of(config, STATIC_WEIGHT), "hybrid.adaptive": None}
    return settings
