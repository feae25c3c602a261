"""The triangles between circles of latitude, against Qhull's convex hull."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from hybridvar.geometry.earth import unit_vectors
from hybridvar.geometry.rings import triangles_between_rings
from hybridvar.geometry.triangles import Triangles, boundary_points

LATITUDES = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
OCTAHEDRAL = 20 + 4 * np.minimum(np.arange(32), np.arange(32)[::-1])


def on_rings(latitudes, counts, first_longitudes=0.0):
    latitude = np.repeat(latitudes, counts)
    longitude = np.concatenate([np.arange(count) * 360 / count for count in counts])
    longitude += np.repeat(np.broadcast_to(first_longitudes, len(counts)), counts)
    return np.random.default_rng(0).permutation(unit_vectors(latitude, longitude))


@pytest.mark.parametrize(
    "vectors",
    [
        on_rings(LATITUDES, OCTAHEDRAL),
        on_rings(LATITUDES, np.minimum(OCTAHEDRAL, 64)),
        on_rings(LATITUDES, [64] * 32, -180),
        on_rings(LATITUDES, OCTAHEDRAL, np.random.default_rng(1).uniform(0, 360, 32)),
        on_rings([-30, 40], [3, 5]),
    ],
    ids=["octahedral", "reduced", "regular", "staggered", "two rings"],
)
def test_the_triangles_are_the_faces_of_the_convex_hull(vectors):
    corners = triangles_between_rings(vectors)
    hull = ConvexHull(vectors)

    assert len(corners) == len(hull.simplices)
    assert not len(boundary_points(corners))
    assert Triangles(vectors, corners).areas.sum() == pytest.approx(hull.area, rel=1e-12)
    assert np.abs(np.linalg.det(vectors[corners])).sum() / 6 == pytest.approx(hull.volume, rel=1e-12)


@pytest.mark.parametrize(
    "vectors",
    [
        unit_vectors(*np.random.default_rng(0).uniform([-90, 0], [90, 360], (100, 2)).T),
        on_rings(LATITUDES, [6] * 32, np.arange(32) * 30),
        on_rings(LATITUDES[16:], OCTAHEDRAL[16:]),
        np.tile(on_rings(LATITUDES, OCTAHEDRAL), (2, 1)),
        np.abs(on_rings(LATITUDES, OCTAHEDRAL)) * [1, 1, -1],
    ],
    ids=["scattered", "close rings", "one hemisphere", "copies", "a sector"],
)
def test_other_points_are_left_to_the_general_search(vectors):
    assert triangles_between_rings(vectors) is None
