"""Compute H B Hᵀ = G Gᵀ from G = H U, for any square root U, with one adjoint for each row."""

from collections.abc import Callable
from dataclasses import field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pad_rows, padded_size, pytree
from hybridvar.covariance.closed_form import Stencils
from hybridvar.geometry import Points

# From a control vector to the increment at some points. A pytree, so that `jit` takes its arrays as arguments.
Sampler = Callable[[Tensor], Tensor]

_LARGEST_JACOBIAN = 20_000_000  # values that are held at a time
_FEWEST_ROWS = 64  # after padding


@pytree
class _SummedSamples:
    """_SummedSamples give H U χ, from a sampler of the points that H reads."""

    sampler: Sampler
    weight: Tensor
    row: Tensor
    count: int = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        return jax.ops.segment_sum(self.weight * self.sampler(control), self.row, self.count)


def observed_root(sampler_at: Callable[[Points], Sampler], stencils: Stencils) -> Sampler:
    """Return G, the map χ ↦ H U χ. Rows of zeros pad it to one of a few sizes, so that it compiles rarely."""
    size = padded_size(len(stencils.row), _FEWEST_ROWS)
    points = jax.tree.map(lambda indices: pad_rows(np.asarray(indices, np.int32), size), stencils.points)
    return _SummedSamples(
        sampler=sampler_at(points),
        weight=pad_rows(stencils.weight, size),
        row=pad_rows(stencils.row.astype(np.int32), size),
        count=padded_size(stencils.count, _FEWEST_ROWS),
    )


@partial(jax.jit, static_argnames="size")
def times_transpose(linear_map: Sampler, size: int) -> Tensor:
    """Return G Gᵀ for a linear map G, which is a pytree and takes a control vector of this size."""
    values, adjoint = jax.vjp(linear_map, jnp.zeros(size))
    impulses = jnp.eye(len(values))
    if len(values) * size > _LARGEST_JACOBIAN:
        return jax.lax.map(lambda impulse: linear_map(adjoint(impulse)[0]), impulses)
    jacobian = jax.lax.map(lambda impulse: adjoint(impulse)[0], impulses, batch_size=8)
    return jacobian @ jacobian.T


@partial(jax.jit, static_argnames="size")
def squared_rows(linear_map: Sampler, size: int) -> Tensor:
    """Return the diagonal of G Gᵀ, without the rest of it."""
    values, adjoint = jax.vjp(linear_map, jnp.zeros(size))
    rows = jnp.arange(len(values))
    return jax.lax.map(lambda row: jnp.sum(adjoint((rows == row).astype(values.dtype))[0] ** 2), rows)
