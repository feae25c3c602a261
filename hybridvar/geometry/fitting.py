"""Choose the geometry of a grid from the latitudes and longitudes of its points."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry.axis import EDGE, Axis
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, Locator, degrees, search_locator, unit_vectors
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.latlon import LatitudeLongitude, angular_axes, latitude_longitude
from hybridvar.geometry.plane import Plane

_FIT = EDGE / 2  # of a cell: how closely rows and columns must follow the parallels and meridians of some pole


def grid_through(latitude: Array, longitude: Array, locate: Locator | None = None) -> Grid:
    """The grid through right-handed (ny, nx) points. `locate` is its projection, where that is known.

    Rotated and Mercator grids are recognised and treated exactly. Any other is taken as flat.
    """
    if min(latitude.shape) < 2 or not (np.isfinite(latitude).all() and np.isfinite(longitude).all()):
        raise InputError("the grid needs finite latitudes and longitudes, and at least two points each way.")
    if np.ptp(latitude, axis=1).max() < 1e-9 and np.ptp(longitude, axis=0).max() < 1e-9:
        grid = latitude_longitude(latitude[:, 0], np.unwrap(longitude[0], period=360))
        return replace(grid, earth=Earth(latitude, longitude, locate, aligned=True)) if locate else grid
    vectors = unit_vectors(latitude, longitude)
    return _rotated(latitude, longitude, vectors, locate) or _flat(latitude, longitude, vectors, locate)


def _rotated(latitude: Array, longitude: Array, vectors: Array, locate: Locator | None) -> Grid | None:
    """The latitude-longitude grid about the pole that all rows circle, if there is one."""
    spread = (vectors - vectors.mean(axis=1, keepdims=True)).reshape(-1, 3)
    pole = np.linalg.svd(spread, full_matrices=False)[2][-1]
    pole *= np.sign(np.sum((vectors[-1] - vectors[0]) @ pole)) or 1
    east = np.cross(pole, vectors[len(vectors) // 2, vectors.shape[1] // 2])
    if np.linalg.norm(east) < 1e-6:
        return None
    east /= np.linalg.norm(east)
    frame = np.stack([np.cross(east, pole), east, pole], axis=1)
    own_latitude, own_longitude = degrees(vectors @ frame)
    try:
        y, x = angular_axes(own_latitude.mean(axis=1), np.unwrap(own_longitude[len(vectors) // 2], period=360))
    except InputError:
        return None
    misfit = np.linalg.norm(unit_vectors(y.coordinates[:, None], x.coordinates) - vectors @ frame, axis=-1)
    if np.degrees(misfit.max()) > _FIT * y.step:
        return None

    def by_rotation(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        north, east = degrees(unit_vectors(latitude, longitude) @ frame)
        return y.index(north), x.index(east)

    return LatitudeLongitude(y, x, Earth(latitude, longitude, locate or by_rotation))


def _flat(latitude: Array, longitude: Array, vectors: Array, locate: Locator | None) -> Grid:
    steps = [EARTH_RADIUS * np.diff(vectors, axis=axis) for axis in (0, 1)]
    spacings = [np.linalg.norm(step, axis=-1) for step in steps]
    if min(spacing.min() for spacing in spacings) == 0:
        raise InputError("two neighbouring grid points are at the same place. Interpolate to a regular grid.")
    stray = max(np.abs(spacing / spacing.mean() - 1).max() for spacing in spacings)
    if stray > 0.05:
        warn(f"The grid is taken as flat, but its map factor strays {stray:.0%} from the mean, and so do the lengths.")
    cosine = np.sum(steps[0][:, 1:] * steps[1][1:], axis=-1) / (spacings[0][:, 1:] * spacings[1][1:])
    if (skew := np.degrees(np.arcsin(np.abs(cosine).max()))) > 5:
        warn(f"The grid is taken as rectangular, but its axes are up to {skew:.0f}° off a right angle.")
    y, x = (Axis(np.arange(size) * spacing.mean()) for size, spacing in zip(latitude.shape, spacings, strict=True))
    return Plane(y, x, Earth(latitude, longitude, locate or search_locator(vectors)))
