"""S(x) = Σ a_i(x) H B_i(x) Hᵀ + R(x), the covariance of a block of innovations, differentiable in x.

An entry of x is a weight, or the logarithm of a positive parameter over its configured value. S is linear in the
weights, so a weight of 0 has a gradient, which it would not have in a square root.
"""

from dataclasses import field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.geometry.correlation import Shape, correlation_of


@pytree
class Block:
    """p observations that are taken together. The arrays may have one more axis in front, over blocks."""

    innovation: Tensor  # (p,)
    variance: Tensor  # (p,) of the observation errors at x = 0; 0 in a row that is only padding
    error_power: Tensor  # (p, n): each error is proportional to exp(error_power · x)
    fold: Tensor  # (p,)
    corners: Tensor  # (p, corners, dimensions): where the grid points around each observation are
    data: tuple[Tensor, ...]  # for each term


@pytree
class Amplitude:
    """a(x) = (constant + slope · x) exp(power · x)."""

    constant: Tensor
    slope: Tensor
    power: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return (self.constant + self.slope @ x) * jnp.exp(self.power @ x)


class Matrix(Protocol):
    def __call__(self, x: Tensor, corners: Tensor, data: Tensor) -> Tensor:
        """H B Hᵀ, (p, p)."""


@pytree
class Kernel:
    """A covariance of the form c(r) f·f′ between grid points, with features f: members, or vertical modes.

    Its data are the features at each observation's corners, times their interpolation weights: (p, corners, features).
    """

    length: Tensor  # of c at x = 0; infinite for no localisation
    stretch: Tensor  # (n,): the length is proportional to exp(stretch · x)
    box: Tensor  # the period of each dimension, 0 where it has none
    shape: Shape = field(metadata=STATIC)

    def __call__(self, x: Tensor, corners: Tensor, data: Tensor) -> Tensor:
        # One forward derivative, so that the adjoint need not keep or repeat the sum over corners.
        log = self.stretch @ x
        fixed = jax.lax.stop_gradient(log)
        matrix, slope = jax.jvp(lambda log: self._sum(jnp.exp(-log) / self.length, corners, data), [fixed], [1.0])
        return matrix + (log - fixed) * slope

    def _sum(self, per_length: Tensor, corners: Tensor, features: Tensor) -> Tensor:
        period = jnp.where(self.box > 0, self.box, 1)

        def add(total: Tensor, pair: Tensor) -> tuple[Tensor, None]:
            one, other = pair
            square = 0
            for axis in range(corners.shape[-1]):
                gap = corners[:, one, None, axis] - corners[None, :, other, axis]
                square += (gap - self.box[axis] * jnp.round(gap / period[axis])) ** 2
            correlation = correlation_of(square * per_length**2, self.shape, jnp)
            return total + correlation * (features[:, one] @ features[:, other].T) / (1 + (one == other)), None

        pairs = np.column_stack(np.triu_indices(corners.shape[1]))
        half = jax.lax.scan(add, jnp.zeros((len(corners),) * 2), pairs)[0]
        return half + half.T


@pytree
class Table:
    """Any covariance, as parabolas through its exact H B Hᵀ at a centre and on both sides of it in each parameter.

    Its data are those matrices, (1 + 2m, p, p): the centre, the m below it, and the m above it.
    """

    select: Tensor  # (m, n): picks its parameters out of x, in units of the step between matrices
    centre: Tensor  # (n,)

    def __call__(self, x: Tensor, corners: Tensor, data: Tensor) -> Tensor:
        t = self.select @ (x - self.centre)
        weights = jnp.concatenate([1 - jnp.sum(t**2, keepdims=True), t * (t - 1) / 2, t * (t + 1) / 2])
        return jnp.tensordot(weights, data, axes=1)


@pytree
class Innovations:
    amplitudes: tuple[Amplitude, ...]
    matrices: tuple[Matrix, ...]

    def covariance(self, x: Tensor, block: Block) -> Tensor:
        total = jnp.diag(jnp.where(block.variance > 0, block.variance * jnp.exp(2 * block.error_power @ x), 1))
        for amplitude, matrix, data in zip(self.amplitudes, self.matrices, block.data, strict=True):
            total += amplitude(x) * matrix(x, block.corners, data)
        return total
