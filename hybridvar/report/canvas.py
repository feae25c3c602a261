"""A mesh is drawn as a picture on a regular grid, in which each pixel has the value of the nearest point."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import EARTH_RADIUS, Mesh, Space, latitude_longitude
from hybridvar.geometry.earth import after_the_widest_gap
from hybridvar.geometry.regridding import carried_over
from hybridvar.observations import Observations

_PIXELS, _MARGIN = 360, 0.03
_DOT = 1.5  # pixels: the radius of a point that has no triangle


def _longitudes(east: Array) -> tuple[float, float]:
    """The shortest span that holds them all."""
    start, gaps = after_the_widest_gap(east)
    first = (start + 180) % 360 - 180
    return (first, first + 360 - gaps.max()) if gaps.max() > 40 else (-180.0, 180.0)


@dataclass(frozen=True)
class Canvas:
    space: Space  # to draw on
    nearest: Array | None = None  # (ny, nx): the point that each pixel shows
    outside: Array | bool = False
    mesh: Mesh | None = None

    @classmethod
    def of(cls, space: Space, shown: Array | slice = slice(None)) -> "Canvas":
        """`shown` chooses the points that are to be in view."""
        if not isinstance(mesh := space.grid, Mesh):
            return cls(space)
        north, east = (own[shown] for own in mesh.nodes)
        (south, top), (west, last) = (north.min(), north.max()), _longitudes(east)
        margin = max(_MARGIN * max(top - south, last - west), np.degrees(mesh.spacing[0] / EARTH_RADIUS))
        west, last = (west - margin, last + margin) if last - west + 2 * margin < 350 else (west, last)
        south, top = max(south - margin, -90), min(top + margin, 90)
        step = max(top - south, last - west) / _PIXELS
        grid = latitude_longitude(np.arange(south, top + 1e-9, step), np.arange(west, last - step / 2, step))
        places = grid.geographic(*grid.nodes)
        distance, nearest = mesh.nearest(*places)
        outside = np.isnan(mesh.locate(*places)[0]) & (distance > _DOT * grid.spacing[0])
        drawn = Space(grid, space.variables, space.winds, space.roles)
        return cls(drawn, nearest.reshape(grid.shape), np.reshape(outside, grid.shape), mesh)

    def fields(self, values: Array) -> Array:
        return values if self.nearest is None else np.where(self.outside, np.nan, values[..., 0, self.nearest])

    def reports(self, observations: Observations) -> Observations:
        if self.mesh is None:
            return observations
        y, x = observations.y.copy(), observations.x.copy()
        placed = np.isfinite(y + x)
        y[placed], x[placed], _ = carried_over(self.mesh, self.space.grid, y[placed], x[placed])
        return replace(observations, y=y, x=x)
