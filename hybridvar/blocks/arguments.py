"""Check the arguments of the building blocks: their shapes always, and their numbers wherever JAX shows them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, is_sound, is_traced, namespace
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Space
from hybridvar.units import value_in


def visible(values: Tensor) -> Array | None:
    """Return the numbers in NumPy, or None under `jit` and `vmap`, which hide them. `grad` alone does not."""
    concrete = values.to_concrete_value() if is_traced(values) else values
    return None if concrete is None else np.asarray(concrete)


def numbers_of(values: Any, name: str) -> Tensor:
    """Return real numbers as an array, which is JAX's if they were. A masked value becomes NaN."""
    numbers: Tensor
    try:
        if isinstance(values, jax.Array):
            numbers = values
        elif isinstance(values, list | tuple) and is_traced(*jax.tree.leaves(values)):
            numbers = jnp.asarray(values)
        else:
            masked = np.ma.asarray(values)
            numbers = np.asarray((masked * 1.0).filled(np.nan) if np.ma.is_masked(masked) else masked.data)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, and this {type(values).__name__} is none.") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, and this {type(values).__name__} holds something else.")
    return numbers


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN, infinity and fill values such as 1e36, if the numbers can be seen."""
    numbers = visible(values)
    if numbers is not None and not is_sound(numbers):
        raise InputError(f"{name} has values that are not finite, or are beyond 1e30.")


def require_space(space: object) -> None:
    """Refuse what is not a `Space`."""
    if not isinstance(space, Space):
        raise InputError(f"a Space is needed, such as from_dataset(…).space, and not {type(space).__name__}.")


def whole_number_of(value: Any, name: str, least: int) -> int:
    """Return a whole number of at least `least`."""
    if is_traced(value):
        raise InputError(f"{name} cannot be traced.")
    number = numbers_of(value, name)
    if number.shape or not least <= number < np.inf or number % 1:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value}.")
    return int(number)


def factor_of(values: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    """Return a factor on members of this shape. It is finite, not negative, and broadcasts to them."""
    factor = numbers_of(values, name)
    sizes = zip(factor.shape[::-1], shape[::-1], strict=False)
    if factor.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise InputError(f"{name} must be one number, or broadcast to the members' {shape}, not {factor.shape}.")
    require_finite(factor, name)
    if not is_traced(factor) and (np.asarray(factor) < 0).any():
        raise InputError(f"{name} must not be negative.")
    return values if isinstance(values, int | float) else factor  # a Python number leaves single precision as it is


def length_of(space: Space, value: Any) -> Tensor:
    """Return a horizontal length in metres, or on a ring in grid points."""
    with concerning("length"):
        if isinstance(value, str):
            if not space.grid.units:
                raise InputError(f"on a ring, give a number of grid points, and not '{value}'.")
            value = value_in(value, "m", "300 km")
        length = numbers_of(value, "it")
        if length.shape or not (is_traced(length) or 0 < np.asarray(length) < np.inf):
            raise InputError(f"must be one number greater than 0, not {value}.")
    return length if is_traced(length) else float(length)


def vertical_length_of(space: Space, length: Any) -> float:
    """Return a vertical length in ln p. On heights and depths it may be given as a text, such as '200 m'."""
    if isinstance(length, str):
        scales = {variable.coordinate.scale for variable in space.variables if variable.levels > 1}
        if len(scales) != 1 or None in scales:
            raise InputError(f"a vertical_length of '{length}' needs all levels to be heights, or all to be depths.")
        number = np.asarray(value_in(length, "m", "200 m") / abs(scales.pop() or 1))
    else:
        number = np.asarray(numbers_of(length, "vertical_length"))
    if number.shape or not number >= 0:
        raise InputError(f"vertical_length must be 0 or more, not {length}.")
    return float(number)


def state_of(values: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    """Return one finite state of this shape, (fields, ny, nx), in floating point."""
    state = numbers_of(values, name)
    if state.shape != shape:
        raise InputError(f"{name} must be (fields, ny, nx) = {shape}, not {state.shape}.")
    require_finite(state, name)
    return state * 1.0


def members_of(values: Any, name: str, shape: tuple[int, ...] | None = None, fewest: int = 2) -> Tensor:
    """Return finite members (K, fields, ny, nx) in floating point. `shape` is that of each, if it is known."""
    members = numbers_of(values, name)
    if members.ndim != 4 or len(members) < fewest or shape not in (None, members.shape[1:]):
        state = "(fields, ny, nx)" if shape is None else f"(fields, ny, nx) = {shape}"
        raise InputError(f"{name} must be K states, each {state}, with K of {fewest} or more, not {members.shape}.")
    require_finite(members, name)
    return members * 1.0


def nan_unless_positive(error: Tensor) -> Tensor:
    """Return the errors, with NaN for any that is not positive. So a traced one spoils the result visibly."""
    return namespace(error).where(error > 0, error, np.nan)


def correlation_matrix_of(numbers: Any, count: int) -> Tensor:
    """Return the matrix of correlations between so many errors, and refuse one that cannot be that."""
    matrix = numbers_of(numbers, "correlation")
    if matrix.shape != (count, count):
        raise InputError(
            f"correlation must be {count} by {count}, with a row for each observation, not {matrix.shape}."
        )
    seen = visible(matrix)
    if seen is not None:
        if not (np.allclose(seen, seen.T, atol=1e-5) and np.allclose(seen.diagonal(), 1, atol=1e-5)):
            raise InputError("correlation must be finite and symmetric, with 1 on its diagonal.")
        if count and np.linalg.eigvalsh(np.asarray(seen, float)).min() <= 1e-7:
            raise InputError("correlation must be positive definite. Are two observations at the same place?")
    return matrix
