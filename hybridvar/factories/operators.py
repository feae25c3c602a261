"""From `observations.operators` to the quantities that can be observed."""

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
def _speed(name: str, u: Variable, v: Variable) -> Derived:
    return Derived(name, u.units, (u, v), lambda values, _: wind_speed(*values))


def _wind_speed(name: str, space: Space, keys: OperatorChoice) -> Derived:
    names = keys.variables or space.components[:2]
    if len(names) != 2 or keys.parameters:
        raise InputError("wind_speed takes the two components of a wind as its 'variables', and no parameters.")
    return _speed(name, *map(space.variable, names))


def _require_pressures(inputs: Sequence[Variable]) -> None:
    if any(own.coordinate != PRESSURE for own in inputs):
        raise InputError("takes pressures, and cannot be used with levels of height or depth.")


def _brightness_temperature(name: str, space: Space, keys: OperatorChoice) -> Derived:
    names = keys.variables or [space.roles[role] for role in space.roles if role == "t"]
    if len(names) != 1 or (t := space.variable(names[0])).levels < 2:
        raise InputError("brightness_temperature needs one temperature with several levels as its 'variables'.")
    with concerning("parameters"):
        given = {key: pascals(value) if key == "peak" else value for key, value in keys.parameters.items()}
        arguments = checked_arguments(brightness_temperature, given, ("t", "pressure"))
    _require_pressures([t])
    scale, offset = conversion(t.units or "K", "K")

    def function(values: Sequence[Tensor], site: Site) -> Tensor:
        return brightness_temperature(scale * values[0] + offset, pressure=site.levels, **arguments)

    return Derived(name, "K", [t], function, column=True)


def _own(name: str, space: Space, keys: OperatorChoice) -> Derived:
    given = user_function(keys.function, keys.folder)
    if not keys.variables:
        raise InputError("give the 'variables' that the function takes, in their order.")
    names = list(inspect.signature(given).parameters)
    wants_pressure = "pressure" in names[len(keys.variables) :]
    with concerning("parameters"):
        arguments = checked_arguments(given, keys.parameters, [*names[: len(keys.variables)], "pressure"])

    def function(values: Sequence[Tensor], site: Site) -> Any:
        pressure = site.levels if keys.column else site.pressure
        return given(*values, **arguments, **({"pressure": pressure} if wants_pressure else {}))

    derived = Derived(name, keys.units, [space.variable(each) for each in keys.variables], function, keys.column)
    _require_pressures(derived.inputs if wants_pressure else ())
    site = Site(1.0, np.ones(len(derived.deepest.pressure)), 1.0, 0.0, 0.0)
    with users_code("must be a JAX function that gives one number: "):
        jax.eval_shape(jax.grad(derived.at), np.ones(sum(derived.widths)), site)
    return derived


_BUILT_IN = {"wind_speed": _wind_speed, "brightness_temperature": _brightness_temperature}


@lru_cache(maxsize=8)
def _of_the_weather(aloft: tuple[Any, ...], surface: tuple[Any, ...], lowest_level: bool) -> list[Derived]:
    """Kept, so that each operator is compiled once."""
    return weather_operators(dict(aloft), dict(surface), lowest_level)


def observables_of(config: Config, space: Space) -> Observables:
    """The user's own, then the built-in ones that they leave room for.

    Among several winds, a report of a speed with a pressure is of one with levels.
    """
    derived, entries = [], config.observations.operators
    for name, keys in entries.items():
        with concerning(f"observations.operators.{name}"):
            if name in space.names:
                raise InputError("is the name of an analysed variable. Choose another.")
            if ":" not in keys.function and keys.function not in _BUILT_IN:
                advice = suggest(keys.function, _BUILT_IN)
                raise InputError(f"'{keys.function}' is neither built in nor module:function. {advice}")
            if keys.function in _BUILT_IN and (fixed := set(keys.changed()) & {"units", "column", "folder"}):
                raise InputError(f"'{fixed.pop()}' is only for a function of your own.")
            derived.append(_BUILT_IN.get(keys.function, _own)(name, space, keys))
    if "wind_speed" not in (*entries, *space.names):
        derived += [_speed("wind_speed", space.variable(wind.u), space.variable(wind.v)) for wind in space.winds]
    taken = {(quantity(own.name), own.has_levels) for own in derived}
    held = (tuple(held_quantities(space, aloft).items()) for aloft in (True, False))
    for own in _of_the_weather(*held, config.observations.lowest_level):
        if own.name not in (*entries, *space.names) and (own.quantity, own.has_levels) not in taken:
            derived.append(own)
    return Observables(space, derived)
