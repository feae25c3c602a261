"""Join the built-in operators to a state, by the quantities that its variables hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT
from hybridvar.io.names import held_quantities
from hybridvar.observations.built_in import BUILT_IN
from hybridvar.observations.derived import Derived
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.observables import Observables
from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS, Instrument
from hybridvar.quantities import POTENTIAL, TEMPERATURE, U, quantity


def _theta_for_thermometers(space: Space) -> Variable | None:
    """Return the potential temperature on levels whose pressure is known, unless the state has the temperature."""
    on_pressures = held_quantities(space, True)
    with_levels = [variable for variable in space.variables if variable.pressure]
    if any(space.identity(variable.name).name == TEMPERATURE for variable in with_levels):
        return None
    on_heights = (variable for variable in with_levels if variable.name in space.air_pressures and variable.units)
    return on_pressures.get(POTENTIAL) or next(on_heights, None)


def holdings_of(space: Space, lowest_level: bool) -> Holdings:
    """Return what a space offers to the built-in operators."""
    winds = [wind for wind in space.winds if space.identity(wind.u).name == U]  # a current is no wind
    return Holdings(
        variables=tuple(space.variables),
        aloft=tuple(held_quantities(space, True).items()),
        surface=tuple(held_quantities(space, False).items()),
        on_depths=tuple(held_quantities(space, True, DEPTH).items()),
        winds=tuple((space.variable(wind.u), space.variable(wind.v)) for wind in winds),
        theta=_theta_for_thermometers(space),
        lowest_level=lowest_level,
        on_heights=tuple((held_quantities(space, True, ABOVE_GROUND) | held_quantities(space, True, HEIGHT)).items()),
        with_air_pressure=tuple(map(space.variable, space.air_pressures)),
    )


@lru_cache(maxsize=64)
def _offered(entry: Callable[[Holdings], Sequence[Derived]], holdings: Holdings) -> Sequence[Derived]:
    """Return the operators of one entry of `BUILT_IN`, cached so that each compiles once."""
    return entry(holdings)


def with_built_in(
    space: Space,
    configured: Sequence[Derived] = (),
    lowest_level: bool = False,
    instruments: tuple[Instrument, ...] = INSTRUMENTS,
) -> Observables:
    """Return the state's variables with the `configured` operators, and the built-in ones that those leave room for."""
    holdings = replace(holdings_of(space, lowest_level), instruments=instruments)
    operators = list(configured)
    taken_names = {*space.names, *(operator.name for operator in configured)}
    for entry in BUILT_IN.values():
        taken_quantities = {(other.quantity or quantity(other.name), other.has_levels) for other in operators}
        for operator in _offered(entry, holdings):
            is_covered = operator.quantity and (operator.quantity, operator.has_levels) in taken_quantities
            if operator.name not in taken_names and not is_covered:
                operators.append(operator)
    return Observables(space, operators)
