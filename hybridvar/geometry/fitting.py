"""This module chooses the geometry of a grid from the latitudes and longitudes of its points."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry.axis import EDGE, Axis
from hybridvar.geometry.earth import EARTH_RADIUS, Earth, Locator, degrees, search_locator, unit_vectors
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.latlon import LatitudeLongitude, angular_axes, latitude_longitude
from hybridvar.geometry.plane import Plane

_MOST_MISFIT = EDGE / 2  # of a cell: how closely rows and columns must follow the parallels and meridians of some pole
_SAME_ANGLE = 1e-9  # degrees
_COLLAPSED = 1e-9  # of the mean spacing, within which two neighbours are at one place
_MOST_STRAY = 0.05  # of the mean spacing, beyond which a grid that is taken as flat draws a warning
_MOST_SKEW = 5  # degrees off a right angle, beyond which it draws another


def grid_through(latitude: Array, longitude: Array, locate: Locator | None = None) -> Grid:
    """Return the grid through right-handed points (ny, nx). `locate` is its projection, where that is known.

    Rotated and Mercator grids are recognised and treated exactly. Any other is taken as flat.
    """
    all_finite = np.isfinite(latitude).all() and np.isfinite(longitude).all()
    if min(latitude.shape) < 2 or not all_finite:
        raise InputError("the grid needs finite latitudes and longitudes, and at least two points each way.")
    return _spherical_grid(latitude, longitude, locate) or _flat_grid(latitude, longitude, locate)


def rectangular_grid(latitude: Array, longitude: Array, closed: bool) -> Grid | None:
    """Return the grid through right-handed points (ny, nx), or None if it is neither spherical nor nearly flat.

    A plane cannot be a grid that is `closed` round the globe, or one in which neighbours coincide.
    """
    try:
        grid = _spherical_grid(latitude, longitude, locate=None)
        if closed:
            return grid if grid and grid.x.periodic else None
        return grid or _flat_grid(latitude, longitude, locate=None)
    except InputError:
        return None


def _spherical_grid(latitude: Array, longitude: Array, locate: Locator | None) -> Grid | None:
    """Return the grid whose rows and columns are the parallels and meridians of some pole, or None if they are not."""
    rows_are_parallels = np.ptp(latitude, axis=1).max() < _SAME_ANGLE
    columns_are_meridians = np.ptp(longitude, axis=0).max() < _SAME_ANGLE
    if rows_are_parallels and columns_are_meridians:
        grid = latitude_longitude(latitude[:, 0], np.unwrap(longitude[0], period=360))
        return replace(grid, earth=Earth(latitude, longitude, locate, aligned=True)) if locate else grid
    return _rotated_grid(latitude, longitude, unit_vectors(latitude, longitude), locate)


def _rotated_frame(vectors: Array) -> Array | None:
    """Return the axes, as columns, of the frame whose pole the rows of a grid (ny, nx, 3) come nearest to circling.

    The grid's centre is on the frame's meridian 0. If the centre is the pole itself, return None.
    """
    offsets_in_rows = (vectors - vectors.mean(axis=1, keepdims=True)).reshape(-1, 3)
    _, _, directions = np.linalg.svd(offsets_in_rows, full_matrices=False)
    pole = directions[-1]  # along which the rows vary least
    pole *= np.sign(np.sum((vectors[-1] - vectors[0]) @ pole)) or 1  # so that latitude ascends with the row
    centre = vectors[len(vectors) // 2, vectors.shape[1] // 2]
    east = np.cross(pole, centre)
    if np.linalg.norm(east) < 1e-6:
        return None
    east /= np.linalg.norm(east)
    return np.stack([np.cross(east, pole), east, pole], axis=1)


def _rotated_grid(latitude: Array, longitude: Array, vectors: Array, locate: Locator | None) -> Grid | None:
    """Return the latitude-longitude grid about the pole that all rows circle, or None if there is no such pole."""
    frame = _rotated_frame(vectors)
    if frame is None:
        return None
    rotated_vectors = vectors @ frame
    rotated_latitude, rotated_longitude = degrees(rotated_vectors)
    middle_row = len(vectors) // 2
    try:
        y, x = angular_axes(rotated_latitude.mean(axis=1), np.unwrap(rotated_longitude[middle_row], period=360))
    except InputError:
        return None
    misfit = np.linalg.norm(unit_vectors(y.coordinates[:, None], x.coordinates) - rotated_vectors, axis=-1)
    if np.degrees(misfit.max()) > _MOST_MISFIT * y.step:
        return None

    def locate_by_rotation(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        north, east = degrees(unit_vectors(latitude, longitude) @ frame)
        return y.index(north), x.index(east)

    return LatitudeLongitude(y, x, Earth(latitude, longitude, locate or locate_by_rotation))


def _flat_grid(latitude: Array, longitude: Array, locate: Locator | None) -> Grid:
    """Return a plane with the mean spacings of the points, and warn if they are far from even or rectangular."""
    vectors = unit_vectors(latitude, longitude)
    step_y = EARTH_RADIUS * np.diff(vectors, axis=0)
    step_x = EARTH_RADIUS * np.diff(vectors, axis=1)
    spacing_y = np.linalg.norm(step_y, axis=-1)
    spacing_x = np.linalg.norm(step_x, axis=-1)
    if min(spacing_y.min(), spacing_x.min()) <= _COLLAPSED * spacing_x.mean():
        raise InputError("two neighbouring grid points are at the same place. Interpolate to a regular grid.")

    stray = max(np.abs(spacing / spacing.mean() - 1).max() for spacing in (spacing_y, spacing_x))
    if stray > _MOST_STRAY:
        warn(
            f"The grid is taken as flat, but its map factor strays {stray:.0%} from the mean, and so do the lengths. "
            "For true lengths, stack its two dimensions into one, so that it is read as points."
        )
    cosine_between_axes = np.sum(step_y[:, 1:] * step_x[1:], axis=-1) / (spacing_y[:, 1:] * spacing_x[1:])
    skew = np.degrees(np.arcsin(np.abs(cosine_between_axes).max()))
    if skew > _MOST_SKEW:
        warn(f"The grid is taken as rectangular, but its axes are up to {skew:.0f}° off a right angle.")

    ny, nx = latitude.shape
    y = Axis(np.arange(ny) * spacing_y.mean())
    x = Axis(np.arange(nx) * spacing_x.mean())
    return Plane(y, x, Earth(latitude, longitude, locate or search_locator(vectors)))
