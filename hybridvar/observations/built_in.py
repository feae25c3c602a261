"""List the operators that need no entry in a configuration. Each is offered wherever the state has its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from hybridvar.geometry import Variable
from hybridvar.observations.derived import Derived, wind_speed
from hybridvar.observations.ocean import ocean_operators
from hybridvar.observations.potential import temperature_operator
from hybridvar.observations.soil import soil_operators
from hybridvar.observations.weather import weather_operators


@dataclass(frozen=True)
class Holdings:
    """Holdings say what a state offers to the built-in operators. They are hashable, so that each compiles once."""

    variables: tuple[Variable, ...]
    aloft: tuple[tuple[str, Variable], ...]  # each known quantity on pressure levels, with its variable
    surface: tuple[tuple[str, Variable], ...]  # likewise those without levels
    on_depths: tuple[tuple[str, Variable], ...]  # and those on depths
    winds: tuple[tuple[Variable, Variable], ...]  # the components u and v of each
    theta: Variable | None  # a potential temperature on levels of known pressure, if there is no temperature on levels
    lowest_level: bool  # whether that level stands in for what is not held at 2 or 10 m


@lru_cache(maxsize=8)
def speed_of(name: str, u: Variable, v: Variable) -> Derived:
    """Return the operator for the speed of one wind. It is cached, so that it is compiled once."""
    return Derived(name, u.units, (u, v), lambda values, _: wind_speed(*values))


def _wind_speeds(holdings: Holdings) -> list[Derived]:
    """Return an operator for the speed of each wind."""
    return [speed_of("wind_speed", u, v) for u, v in holdings.winds]


def _weather(holdings: Holdings) -> list[Derived]:
    """Return the operators for what stations and sondes measure."""
    return weather_operators(dict(holdings.aloft), dict(holdings.surface), holdings.lowest_level)


def _potential(holdings: Holdings) -> list[Derived]:
    """Return the operator for the temperature of a model that holds the potential temperature."""
    return [temperature_operator(holdings.theta)] if holdings.theta else []


def _ocean(holdings: Holdings) -> list[Derived]:
    """Return the operators for what floats, ships and satellites measure of the sea."""
    return ocean_operators(dict(holdings.on_depths), dict(holdings.surface))


def _soil(holdings: Holdings) -> list[Derived]:
    """Return the operators for what probes measure in the soil."""
    return soil_operators(holdings.variables)


# Each entry returns the operators that a state allows, which may be none. For one quantity, the earlier entry wins.
BUILT_IN: dict[str, Callable[[Holdings], Sequence[Derived]]] = {
    "wind_speed": _wind_speeds,
    "weather": _weather,
    "potential": _potential,
    "ocean": _ocean,
    "soil": _soil,
}
