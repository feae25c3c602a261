"""Join the built-in operators to a state, by the quantities that its variables hold."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from hybridvar.geometry import Space
from hybridvar.geometry.vertical import DEPTH
from hybridvar.io.names import held_quantities
from hybridvar.observations.built_in import BUILT_IN, Holdings
from hybridvar.observations.derived import Derived, Observables
from hybridvar.quantities import U, quantity


def holdings_of(space: Space, lowest_level: bool) -> Holdings:
    """Return what a space offers to the built-in operators."""
    winds = [wind for wind in space.winds if space.identity(wind.u).name == U]  # a current is no wind
    return Holdings(
        variables=tuple(space.variables),
        aloft=tuple(held_quantities(space, True).items()),
        surface=tuple(held_quantities(space, False).items()),
        on_depths=tuple(held_quantities(space, True, DEPTH).items()),
        winds=tuple((space.variable(wind.u), space.variable(wind.v)) for wind in winds),
        lowest_level=lowest_level,
    )


@lru_cache(maxsize=64)
def _offered(entry: Callable[[Holdings], Sequence[Derived]], holdings: Holdings) -> Sequence[Derived]:
    """Return the operators of one entry of `BUILT_IN`, cached so that each compiles once."""
    return entry(holdings)


def with_built_in(space: Space, configured: Sequence[Derived] = (), lowest_level: bool = False) -> Observables:
    """Return the state's variables with the `configured` operators, and the built-in ones that those leave room for."""
    holdings = holdings_of(space, lowest_level)
    operators = list(configured)
    taken_names = {*space.names, *(operator.name for operator in configured)}
    for entry in BUILT_IN.values():
        taken_quantities = {(other.quantity or quantity(other.name), other.has_levels) for other in operators}
        for operator in _offered(entry, holdings):
            is_covered = operator.quantity and (operator.quantity, operator.has_levels) in taken_quantities
            if operator.name not in taken_names and not is_covered:
                operators.append(operator)
    return Observables(space, operators)
