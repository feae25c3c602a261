"""This module lays out the limited area: its rotated grid, its mountains and its relaxation zone."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import EARTH_RADIUS, Grid, grid_through
from hybridvar.geometry.earth import degrees, unit_vectors

# Each is a round hill: its latitude and longitude in degrees, its height in m, and its Gaussian radius in km.
_HILLS = {
    "northern Greenland": (76, -41, 2000, 380),
    "southern Greenland": (68, -43, 1700, 330),
    "Iceland": (65, -19, 400, 250),
    "southern Scandinavia": (61, 9, 700, 260),
    "northern Scandinavia": (67, 17, 500, 280),
    "the Alps": (46, 10, 1000, 280),
    "Iberia": (41, -4, 700, 320),
    "the Atlas": (33, -3, 900, 320),
    "the Balkans": (43, 22, 600, 300),
}


def rotated_grid(latitude: float, longitude: float, shape: tuple[int, int], spacing: float) -> Grid:
    """Return a grid whose own equator runs east through this centre, in degrees. `spacing` is in metres there."""
    step = np.degrees(spacing / EARTH_RADIUS)
    rows, columns = (step * (np.arange(size) - (size - 1) / 2) for size in shape)
    centre = unit_vectors(np.array(latitude), np.array(longitude))
    east = unit_vectors(np.array(0), np.array(longitude + 90))
    frame = np.stack([centre, east, np.cross(centre, east)])
    return grid_through(*degrees(unit_vectors(rows[:, None], columns) @ frame))


def hills(latitude: Array, longitude: Array) -> Array:
    """Return the height in metres of smooth hills that stand for the mountains of Greenland, Europe and the Atlas."""
    places = unit_vectors(latitude, longitude)
    ground = np.zeros(places.shape[:-1])
    for hill_latitude, hill_longitude, height, radius_km in _HILLS.values():
        summit = unit_vectors(np.array(hill_latitude), np.array(hill_longitude))
        distance = EARTH_RADIUS * np.linalg.norm(places - summit, axis=-1)
        ground += height * np.exp(-((distance / (1e3 * radius_km)) ** 2) / 2)
    return ground


def boundary_share(shape: tuple[int, int], halo: int, width: int) -> Array:
    """Return a share (ny, nx) that is 1 in the outer `halo` rows, and falls linearly to 0 over `width` more."""
    rows, columns = (np.minimum(np.arange(size), np.arange(size)[::-1]) for size in shape)
    rows_inside = np.minimum(rows[:, None], columns) - (halo - 1)
    return np.clip(1 - rows_inside / (width + 1), 0, 1)
