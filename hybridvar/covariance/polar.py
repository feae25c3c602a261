"""Static wind errors near a pole, where east and north turn from one grid point to the next.

Independent errors in u and v would give the pole another vector at every longitude. So within a cap their variance
passes to two more fields, which are the components along two fixed directions across the pole.
"""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array, Tensor, is_traced, namespace
from hybridvar.covariance.static import Route
from hybridvar.geometry import EARTH_RADIUS, Space, Wind

_LENGTHS, _WIDEST = 8, 40.0  # the cap's radius: in correlation lengths, and at most in degrees


def polar_cap(space: Space, wind: Wind, length: Tensor) -> tuple[Tensor, Array, Tensor] | None:
    """The amplitude of the fixed components, the angle from their axes to the wind's, and the amplitude of the rest.

    None for a grid that is far from both poles.
    """
    grid = space.grid
    if grid.earth is not None and (grid.earth.aligned or not wind.grid_relative):
        latitude, longitude = grid.earth.latitude, grid.earth.longitude
    elif grid.units == "degrees":
        latitude, longitude = np.meshgrid(grid.y.coordinates, grid.x.coordinates, indexing="ij")
    else:
        return None
    distance, library = 90 - np.abs(latitude), namespace(length)
    reach = library.degrees(library.maximum(length, grid.spacing[0]) / EARTH_RADIUS)
    near = distance.min() <= library.minimum(reach, _WIDEST / 4)
    if distance.min() > _WIDEST / 4 or not (is_traced(near) or near):
        return None
    phase = near * np.pi / 2 * library.maximum(1 - distance / library.minimum(_LENGTHS * reach, _WIDEST), 0)
    return library.sin(phase), np.sign(latitude) * np.radians(longitude), library.cos(phase)


def across_the_pole(u: Route, v: Route, amplitude: Array, angle: Array) -> tuple[list[Route], list[Route]]:
    """The routes of each fixed component to u and to v."""
    cos, sin = amplitude * np.cos(angle), amplitude * np.sin(angle)
    first = [replace(u, fields=own.fields, scale=own.scale * part) for own, part in ((u, cos), (v, -sin))]
    return first, [replace(v, fields=own.fields, scale=own.scale * part) for own, part in ((u, sin), (v, cos))]
