"""Let the lengths of a covariance's kernel follow the fitted parameters x."""

from collections.abc import Callable
from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.kernel import Corners, Kernel
from hybridvar.geometry import Correlation


def _linearised(function: Callable[[Tensor], Tensor], point: Tensor, moving: tuple[bool, ...]) -> Tensor:
    """Return function(point), differentiable only in the entries of `point` that are `moving`.

    Those derivatives are taken forwards, so that an adjoint need not keep the function's steps.
    """
    fixed = jax.lax.stop_gradient(point)
    if not any(moving):
        return function(fixed)
    directions = np.eye(len(moving))[list(moving)]
    along = jax.vmap(lambda direction: jax.jvp(function, [fixed], [direction]), out_axes=(None, 0))
    value, slopes = along(directions)
    return value + jnp.tensordot(directions @ (point - fixed), slopes, axes=1)


@pytree
class FittedLevels:
    """FittedLevels is a vertical correlation whose length is fitted, in the fixed basis of the features."""

    gaps: Tensor  # (levels, levels), in lengths at x = 0
    basis: Tensor  # (levels, modes), orthonormal
    shape: Correlation = field(metadata=STATIC)  # of length 1

    def mixed(self, features: Tensor, log_factor: Tensor) -> Tensor:
        """Multiply features (…, modes · members) by the correlation whose length is exp(log_factor) times as long."""
        mixing = self.basis.T @ self.shape.of_square((self.gaps * jnp.exp(-log_factor)) ** 2, jnp) @ self.basis
        by_mode = features.reshape(*features.shape[:-1], len(mixing), -1)
        return (mixing @ by_mode).reshape(features.shape)


@pytree
class FittedKernel:
    """A FittedKernel is a `Kernel` in which each length is proportional to exp(stretch · x)."""

    kernel: Kernel  # at x = 0
    stretch: Tensor  # (lengths, n): of the kernel's lengths, and then of that of any `levels`
    levels: FittedLevels | None
    moving: tuple[bool, ...] = field(metadata=STATIC)  # whether each length may change at all

    @classmethod
    def of(cls, kernel: Kernel, stretch: Array, levels: FittedLevels | None = None) -> "FittedKernel":
        """Return the fitted kernel, in which only the lengths that depend on x are differentiated."""
        return cls(kernel, stretch, levels, moving=tuple(bool(row.any()) for row in stretch))

    def __call__(self, x: Tensor, corners: Corners) -> Tensor:
        """Return H B Hᵀ at x, (p, p)."""
        inverse_lengths = self.kernel.inverse_lengths

        def matrix(log_factors: Tensor) -> Tensor:
            stretched = inverse_lengths * jnp.exp(-log_factors[: len(inverse_lengths)])
            mixed = self.levels.mixed(corners.features, log_factors[-1]) if self.levels else None
            return replace(self.kernel, inverse_lengths=stretched)(corners, mixed)

        has_few_steps = corners.features.shape[1:3] == (1, 1)  # one corner and one scale
        if has_few_steps and any(self.moving):
            return matrix(self.stretch @ x)
        return _linearised(matrix, self.stretch @ x, self.moving)
