"""Give the static wind errors a form that holds near a pole, where east and north turn from point to point.

Independent errors in u and v would give the pole another vector at every longitude. So within a cap their variance
passes to two more fields, which are the components along two fixed directions across the pole.

The axes of a tripolar grid reverse across its fold, so components along them pass all their variance on at high
latitudes.
"""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array, Tensor, is_traced, namespace
from hybridvar.covariance.static import Route
from hybridvar.geometry import EARTH_RADIUS, Mesh, Space, Wind

_CAP_LENGTHS = 8  # correlation lengths in the cap's radius
_WIDEST_CAP = 40.0  # degrees
_FURTHEST = 10.0  # degrees from a pole, beyond which a grid has no cap however long its correlation
_FOLDED_FROM = 60.0  # degrees of latitude, from which a fold may cross the sea
_BLENDED_OVER = 30.0  # degrees of latitude before that


def polar_cap(space: Space, wind: Wind, length: Tensor) -> tuple[Tensor, Array, Tensor] | None:
    """Return the amplitude of the fixed components, the angle from their axes to the wind's, and the rest's amplitude.

    Each is (ny, nx), and the squares of the amplitudes sum to 1. Return None for a grid that comes within a
    correlation `length` of neither pole.
    """
    grid = space.grid
    if isinstance(grid, Mesh) and grid.earth is not None and grid.is_turned and wind.grid_relative:
        earth = grid.earth
        phase = np.pi / 2 * np.clip(1 + (np.abs(earth.latitude) - _FOLDED_FROM) / _BLENDED_OVER, 0, 1)
        return np.sin(phase), np.sign(earth.latitude) * np.radians(earth.longitude) + earth.angle, np.cos(phase)
    if grid.earth is not None and (grid.earth.aligned or not wind.grid_relative):
        latitude = grid.earth.latitude
        longitude = grid.earth.longitude
    elif grid.units == "degrees":  # the wind turns about the poles of the rotated grid
        latitude, longitude = np.meshgrid(grid.y.coordinates, grid.x.coordinates, indexing="ij")
    else:
        return None

    library = namespace(length)
    from_pole = 90 - np.abs(latitude)
    length_in_degrees = library.degrees(library.maximum(length, grid.spacing[0]) / EARTH_RADIUS)
    is_near = from_pole.min() <= library.minimum(length_in_degrees, _FURTHEST)
    if from_pole.min() > _FURTHEST or not (is_traced(is_near) or is_near):
        return None
    radius = library.minimum(_CAP_LENGTHS * length_in_degrees, _WIDEST_CAP)
    phase = is_near * np.pi / 2 * library.maximum(1 - from_pole / radius, 0)  # a traced length may turn out too short
    return library.sin(phase), np.sign(latitude) * np.radians(longitude), library.cos(phase)


def across_the_pole(u: Route, v: Route, amplitude: Array, angle: Array) -> tuple[list[Route], list[Route]]:
    """Return for each of the two fixed components its routes to u and to v.

    The first has the statistics of the route `u`, and the second those of `v`.
    """
    cos = amplitude * np.cos(angle)
    sin = amplitude * np.sin(angle)

    def routed(source: Route, target: Route, factor: Array) -> Route:
        return replace(source, fields=target.fields, scale=target.scale * factor)

    return [routed(u, u, cos), routed(u, v, -sin)], [routed(v, u, sin), routed(v, v, cos)]
