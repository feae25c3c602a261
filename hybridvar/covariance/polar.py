"""Static wind errors near a pole, where east and north turn from one grid point to the next.

Independent errors in u and v would give the pole another vector at every longitude. So within a cap their variance
passes to two more fields, which are the components along two fixed directions across the pole.
"""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.static import Route
from hybridvar.geometry import EARTH_RADIUS, Space, Wind

_LENGTHS, _WIDEST = 8, 40.0  # the cap's radius: in correlation lengths, and at most in degrees


def polar_cap(space: Space, wind: Wind, length: float) -> tuple[Array, Array] | None:
    """The amplitude of the fixed components, and the angle from their axes to the wind's; None far from any pole."""
    grid = space.grid
    if grid.earth is not None and not wind.grid_relative:
        latitude, longitude = grid.earth.latitude, grid.earth.longitude
    elif grid.units == "degrees":
        latitude, longitude = np.meshgrid(grid.y.coordinates, grid.x.coordinates, indexing="ij")
    else:
        return None
    distance, reach = 90 - np.abs(latitude), np.degrees(max(length, grid.spacing[0]) / EARTH_RADIUS)
    if distance.min() > min(reach, _WIDEST / 4):
        return None
    amplitude = np.sin(np.pi / 2 * np.maximum(1 - distance / min(_LENGTHS * reach, _WIDEST), 0))
    return amplitude, np.sign(latitude) * np.radians(longitude)


def across_the_pole(u: Route, v: Route, amplitude: Array, angle: Array) -> tuple[list[Route], list[Route]]:
    """The routes of each fixed component to u and to v."""
    cos, sin = amplitude * np.cos(angle), amplitude * np.sin(angle)
    first = [replace(u, fields=own.fields, scale=own.scale * part) for own, part in ((u, cos), (v, -sin))]
    return first, [replace(v, fields=own.fields, scale=own.scale * part) for own, part in ((u, sin), (v, cos))]
