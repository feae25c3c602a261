"""Array conventions shared by all layers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import loky
import numpy as np
import scipy
import scipy.linalg
from threadpoolctl import ThreadpoolController

Array: TypeAlias = np.ndarray[Any, Any]
# Anything that may pass through a JAX transformation: a NumPy array, a JAX array or a tracer.
Tensor: TypeAlias = Any

T = TypeVar("T")
_HUGE = 1e30  # beyond this a forecast has blown up, though it is still finite
STATIC = {"static": True}  # metadata of a `pytree` field that is part of the compiled program


@dataclass_transform(frozen_default=True, eq_default=False)
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose arrays reach `jax.jit` as arguments, never as captured constants."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def is_traced(*values: Any) -> bool:
    return any(isinstance(own, jax.core.Tracer) for own in values)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is JAX's, and else NumPy, so that one function serves both."""
    return jnp if any(isinstance(own, jax.Array) for own in values) else np


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return jnp.sqrt(jnp.maximum(values, 1e-30 + jnp.finfo(values.dtype).eps * values[..., -1:])), vectors


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def symmetric_root(matrix: Tensor, power: int = 1) -> Tensor:
    """M^½, or with a power of −1 its inverse. Unlike that of `eigh`, its derivative holds at equal eigenvalues."""
    roots, vectors = _eigen(matrix)
    return (vectors * roots[..., None, :] ** power) @ vectors.mT


@symmetric_root.defjvp
def _root_tangent(power: int, primals: tuple[Tensor], tangents: tuple[Tensor]) -> tuple[Tensor, Tensor]:
    roots, vectors = _eigen(primals[0])
    row, column = roots[..., :, None], roots[..., None, :]
    slopes = (1 if power == 1 else -1 / (row * column)) / (row + column)
    return (vectors * column**power) @ vectors.mT, vectors @ (
        slopes * (vectors.mT @ tangents[0] @ vectors)
    ) @ vectors.mT


def is_sound(values: Tensor, axis: tuple[int, ...] | None = None) -> Tensor:
    """Whether none has blown up or is NaN, in NumPy or JAX."""
    return (abs(values) < _HUGE).all(axis)


def standardised(covariance: Array) -> tuple[Array, Array]:
    """The correlations of (…, n, n), which are 0 where there is no variance; and the standard deviations."""
    sigma = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0))
    scale = np.where(sigma > 0, sigma, 1)
    return covariance / scale[..., :, None] / scale[..., None, :], sigma


def matrix_root(covariance: Array) -> Array:
    """A square root of (…, n, n), accurate also where the fields differ by many orders of magnitude."""
    correlation, sigma = standardised(covariance)
    values, vectors = np.linalg.eigh(correlation)
    return sigma[..., :, None] * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def leading_root(matrix: Array, discard: float, unit_diagonal: bool = False) -> Array:
    """A root (n, modes), from the eigenvalues above `discard`. So no element loses more variance than that."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors[:, values > discard] * np.sqrt(values[values > discard])
    return root / np.linalg.norm(root, axis=1, keepdims=True) if unit_diagonal else root


def whitening(matrix: Tensor) -> Tensor:
    """W with WᵀW = M⁻¹, in NumPy or JAX: the inverse of the Cholesky factor."""
    solve = (jax.scipy if isinstance(matrix, jax.Array) else scipy).linalg.solve_triangular
    return solve(namespace(matrix).linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)


@contextmanager
def double_precision() -> Iterator[None]:
    """Run JAX in 64 bits. The switch is local to the thread, so every entry point enters it."""
    with jax.enable_x64(True):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin, and starve XLA's."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def cores() -> int:
    """Those that this process may use, within its affinity and its container's quota."""
    return loky.cpu_count()


def random_stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """A generator that depends on nothing but its arguments, so that a restart repeats its draws."""
    key = (int.from_bytes(purpose.encode(), "big"), *indices)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def rms(values: Array) -> float:
    """Root mean square; NaN for no values."""
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan


def spread_out(size: int, most: int) -> Array:
    """Indices at even steps, with the first and the last."""
    return np.linspace(0, size - 1, min(most, size)).round().astype(int)


def ordered_like(values: Any, wanted: Any) -> Array:
    """The indices that give `values` the order in which `wanted` has them."""
    return np.argsort(values)[np.argsort(np.argsort(wanted))]


def padded_size(count: int, least: int = 16) -> int:
    """The next of a few sizes, so that code compiles rarely: multiples of `least`, and four to an octave beyond."""
    step = max(least, (1 << max(count - 1, 1).bit_length()) // 8)
    return max(-(-count // step), 1) * step


def pad_rows(values: Array, size: int) -> Array:
    return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]), values.dtype)])


def shareable_zeros(shape: tuple[int, ...]) -> Array:
    """They start at a multiple of 64 bytes, so that XLA reads them where they are and makes no copy."""
    spare = np.zeros(int(np.prod(shape)) + 8)
    return spare[(start := -spare.ctypes.data % 64 // 8) : start + len(spare) - 8].reshape(shape)
