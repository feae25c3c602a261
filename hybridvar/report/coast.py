"""Place coastlines on a grid.

They come from Natural Earth's 1:50 million data, which is in the public domain. docs/coastlines.py packed them.
"""

from functools import cache, lru_cache
from importlib.resources import files

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import EARTH_RADIUS, Grid
from hybridvar.geometry.earth import unit_vectors

_STEP = 0.1  # degrees, between the points of a line on a small domain, so that it reaches the edge
_MARGIN = 2e5  # m; the coast is kept this far beyond the extent of a small domain


@cache
def world_coastlines() -> Array:
    """Return the latitudes and longitudes (2, points) of all coasts, with NaN between one line and the next."""
    with files("hybridvar.report").joinpath("coastlines.npz").open("rb") as file, np.load(file) as packed:
        # The file holds the steps in longitude and latitude from point to point, in hundredths of a degree.
        points = np.cumsum(packed["steps"], axis=1)[::-1] / 100
        return np.insert(points, packed["ends"], np.nan, axis=1)


def _subdivided(points: Array) -> Array:
    """Insert points along lines (2, points) of latitude and longitude, so that no step is longer than `_STEP`."""
    segment_lengths = np.abs(np.diff(points)).max(axis=0)
    pieces = np.nan_to_num(segment_lengths // _STEP).astype(int) + 1
    indices = np.arange(points.shape[1])
    fractional_indices = np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], indices)
    return np.stack([np.interp(fractional_indices, indices, coordinate) for coordinate in points])


@lru_cache(maxsize=2)
def coastlines(grid: Grid) -> tuple[Array, Array]:
    """Return the coasts as positions (y, x) on a grid that lies on the Earth, with NaN wherever the pen is lifted."""
    assert grid.earth is not None
    points = world_coastlines()
    if grid.extent < EARTH_RADIUS:
        middle = grid.earth.vectors[grid.y.size // 2, grid.x.size // 2]
        distance = EARTH_RADIUS * np.linalg.norm(unit_vectors(*points) - middle, axis=1)
        points = _subdivided(np.where(distance > grid.extent + _MARGIN, np.nan, points))
    y, x = grid.locate(*points)
    crosses_seam = np.abs(np.diff(x, prepend=0)) > grid.x.size / 2
    return np.where(crosses_seam, np.nan, y), x
