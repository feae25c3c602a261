"""Model S(x) = Σ a_i(x) H B_i(x) Hᵀ + R(x), the covariance of a block of innovations, differentiably in x.

An entry of x is a weight, or the logarithm of a positive parameter over its configured value. S is linear in the
weights, so a weight of 0 has a gradient, which it would not have in a square root. There are n entries.
"""

from typing import Protocol

import jax.numpy as jnp

from hybridvar.arrays import Tensor, pytree


@pytree
class InnovationBlock:
    """An InnovationBlock holds p observations that are taken together. Stacked blocks have one more axis in front."""

    innovation: Tensor  # (p,)
    variance: Tensor  # (p,) of the observation errors at x = 0; 0 in a row that is only padding
    error_power: Tensor  # (p, n): each error is proportional to exp(error_power · x)
    fold: Tensor  # (p,)
    fields: Tensor  # (p, fields): each observation's share in each field; (p, 0) where no profile is fitted
    data: tuple[Tensor, ...]  # for each term: the `Corners` of a kernel, or the matrices of a table
    error_correlation: Tensor | None = None  # (p, p), unless the observation errors are independent
    observed: Tensor | None = None  # (p,), for an objective that is of the values themselves


@pytree
class Profile:
    """A Profile is a weight or a σ that varies by field: constant + slope · x + growth · exp(x)."""

    constant: Tensor  # (fields,)
    slope: Tensor  # (fields, n)
    growth: Tensor  # (fields, n)
    reference: Tensor  # (fields,): what the term's matrix was made with
    power: Tensor  # 1 for a σ, and ½ for a weight

    def __call__(self, x: Tensor, fields: Tensor) -> Tensor:
        """Return the factor on each observation's σ, from the profile at its level. `fields` is as in a block."""
        values = fields @ (self.constant + self.slope @ x + self.growth @ jnp.exp(x))
        reference = fields @ self.reference
        divisor = jnp.where(reference > 0, reference, 1)  # so that the branch that is not taken has a finite gradient
        return jnp.where(reference > 0, values / divisor, 1) ** self.power


@pytree
class Amplitude:
    """An Amplitude is the factor on one term: a(x) = (constant + slope · x) exp(power · x), and any profiles."""

    constant: Tensor
    slope: Tensor
    power: Tensor
    profiles: tuple[Profile, ...] = ()

    def __call__(self, x: Tensor, fields: Tensor) -> Tensor:
        """Return a(x) with each profile applied to the rows and the columns: (p, p), or (1, 1) without profiles."""
        by_row = jnp.ones(1)
        if self.profiles:
            by_row = jnp.prod(jnp.stack([profile(x, fields) for profile in self.profiles]), axis=0)
        return (self.constant + self.slope @ x) * jnp.exp(self.power @ x) * jnp.outer(by_row, by_row)


class TermMatrix(Protocol):
    """A TermMatrix is one term's covariance between the observations of a block, as a function of x."""

    def __call__(self, x: Tensor, data: Tensor, /) -> Tensor:
        """Return H B Hᵀ, (p, p), from the block's data for this term."""


@pytree
class TabulatedMatrix:
    """A TabulatedMatrix stands for any covariance, by parabolas through its exact H B Hᵀ in each of m parameters.

    Its data are the exact matrices, (1 + 2m, p, p): at the centre, one step below it in each, and one step above.
    """

    select: Tensor  # (m, n): picks its parameters out of x, in units of the step between matrices
    centre: Tensor  # (n,)

    def __call__(self, x: Tensor, data: Tensor) -> Tensor:
        """Interpolate the matrices in `data` to x."""
        steps = self.select @ (x - self.centre)
        of_centre = 1 - jnp.sum(steps**2, keepdims=True)
        of_below = steps * (steps - 1) / 2
        of_above = steps * (steps + 1) / 2
        return jnp.tensordot(jnp.concatenate([of_centre, of_below, of_above]), data, axes=1)


@pytree
class InnovationCovariance:
    """An InnovationCovariance holds the terms of S(x), each an amplitude times a matrix."""

    amplitudes: tuple[Amplitude, ...]
    matrices: tuple[TermMatrix, ...]

    def covariance(self, x: Tensor, block: InnovationBlock) -> Tensor:
        """Return S(x) of one block, (p, p). A row that is only padding has a variance of 1."""
        variance = jnp.where(block.variance > 0, block.variance * jnp.exp(2 * block.error_power @ x), 1)
        if block.error_correlation is None:
            total = jnp.diag(variance)
        else:
            total = block.error_correlation * jnp.outer(jnp.sqrt(variance), jnp.sqrt(variance))
        for amplitude, matrix, data in zip(self.amplitudes, self.matrices, block.data, strict=True):
            total += amplitude(x, block.fields) * matrix(x, data)
        return total
