"""The arguments of the building blocks, checked wherever JAX is not tracing them."""

from typing import Any

import numpy as np

from hybridvar.arrays import Tensor, is_traced, namespace
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Space
from hybridvar.units import quantity


def length_of(space: Space, value: Any) -> Tensor:
    """In metres, or on a ring in grid points."""
    with concerning("length"):
        if isinstance(value, str):
            if not space.grid.units:
                raise InputError(f"on a ring, give a number of grid points, and not '{value}'.")
            value = quantity(value, "m", "300 km")
        if np.shape(value) or not (is_traced(value) or 0 < np.asarray(value, float) < np.inf):
            raise InputError(f"must be one number greater than 0, not {value}.")
    return value if is_traced(value) else float(value)


def states_of(space: Space, values: Any, name: str, has_members: bool = False) -> Tensor:
    states = namespace(values).asarray(values)
    if states.shape[has_members:] != space.shape or (has_members and len(states) < 2):
        axes = "at least two members, each " * has_members
        raise InputError(f"{name} must be {axes}(fields, ny, nx) = {space.shape}, not {states.shape}.")
    if not (is_traced(states) or np.isfinite(states).all()):
        raise InputError(f"{name} has values that are not finite.")
    return states * 1.0


def vertical_length_of(space: Space, length: Any) -> float:
    """A number is in ln p. On heights and depths it may be a text, such as '200 m'."""
    if not isinstance(length, str):
        if not float(length) >= 0:
            raise InputError(f"vertical_length must be 0 or more, not {length}.")
        return float(length)
    if len(scales := {own.coordinate.scale for own in space.variables if own.levels > 1}) != 1 or None in scales:
        raise InputError(f"a vertical_length of '{length}' needs all levels to be heights, or all to be depths.")
    return quantity(length, "m", "200 m") / abs(scales.pop() or 1)
