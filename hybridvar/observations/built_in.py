"""List the operators that need no entry in a configuration. Each is offered wherever the state has its inputs."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from hybridvar.geometry import Variable
from hybridvar.observations.derived import Derived
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.ocean import ocean_operators
from hybridvar.observations.potential import temperature_operator
from hybridvar.observations.remote.delay import delay_operators
from hybridvar.observations.remote.microwave.operator import microwave_operators
from hybridvar.observations.remote.occultation import occultation_operators
from hybridvar.observations.remote.radar import radar_operators
from hybridvar.observations.soil import soil_operators
from hybridvar.observations.weather import weather_operators, wind_speed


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
    "occultation": occultation_operators,
    "delay": delay_operators,
    "microwave": microwave_operators,
    "radar": radar_operators,
}
