"""This module holds the array types and the small numerical tools that all layers share."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import loky
import numpy as np
from threadpoolctl import ThreadpoolController

Array: TypeAlias = np.ndarray[Any, Any]
# Anything that may pass through a JAX transformation: a NumPy array, a JAX array or a tracer.
Tensor: TypeAlias = Any

T = TypeVar("T")
Result = TypeVar("Result")
STATIC = {"static": True}  # metadata of a `pytree` field that is part of the compiled program

_BLOWN_UP = 1e30  # beyond this a forecast has blown up, though it is still finite
_XLA_ALIGNMENT = 64  # bytes
_FEW_ROWS = 1024  # up to which their cost hardly depends on their number


class Fields(Protocol):
    """Fields are a state that is read one field at a time, so that it may still be on the disk."""

    def __getitem__(self, field: int, /) -> Array:
        """Return one field (ny, nx)."""


@dataclass_transform(frozen_default=True, eq_default=False)
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose arrays reach `jax.jit` as arguments, never as captured constants."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def is_traced(*values: Any) -> bool:
    """Return whether JAX is tracing any of the values."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any value is a JAX array, and NumPy otherwise, so that one function can serve both."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def is_sound(values: Tensor, axis: tuple[int, ...] | None = None) -> Tensor:
    """Return whether no value has blown up or is NaN, in NumPy or JAX."""
    return (abs(values) < _BLOWN_UP).all(axis)


@contextmanager
def double_precision() -> Iterator[None]:
    """Run JAX in 64 bits. The switch is local to the thread, so every entry point enters it."""
    with jax.enable_x64(True):
        yield


@cache
def _quick_options() -> dict[str, Any]:
    """Return the options of XLA that compile in half the time for the CPU, or none if it no longer knows them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def quickly_compiled(function: Callable[..., Any], static_argnums: int | None = None) -> Callable[..., Any]:
    """Return the function as `jax.jit` does, with less time spent on compiling. JAX cannot trace what is returned."""
    return jax.jit(function, static_argnums=static_argnums, compiler_options=_quick_options())


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the native libraries' thread pools, which is made only once."""
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, and the controller sees only what is loaded)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, because its idle threads spin and starve XLA's."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def cores() -> int:
    """Return the number of cores that this process may use, within its affinity and its container's quota."""
    return loky.cpu_count()


def in_threads(function: Callable[[T], Result], arguments: Sequence[T]) -> list[Result]:
    """Return the function of each argument, computed side by side with the caller's precision and one BLAS thread each.

    A single argument stays on the caller's thread, and so may be one that JAX is tracing.
    """
    is_double = jax.config.read("jax_enable_x64")
    context = copy_context()

    def as_the_caller_would(argument: T) -> Result:
        with jax.enable_x64(is_double):
            return context.copy().run(function, argument)

    with one_blas_thread():
        if len(arguments) == 1:
            return [function(arguments[0])]
        with ThreadPoolExecutor(cores()) as pool:
            return list(pool.map(as_the_caller_would, arguments))


def random_stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """Return a random generator that depends on nothing but the arguments, so that a restart repeats its draws."""
    key = (int.from_bytes(purpose.encode(), "big"), *indices)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def rms(values: Array) -> float:
    """Return the root mean square of the values, or NaN if there are none."""
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan


def distinct(indices: Array) -> Array:
    """Return the distinct ones of some indices, ascending. For millions, `np.unique` takes a hundred times as long."""
    ascending = np.sort(indices, axis=None)
    is_first = np.ones(len(ascending), bool)
    is_first[1:] = ascending[1:] != ascending[:-1]
    return ascending[is_first]


def spread_out(size: int, most: int) -> Array:
    """Return up to `most` evenly spaced indices into `size` elements, including the first and the last."""
    return np.linspace(0, size - 1, min(most, size)).round().astype(int)


def ordered_like(values: Any, wanted: Any) -> Array:
    """Return the indices that put `values` in the order in which `wanted` has them. Values are matched by rank."""
    rank_of_wanted = np.argsort(np.argsort(wanted))
    return np.argsort(values)[rank_of_wanted]


def padded_size(count: int, least: int = 16) -> int:
    """Round a count up to the next of a few sizes, so that code compiles rarely.

    The sizes are the multiples of `least` at first, and then four to an octave.
    """
    next_power_of_two = 1 << max(count - 1, 1).bit_length()
    step = max(least, next_power_of_two // 8)
    steps_needed = -(-count // step)  # rounded up
    return max(steps_needed, 1) * step


def padded_count(rows: int) -> int:
    """Round a number of reports up as `padded_size` does, but to a power of two while they cost little."""
    if rows > _FEW_ROWS:
        return padded_size(rows, least=1)
    return 1 << max(rows - 1, 15).bit_length()  # at least 16


def pad_rows(values: Array, size: int) -> Array:
    """Append rows of zeros to an array until it has `size` rows."""
    padding = np.zeros((size - len(values), *values.shape[1:]), values.dtype)
    return np.concatenate([values, padding])


def shareable_zeros(shape: tuple[int, ...], dtype: type = float) -> Array:
    """Return zeros that start at a multiple of 64 bytes, so that XLA reads them where they are and makes no copy."""
    count = int(np.prod(shape))
    buffer: Array = np.zeros(count + _XLA_ALIGNMENT, dtype)
    bytes_to_skip = -buffer.ctypes.data % _XLA_ALIGNMENT
    start = bytes_to_skip // buffer.itemsize
    return buffer[start : start + count].reshape(shape)


def release_freed_memory() -> None:
    """Give the system back the memory that arrays have freed, which GNU's C library keeps for each thread."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
