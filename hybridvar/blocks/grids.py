"""Build a mesh from the positions of scattered points, and from their triangles if the user has those."""

import numpy as np
from numpy.typing import ArrayLike

from hybridvar import geometry
from hybridvar.errors import InputError


def mesh(latitude: ArrayLike, longitude: ArrayLike, triangles: ArrayLike | None = None) -> geometry.Grid:
    """Return a grid of points on the sphere, from their positions in degrees. A state on it is (fields, 1, points).

    `triangles` (n, 3) holds the numbers of their corners, from 0. By default they are Delaunay's.
    """
    north = np.asarray(latitude, float)
    east = np.asarray(longitude, float)
    if north.ndim != 1 or north.shape != east.shape or not north.size:
        raise InputError(f"mesh needs a latitude and a longitude for each point, not {north.shape} and {east.shape}.")
    corners = None if triangles is None else np.asarray(triangles)
    if corners is not None:
        is_table = corners.ndim == 2 and corners.shape[1] == 3 and corners.dtype.kind in "iu"
        if not (is_table and np.all((corners >= 0) & (corners < len(north)))):
            raise InputError(f"triangles must be (n, 3) whole numbers from 0 to {len(north) - 1}.")
    return geometry.mesh(north, east, corners)
