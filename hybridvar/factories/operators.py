"""Build the quantities that can be observed, from `observations.operators` and the analysed variables."""

import inspect
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.config import Config
from hybridvar.config.observations import OperatorChoice
from hybridvar.config.values import pascals
from hybridvar.errors import InputError, concerning, suggest, users_code
from hybridvar.factories.user_code import checked_arguments, user_function
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.names import held_quantities, quantity
from hybridvar.observations.derived import Derived, Observables, Site, brightness_temperature, wind_speed
from hybridvar.observations.weather import weather_operators
from hybridvar.units import conversion


@lru_cache(maxsize=8)
def _speed_of(name: str, u: Variable, v: Variable) -> Derived:
    """Return the operator for the speed of one wind. It is cached, so that it is compiled once."""
    return Derived(name, u.units, (u, v), lambda values, _: wind_speed(*values))


def _wind_speed(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of an entry `wind_speed`, by default for the first analysed wind."""
    components = entry.variables or space.components[:2]
    if len(components) != 2 or entry.parameters:
        raise InputError("wind_speed takes the two components of a wind as its 'variables', and no parameters.")
    return _speed_of(name, *map(space.variable, components))


def _require_pressures(inputs: Sequence[Variable]) -> None:
    """Refuse an operator that takes pressures if any of its inputs is on heights or depths."""
    if any(variable.coordinate != PRESSURE for variable in inputs):
        raise InputError("takes pressures, and cannot be used with levels of height or depth.")


def _brightness_temperature(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of an entry `brightness_temperature`, by default for the variable with the role `t`."""
    default_names = [space.roles["t"]] if "t" in space.roles else []
    names = entry.variables or default_names
    if len(names) != 1 or space.variable(names[0]).levels < 2:
        raise InputError("brightness_temperature needs one temperature with several levels as its 'variables'.")
    temperature = space.variable(names[0])
    with concerning("parameters"):
        parameters = {key: pascals(value) if key == "peak" else value for key, value in entry.parameters.items()}
        arguments = checked_arguments(brightness_temperature, parameters, passed=("t", "pressure"))
    _require_pressures([temperature])
    scale, offset = conversion(temperature.units or "K", "K")

    def function(values: Sequence[Tensor], site: Site) -> Tensor:
        return brightness_temperature(scale * values[0] + offset, pressure=site.levels, **arguments)

    return Derived(name, "K", [temperature], function, column=True)


def _users_operator(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build an operator from the user's function, and check that JAX can differentiate it.

    The function takes the entry's variables in their order, its parameters, and `pressure` if it has that argument.
    """
    users_function = user_function(entry.function, entry.folder)
    if not entry.variables:
        raise InputError("give the 'variables' that the function takes, in their order.")
    argument_names = list(inspect.signature(users_function).parameters)
    variable_arguments = argument_names[: len(entry.variables)]
    wants_pressure = "pressure" in argument_names[len(entry.variables) :]
    with concerning("parameters"):
        arguments = checked_arguments(users_function, entry.parameters, passed=[*variable_arguments, "pressure"])

    def function(values: Sequence[Tensor], site: Site) -> Any:
        if not wants_pressure:
            return users_function(*values, **arguments)
        return users_function(*values, **arguments, pressure=site.levels if entry.column else site.pressure)

    inputs = [space.variable(variable_name) for variable_name in entry.variables]
    operator = Derived(name, entry.units, inputs, function, entry.column)
    if wants_pressure:
        _require_pressures(operator.inputs)
    levels = np.ones(len(operator.deepest.pressure))
    trial_site = Site(pressure=1.0, levels=levels, surface=1.0, ground=0.0, elevation=0.0)
    with users_code("must be a JAX function that gives one number: "):
        jax.eval_shape(jax.grad(operator.at), np.ones(sum(operator.widths)), trial_site)
    return operator


_BUILT_IN = {"wind_speed": _wind_speed, "brightness_temperature": _brightness_temperature}


def _configured_operator(name: str, space: Space, entry: OperatorChoice) -> Derived:
    """Build the operator of one entry under `observations.operators`."""
    if name in space.names:
        raise InputError("is the name of an analysed variable. Choose another.")
    if ":" in entry.function:
        return _users_operator(name, space, entry)
    if entry.function not in _BUILT_IN:
        advice = suggest(entry.function, _BUILT_IN)
        raise InputError(f"'{entry.function}' is neither built in nor module:function. {advice}")
    misplaced = set(entry.changed()) & {"units", "column", "folder"}
    if misplaced:
        raise InputError(f"'{misplaced.pop()}' is only for a function of your own.")
    return _BUILT_IN[entry.function](name, space, entry)


@lru_cache(maxsize=8)
def _cached_weather_operators(aloft: tuple[Any, ...], surface: tuple[Any, ...], lowest_level: bool) -> list[Derived]:
    """Return the operators that these pairs of a quantity and its variable allow, cached so that each compiles once."""
    return weather_operators(dict(aloft), dict(surface), lowest_level)


def observables_of(config: Config, space: Space) -> Observables:
    """Return the analysed variables with the configured operators, and the built-in ones that those leave room for.

    Among several winds, a report of a speed with a pressure is of one with levels.
    """
    entries = config.observations.operators
    operators = []
    for name, entry in entries.items():
        with concerning(f"observations.operators.{name}"):
            operators.append(_configured_operator(name, space, entry))
    taken_names = {*entries, *space.names}
    if "wind_speed" not in taken_names:
        for wind in space.winds:
            operators.append(_speed_of("wind_speed", space.variable(wind.u), space.variable(wind.v)))
    taken_quantities = {(quantity(operator.name), operator.has_levels) for operator in operators}
    aloft = tuple(held_quantities(space, True).items())
    surface = tuple(held_quantities(space, False).items())
    for operator in _cached_weather_operators(aloft, surface, config.observations.lowest_level):
        if operator.name not in taken_names and (operator.quantity, operator.has_levels) not in taken_quantities:
            operators.append(operator)
    return Observables(space, operators)
