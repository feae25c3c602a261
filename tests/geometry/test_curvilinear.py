"""Global ocean grids with a seam, halos, a fold or a displaced pole, against the geometry of the sphere."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.geometry import Mesh
from hybridvar.io.fields.grids import read_frame
from tests import scattered as s

COLUMNS, ROWS = 48, 26
STEP = 2 * np.pi / COLUMNS
FOCUS = np.tan(np.radians(14))  # the two poles of the tripolar grids are at 62 N
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
SEAM, FOLD = (10.0, 30.5), (80.0, 31.0)


def on_the_sphere(stereographic):
    return 90 - 2 * np.degrees(np.arctan(np.abs(stereographic))), (30 + np.degrees(np.angle(stereographic))) % 360


def tripolar(rows, columns):
    """Confocal ellipses on a polar map are an orthogonal grid, whose row 0 is the fold. The seam is at 30 E."""
    return on_the_sphere(FOCUS * np.cosh(STEP * (rows[:, None] + 1j * columns)))


def displaced_pole():
    about_the_pole = np.exp(STEP * (np.arange(ROWS + 8)[::-1, None] - 22 + 1j * np.arange(COLUMNS)))
    return on_the_sphere(about_the_pole + 0.1j)


def collapsed():
    latitude, longitude = np.meshgrid(np.arange(-75.0, 91, 7.5), np.arange(30.0, 390, 7.5), indexing="ij")
    return latitude + 2 * np.sin(np.radians(longitude)) * np.cos(np.radians(latitude)), longitude


NORTHWARD = np.arange(ROWS)[::-1]
GRIDS = {
    "MOM6": tripolar(NORTHWARD + 0.5, np.arange(COLUMNS) + 0.5),
    "NEMO, folded at T points, with halos": tripolar(NORTHWARD - 1.0, np.arange(-1, COLUMNS + 1)),
    "NEMO, folded at F points, with halos": tripolar(NORTHWARD - 0.5, np.arange(-1, COLUMNS + 1) + 0.5),
    "NEMO without halos": tripolar(NORTHWARD * 1.0, np.arange(COLUMNS)),
    "POP": displaced_pole(),
    "collapsed at the pole": collapsed(),
}
HALOS = "NEMO, folded at T points, with halos"


def ocean(latitude, longitude, **fields):
    dims = "y", "x"
    positions = {"nav_lat": (dims, np.float32(latitude), NORTH), "nav_lon": (dims, np.float32(longitude), EAST)}
    fields = fields or {"sst": (np.full(latitude.shape, 290.0), {"units": "K"})}
    return xr.Dataset({name: (dims, *field) for name, field in fields.items()}, positions)


def frame_of(dataset):
    return read_frame(dataset, "sst", periodic=False, coriolis=None)


def places_north_of(latitude):
    north, east = s.spiral(6000)
    return north[north > latitude], east[north > latitude]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", GRIDS)
def test_the_triangles_cover_the_globe_once(kind, transposed):
    dataset = ocean(*(positions.T if transposed else positions for positions in GRIDS[kind]))
    grid = frame_of(dataset).grid
    places = places_north_of(-35)
    if kind == "POP":  # its last row rings the land around the displaced pole
        pole = s.vectors(*GRIDS[kind])[-COLUMNS:].mean(axis=0)
        is_at_sea = s.vectors(*places) @ pole < 0.99 * np.linalg.norm(pole)
        places = places[0][is_at_sea], places[1][is_at_sea]
    interpolated = grid.sampled(grid.vectors.T[:, None], *grid.locate(*places))
    np.testing.assert_allclose(interpolated, s.vectors(*places), atol=0.015)

    edges = np.sort(grid.triangles.corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    assert np.unique(edges, axis=0, return_counts=True)[1].max() == 2
    assert np.isnan(grid.locate(np.array([-89.0]), np.array([0.0]))[0]).all()


@pytest.mark.parametrize("blank", [np.nan, 0, -1])
def test_masked_halos_and_land_without_positions_are_never_compared_with(blank):
    latitude, longitude = GRIDS[HALOS]
    values = 280 + latitude / 10
    is_gap = np.zeros(values.shape, bool)
    is_gap[:, [0, -1]] = is_gap[-1] = is_gap[-2, COLUMNS // 2 + 2 :] = True
    is_land = np.zeros(values.shape, bool)
    is_land[3:6, 10:14] = True
    sst = np.where(is_gap | is_land, np.nan, values), {"units": "K"}
    dataset = ocean(np.where(is_land, blank, latitude), np.where(is_land, blank, longitude), sst=sst)
    frame = frame_of(dataset)
    on_mesh = frame.values(dataset["sst"])
    sampled = frame.grid.sampled(on_mesh, *frame.grid.locate(latitude.ravel(), longitude.ravel()))
    np.testing.assert_allclose(sampled, np.where(is_land, np.nan, values).ravel())
    np.testing.assert_array_equal(frame.to_file(on_mesh), dataset["sst"])


def test_a_regular_globe_with_two_dimensional_positions_stays_regular_unless_it_has_halos():
    for columns, is_mesh in (np.arange(0.0, 360, 10), False), (np.arange(-10.0, 361, 10) % 360, True):
        positions = np.meshgrid(np.arange(-90.0, 91, 10), columns, indexing="ij")
        grid = frame_of(ocean(*positions)).grid
        assert isinstance(grid, Mesh) == is_mesh
        assert np.isfinite(grid.locate(np.array([1.0, 0]), np.array([355.0, 0]))).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", [HALOS, "MOM6", "POP"])
def test_an_increment_is_round_across_the_seam_and_the_fold(kind):
    latitude, longitude = GRIDS[kind]
    nodes = s.vectors(latitude, longitude)
    observed = (nodes @ s.vectors(*np.transpose([SEAM, FOLD])).T).argmax(axis=0)
    table = s.reports(latitude.flat[observed], longitude.flat[observed], 292.0, "sst", error=1.0)
    config = s.EXACT | {"method": "3dvar", "static": {"variables": {"sst": {"sigma": 1, "length": "900 km"}}}}
    increment = hv.analyse(config, background=ocean(latitude, longitude), observations=table).increment["sst"]
    assert increment.dims == ("y", "x")
    expected = s.correlation(nodes, nodes[observed], 900).sum(axis=1)
    np.testing.assert_allclose(increment.values.ravel(), expected, atol=3e-3)
    if kind == HALOS:
        np.testing.assert_allclose(increment[:, :2], increment[:, -2:], atol=1e-9)
        np.testing.assert_allclose(increment[-1], increment[-3, [2, 1, 0, *range(COLUMNS - 1, 0, -1)]], atol=1e-9)


@pytest.mark.long
def test_a_vector_along_the_grid_is_one_vector_across_the_fold():
    rows, columns = NORTHWARD - 1.0, np.arange(-1, COLUMNS + 1)
    # As complex numbers on the polar map: the direction of the grid's x axis, and that of east at a place.
    x_axis = np.exp(1j * np.angle(1j * np.sinh(STEP * (rows[:, None] + 1j * columns))))
    flow = 3 + 4j
    along_grid = flow / x_axis
    dataset = ocean(
        *GRIDS[HALOS],
        u=(along_grid.real, {"units": "m/s", "standard_name": "x_wind"}),
        v=(along_grid.imag, {"units": "m/s", "standard_name": "y_wind"}),
    )
    east = 1j * np.exp(1j * np.radians(FOLD[1] - 30))
    change = 1 - 2j
    reported = (flow + change) / east
    table = pd.concat(
        [
            s.reports([FOLD[0]], [FOLD[1]], value, name, 1.0)
            for name, value in (("u", reported.real), ("v", reported.imag))
        ]
    )
    static = {"variables": {name: {"sigma": 1, "length": "600 km"} for name in "uv"}}
    result = hv.analyse(s.EXACT | {"method": "3dvar", "static": static}, background=dataset, observations=table)
    np.testing.assert_allclose(result.feedback["fg_depar"], [(change / east).real, (change / east).imag], atol=0.05)
    on_the_map = (result.increment["u"] + 1j * result.increment["v"]).values * x_axis
    correlation = s.correlation(s.vectors(*GRIDS[HALOS]), s.vectors(*FOLD), 600)[:, 0]
    np.testing.assert_allclose(on_the_map.ravel(), correlation * change / 2, atol=0.08)
