"""Compute H B Hᵀ in closed form, for a covariance that acts point by point. The form holds for any lengths."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.geometry.correlation import Shape, correlation_of

_IMAGES = np.arange(-40, 41)  # the turns round a periodic axis that are summed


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


def _wrapped_gaussian(points: int, step: float, inverse_length: Tensor) -> Tensor:
    """Return the Gaussian at each number of steps along a periodic axis of `points` points, summed over its images."""
    gaps = step * (np.arange(points)[:, None] + points * _IMAGES)
    return jnp.exp(-((gaps * inverse_length) ** 2) / 2).sum(axis=1)


@pytree
class FittedLevels:
    """FittedLevels is a vertical correlation whose length is fitted, in the fixed basis of the features."""

    gaps: Tensor  # (levels, levels), in ln p
    basis: Tensor  # (levels, modes), orthonormal

    def mixing(self, length: Tensor, shape: Shape) -> Tensor:
        """Return the correlation of this length in the basis, (modes, modes)."""
        return self.basis.T @ correlation_of((self.gaps / length) ** 2, shape, jnp) @ self.basis


@pytree
class KernelMatrix:
    """A KernelMatrix sums c(r) f·f′ between grid points over pairs of scales. The features f are members or modes.

    Its data are the features at each observation's corners, times their interpolation weights: (p, corners, scales,
    features). Between two scales, the correlation c is the convolution of their roots.
    """

    lengths: Tensor  # at x = 0: of each scale, each similarity, and the levels. Infinite for a correlation of 1.
    stretch: Tensor  # (lengths, n): each is proportional to exp(stretch · x)
    levels: FittedLevels | None
    moving: tuple[bool, ...] = field(metadata=STATIC)  # whether each length is fitted
    axes: tuple[tuple[int, float], ...] = field(metadata=STATIC)  # of each dimension: its period in points, and step
    dimensions: int = field(metadata=STATIC)  # of the domain: 1 for a ring, and 2 for a sphere too
    columns: tuple[int, ...] = field(metadata=STATIC)  # where the corners have the coordinate of each similarity
    shape: Shape = field(metadata=STATIC)

    def __call__(self, x: Tensor, corners: Tensor, data: Tensor) -> Tensor:
        """Return H B Hᵀ at x, (p, p)."""
        scales = data.shape[2]
        log_factors = self.stretch @ x
        lengths = self.lengths[:scales] * jnp.exp(log_factors[:scales])
        total = 0
        for first, second in combinations_with_replacement(range(scales), 2):
            # The pair's horizontal length is base_length · exp(log_factor).
            left = data[:, :, [first, second]]
            right = data[:, :, [second, first]]
            if first == second:
                left = left[:, :, :1]
                right = right[:, :, :1]
                base_length = self.lengths[first]
                log_factor = log_factors[first]
                peak = 1 / self._sum_of_images(lengths[first])
            else:
                length, peak = self._convolved(lengths[first], lengths[second])
                base_length = 1.0
                log_factor = jnp.log(length)
            # All pairs share the lengths that follow the scales': of the similarities and the levels.
            matrix = partial(self._of_pair, jnp.append(base_length, self.lengths[scales:]), corners, left, right)
            moving = (self.moving[first] or self.moving[second], *self.moving[scales:])
            total += peak * _linearised(matrix, jnp.append(log_factor, log_factors[scales:]), moving)
        return total

    def _sum_of_images(self, length: Tensor) -> Tensor:
        """Return what a Gaussian's periodic images add up to at distance 0. It is 1 where there are none."""
        periodic = [(points, step) for points, step in self.axes if points and self.shape == "gaussian"]
        return jnp.prod(jnp.array([_wrapped_gaussian(points, step, 1 / length)[0] for points, step in periodic]))

    def _convolved(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the length and the peak of the convolution of the roots of two Gaussians with these lengths."""
        length = jnp.sqrt((first**2 + second**2) / 2)
        peak = (first * second / length**2) ** (self.dimensions / 2)
        return length, peak / jnp.sqrt(self._sum_of_images(first) * self._sum_of_images(second))

    def _of_pair(self, base_lengths: Tensor, corners: Tensor, left: Tensor, right: Tensor, logs: Tensor) -> Tensor:
        """Return the sum of c(r) f·f′ over all pairs of corners, (p, p), for the features of one pair of scales.

        The lengths are base_lengths · exp(logs): the horizontal one, those of the similarities, and any vertical one.
        """
        inverse_lengths = jnp.exp(-logs) / base_lengths
        if self.levels is not None:
            mixing = self.levels.mixing(1 / inverse_lengths[-1], self.shape)
            left = mixing @ left.reshape(*left.shape[:3], len(mixing), -1)
        left = left.reshape(*left.shape[:2], -1)
        right = right.reshape(*right.shape[:2], -1)
        wrapped = [_wrapped_gaussian(points, step, inverse_lengths[0]) for points, step in self.axes]

        def add_corners(total: Tensor, pair: Tensor) -> tuple[Tensor, None]:
            def gap(column: int) -> Tensor:
                return jnp.abs(corners[:, pair[0], None, column] - corners[None, :, pair[1], column])

            # A corner with itself counts half, since the transpose is added in the end.
            product = left[:, pair[0]] @ right[:, pair[1]].T / (1 + (pair[0] == pair[1]))
            squared_distance = jnp.zeros(())
            for axis, (points, step) in enumerate(self.axes):
                if points and self.shape == "gaussian":
                    product *= wrapped[axis][jnp.round(gap(axis) / step).astype(int)]
                elif points:
                    squared_distance += jnp.minimum(gap(axis), points * step - gap(axis)) ** 2
                else:
                    squared_distance += gap(axis) ** 2
            for number, column in enumerate(self.columns, 1):
                product *= correlation_of((gap(column) * inverse_lengths[number]) ** 2, self.shape, jnp)
            return total + product * correlation_of(squared_distance * inverse_lengths[0] ** 2, self.shape, jnp), None

        pairs = np.column_stack(np.triu_indices(corners.shape[1]))
        half, _ = jax.lax.scan(add_corners, jnp.zeros((len(corners), len(corners))), pairs)
        return half + half.T
