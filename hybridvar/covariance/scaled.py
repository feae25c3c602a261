"""Multiply the standard deviation of a covariance by maps D. That gives D B D, whose root is D U."""

import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler, forms_times
from hybridvar.covariance.closed_form import ClosedForm
from hybridvar.geometry import Points
from hybridvar.geometry.maps import Maps


@pytree
class Scaled(Covariance):
    """A Scaled covariance multiplies each field of another's increment by a map. Fields may share a map."""

    covariance: Covariance
    maps: Tensor  # (maps, ny, nx)
    map_of_field: Tensor  # (fields,)

    @property
    def size(self) -> int:
        return self.covariance.size

    def on_grid(self, control: Tensor) -> Tensor:
        return self.maps[self.map_of_field] * self.covariance.on_grid(control)

    def at(self, points: Points) -> Sampler:
        return Partial(_times, self._factor_at(points), self.covariance.at(points))

    def _factor_at(self, points: Points) -> Tensor:
        """Return the maps' values at some points."""
        return self.maps[self.map_of_field[points.field], points.y, points.x]

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        return forms_times(self.covariance, self._factor_at)

    @property
    def has_closed_variance(self) -> bool:
        return self.covariance.has_closed_variance

    def variance(self, points: Points) -> Array:
        return self._factor_at(points) ** 2 * self.covariance.variance(points)


def scaled(covariance: Covariance, factor: Maps | None, times: int = 1) -> Covariance:
    """Return the covariance with its σ times a factor, if there is one. Its states may stack several `times`."""
    if factor is None:
        return covariance
    return Scaled(covariance, factor.values, np.tile(factor.map_of_field, times))


def _times(factor: Tensor, sampler: Sampler, control: Tensor) -> Tensor:
    """Sample an increment, and multiply it by the maps' values at its points."""
    return factor * sampler(control)
