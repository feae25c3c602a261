"""Describe what a state offers to the built-in operators."""

from collections.abc import Mapping
from dataclasses import dataclass

from hybridvar.geometry import Variable
from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS, Instrument

Held = Mapping[str, Variable]  # some of a state's variables, by their quantity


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
    on_heights: tuple[tuple[str, Variable], ...] = ()  # each known quantity on heights, from sea level or the ground
    with_air_pressure: tuple[Variable, ...] = ()  # those on heights whose pressure the background gives
    instruments: tuple[Instrument, ...] = INSTRUMENTS  # the microwave sounders that are known
