"""S(x) = Σ a_i(x) H B_i(x) Hᵀ + R(x), the covariance of a block of innovations, differentiable in x.

An entry of x is a weight, or the logarithm of a positive parameter over its configured value. S is linear in the
weights, so a weight of 0 has a gradient, which it would not have in a square root.
"""

from typing import Protocol

import jax.numpy as jnp

from hybridvar.arrays import Tensor, pytree


@pytree
class Block:
    """p observations that are taken together. The arrays may have one more axis in front, over blocks."""

    innovation: Tensor  # (p,)
    variance: Tensor  # (p,) of the observation errors at x = 0; 0 in a row that is only padding
    error_power: Tensor  # (p, n): each error is proportional to exp(error_power · x)
    fold: Tensor  # (p,)
    corners: Tensor  # (p, corners, dimensions): the places and similarities of the grid points around each observation
    fields: Tensor  # (p, fields): each observation's share in each field; (p, 0) where no profile is fitted
    data: tuple[Tensor, ...]  # for each term


@pytree
class Profile:
    """A weight or a σ by field, constant + slope · x + growth · exp(x). Each observation takes it at its own level."""

    constant: Tensor  # (fields,)
    slope: Tensor  # (fields, n)
    growth: Tensor
    reference: Tensor  # (fields,): what the term's matrix was made with
    power: Tensor  # 1 for a σ, and ½ for a weight

    def __call__(self, x: Tensor, fields: Tensor) -> Tensor:
        values = fields @ (self.constant + self.slope @ x + self.growth @ jnp.exp(x))
        reference = fields @ self.reference
        return jnp.where(reference > 0, values / jnp.where(reference > 0, reference, 1), 1) ** self.power


@pytree
class Amplitude:
    """a(x) = (constant + slope · x) exp(power · x), with each profile on both sides."""

    constant: Tensor
    slope: Tensor
    power: Tensor
    profiles: tuple[Profile, ...] = ()

    def __call__(self, x: Tensor, fields: Tensor) -> Tensor:
        rows = jnp.prod(jnp.stack([own(x, fields) for own in self.profiles]), axis=0) if self.profiles else jnp.ones(1)
        return (self.constant + self.slope @ x) * jnp.exp(self.power @ x) * jnp.outer(rows, rows)


class Matrix(Protocol):
    def __call__(self, x: Tensor, corners: Tensor, data: Tensor) -> Tensor:
        """H B Hᵀ, (p, p)."""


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
            total += amplitude(x, block.fields) * matrix(x, block.corners, data)
        return total
