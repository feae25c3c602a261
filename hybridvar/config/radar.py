"""Define the keys under `observations.radar`."""

from typing import Annotated, Any

from hybridvar.config.values import Section, Share, checked_by, word_or
from hybridvar.errors import InputError
from hybridvar.units import value_in


def beam_length(value: object) -> float:
    """Read a positive length with its unit, such as "5 km", and return it in m."""
    length = value_in(value, "m", "5 km")
    if not length > 0:
        raise InputError(f"'{value}' must be greater than 0.")
    return length


def speed(value: object) -> float:
    """Read a speed with its unit, such as "1 m/s", and return it in m/s. A bare 0 needs none."""
    metres_per_second = 0.0 if value == 0 else value_in(value, "m/s", "1 m/s")
    if metres_per_second < 0:
        raise InputError(f"'{value}' must not be negative.")
    return metres_per_second


def _checked_cell(value: object) -> object:
    """Return the size of a cell as it was typed, or 'none' for `false` and `null`."""
    if value is None or value is False:
        return "none"
    beam_length(value)
    return value


class RadarKeys(Section):
    """The keys under `observations.radar` say which gates of a radar's file are read, and how they are averaged."""

    cell: Annotated[Any, word_or("none", _checked_cell)] = "5 km"
    """The length and width of a [super-observation](radar.md#super-observations), or `none` to keep every gate."""
    coverage: Share = 0.3
    """The least share of a cell's gates that must have a value, and agree."""
    clutter: Annotated[Any, checked_by(speed)] = "1 m/s"
    """A slower gate is taken for an echo from the ground or the sea, and left out of the averages."""
    farthest: Annotated[Any, checked_by(beam_length)] | None = None
    """Leave out the gates beyond this range."""
    no_echo: bool = True
    """Take a gate with [no echo](radar.md#no-echo) for a report that there is no rain."""
