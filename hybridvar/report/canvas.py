"""A mesh is drawn as a picture on a regular grid, in which each pixel has the value of the nearest point."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import EARTH_RADIUS, Grid, Mesh, Space, latitude_longitude
from hybridvar.geometry.earth import after_the_widest_gap
from hybridvar.geometry.regridding import carried_over
from hybridvar.observations import Observations

_PIXELS = 360  # along the longer side of the picture
_MARGIN = 0.03  # around the points, as a share of the longer side
_DOT_RADIUS = 1.5  # in pixels, of a point that has no triangle
_GLOBAL_GAP = 40  # degrees of longitude; points that leave no wider gap are drawn on the whole globe
_WIDEST_WITH_MARGINS = 350  # degrees of longitude; a picture that would be wider shows all longitudes


def longitude_span(longitude: Array) -> tuple[float, float]:
    """Return the western and eastern ends of the shortest span that holds all these longitudes, in degrees."""
    start, gaps = after_the_widest_gap(longitude)
    west = (start + 180) % 360 - 180
    if gaps.max() > _GLOBAL_GAP:
        return west, west + 360 - gaps.max()
    return -180.0, 180.0


def _pixel_grid(mesh: Mesh, shown: Array | slice) -> Grid:
    """Return a latitude-longitude grid of pixels that covers the `shown` points of a mesh, with a margin."""
    latitude, longitude = mesh.nodes
    south = latitude[shown].min()
    north = latitude[shown].max()
    west, east = longitude_span(longitude[shown])

    mesh_spacing = np.degrees(mesh.spacing[0] / EARTH_RADIUS)
    margin = max(_MARGIN * max(north - south, east - west), mesh_spacing)
    if east - west + 2 * margin < _WIDEST_WITH_MARGINS:
        west = west - margin
        east = east + margin
    else:
        west = (west + east) / 2 - 180
        east = west + 360
    south = max(south - margin, -90)
    north = min(north + margin, 90)

    step = max(north - south, east - west) / _PIXELS
    return latitude_longitude(np.arange(south, north + 1e-9, step), np.arange(west, east - step / 2, step))


@dataclass(frozen=True)
class Canvas:
    """A Canvas is the regular grid on which fields are drawn: their own grid, or for a mesh a grid of pixels."""

    space: Space  # to draw on
    nearest: Array | None = None  # (ny, nx): the point of the mesh that each pixel shows
    outside: Array | bool = False  # (ny, nx): the pixels that the mesh does not cover
    mesh: Mesh | None = None

    @classmethod
    def of(cls, space: Space, shown: Array | slice = slice(None)) -> "Canvas":
        """Return the canvas for a space. On a mesh, `shown` chooses the points that are to be in view."""
        mesh = space.grid
        if not isinstance(mesh, Mesh):
            return cls(space)
        grid = _pixel_grid(mesh, shown)
        pixels = grid.geographic(*grid.nodes)
        distance, nearest = mesh.nearest(*pixels)
        in_no_triangle = np.isnan(mesh.locate(*pixels)[0])
        outside = in_no_triangle & (distance > _DOT_RADIUS * grid.spacing[0])
        return cls(
            space=Space(grid, space.variables, space.winds, space.roles),
            nearest=nearest.reshape(grid.shape),
            outside=np.reshape(outside, grid.shape),
            mesh=mesh,
        )

    def fields(self, values: Array) -> Array:
        """Return fields (…, ny, nx) as they appear on the canvas, with NaN in the pixels outside a mesh."""
        if self.nearest is None:
            return values
        return np.where(self.outside, np.nan, values[..., 0, self.nearest])

    def reports(self, observations: Observations) -> Observations:
        """Return the observations with their positions given on the canvas."""
        if self.mesh is None:
            return observations
        y = observations.y.copy()
        x = observations.x.copy()
        placed = np.isfinite(y + x)
        y[placed], x[placed], _ = carried_over(self.mesh, self.space.grid, y[placed], x[placed])
        return replace(observations, y=y, x=x)
