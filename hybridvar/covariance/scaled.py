"""A covariance whose standard deviation is multiplied by maps:  D B D,  with the root  D U."""

from jax.tree_util import Partial

from hybridvar.arrays import Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.geometry import Points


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
        factor = self.maps[self.map_of_field[points.field], points.y, points.x]
        return Partial(_times, factor, self.covariance.at(points))


def _times(factor: Tensor, sampler: Sampler, control: Tensor) -> Tensor:
    """Sample an increment, and multiply it by the maps' values at its points."""
    return factor * sampler(control)
