"""Levels that a field places, and MPAS's own variables, against the gas law and Poisson's equation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.io.fields.contents import Request, contents_of
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.state import read_fields
from hybridvar.quantities import Stated, identify
from tests.small import EAST, NORTH, analyse, field, fields, rows, said, statuses

KAPPA, GAS_CONSTANT = 2 / 7, 287.05
LATITUDE, LONGITUDE = (positions.ravel() for positions in np.meshgrid(NORTH, EAST, indexing="ij"))
GROUND = 100 * (LONGITUDE - 20)  # 200 m under the reports
HALF_LEVELS = GROUND[:, None] + [0.0, 1000, 3000, 6000]
HEIGHTS = (HALF_LEVELS[:, 1:] + HALF_LEVELS[:, :-1]) / 2
PRESSURE = 1e5 * np.exp(-HEIGHTS / 8000)
THETA = 290 + HEIGHTS / 200
VAPOUR = np.full(HEIGHTS.shape, 0.01)
CELLS = "nCells", "nVertLevels"
EXNER = (PRESSURE / 1e5) ** KAPPA
DRY_DENSITY = PRESSURE / (GAS_CONSTANT * THETA * EXNER * (1 + VAPOUR / 0.622))
PRESSURE_FROM = {
    "pressure": {"pressure": (CELLS, PRESSURE / 100, {"units": "hPa"})},
    "parts": {
        "pressure_base": (CELLS, PRESSURE - 700, {"units": "Pa"}),
        "pressure_p": (CELLS, 700 + 0 * PRESSURE, {"units": "Pa", "long_name": "Perturbation pressure"}),
    },
    "exner": {"exner": (CELLS, EXNER, {"units": "unitless"})},
    "density": {"rho": (CELLS, DRY_DENSITY, {"units": "kg m^{-3}"}), "qv": (CELLS, VAPOUR, {"units": "kg kg^{-1}"})},
}


def mpas_mesh():
    """Each cell has an edge to its east, where the last of a row has no neighbour."""
    cell = np.arange(len(LATITUDE))
    neighbour = np.where(EAST[-1] > LONGITUDE, cell + 1, -1)
    return xr.Dataset(
        {
            "latCell": ("nCells", np.radians(LATITUDE)),
            "lonCell": ("nCells", np.radians(LONGITUDE)),
            "latEdge": ("nEdges", np.radians(np.tile(LATITUDE, 2))),
            "lonEdge": ("nEdges", np.radians(np.tile(LONGITUDE, 2) + 0.5)),
            "cellsOnEdge": (("nEdges", "TWO"), np.tile(np.column_stack([cell, neighbour]) + 1, (2, 1))),
            "angleEdge": ("nEdges", np.repeat([0, 2.0], len(cell))),
            "zgrid": (("nCells", "nVertLevelsP1"), HALF_LEVELS, {"units": "m MSL"}),
            "ter": ("nCells", GROUND, {"units": "m", "long_name": "terrain height"}),
        }
    )


def mpas_fields(**more):
    winds = {"uReconstructZonal": 10.0, "uReconstructMeridional": 0.0}
    variables = {name: (CELLS, np.full(THETA.shape, speed), {"units": "m s^{-1}"}) for name, speed in winds.items()}
    across = ("nEdges", "nVertLevels"), np.ones((2 * len(THETA), 3), np.float32), {"units": "m s^{-1}"}
    return xr.Dataset({"u": across, "v": across, "theta": (CELLS, THETA, {"units": "K"}), **variables, **more})


@pytest.fixture
def mesh(tmp_path):
    mpas_mesh().to_netcdf(tmp_path / "init.nc")
    return tmp_path / "init.nc"


@pytest.mark.parametrize("source", PRESSURE_FROM)
def test_the_pressure_of_mpas_levels_is_found_in_each_of_its_forms(source, mesh):
    dataset = open_fields(mpas_fields(**PRESSURE_FROM[source]), None, mesh=mesh)
    layout, _, _ = read_fields(None, dataset, Request(variables=["theta"]))
    np.testing.assert_allclose(layout.frame.to_file(layout.space.air_pressures["theta"]), PRESSURE.T, rtol=1e-9)
    np.testing.assert_array_equal(layout.background["ter"], GROUND)


@pytest.mark.long
def test_a_thermometer_meets_a_potential_temperature_by_poissons_equation(mesh):
    between_levels = 1e5 * np.exp(-1000 / 8000)
    temperature = (290 + 1000 / 200) * (between_levels / 1e5) ** KAPPA
    table = rows("air_temperature", [temperature + 1] * 2, height=[1000, None], pressure=[None, between_levels])
    static = {"variables": {"theta": {"sigma": 1, "length": "100 km"}}, "vertical_length": "1000 m"}
    config = {"method": "3dvar", "input": {"mesh": str(mesh)}, "static": static}
    result = hv.analyse(config, background=mpas_fields(**PRESSURE_FROM["parts"]), observations=table)
    np.testing.assert_allclose(result.feedback["fg_depar"], 1, atol=1e-6)
    assert (result.feedback["an_depar"] < 0.7).all()


def test_on_pressure_levels_too_and_never_without_a_pressure(mesh):
    ensemble = fields({"p": ("p", [850.0, 500], {"units": "hPa"})}, theta=field([295, 315], "K", "p"))
    result = analyse(ensemble, rows("temperature", 315 * 0.5**KAPPA + 1, pressure=5e4))
    assert result.feedback["fg_depar"][0] == pytest.approx(1)
    assert result.increment["theta"][1].mean() == pytest.approx(0.5**KAPPA / (0.5 ** (2 * KAPPA) + 1))
    with pytest.warns(hv.HybridvarWarning, match="gives no temperature without the pressure on its levels"):
        read_fields(None, open_fields(mpas_fields(), None, mesh=mesh), Request(["theta"], observed=["temperature"]))


def test_the_wind_across_the_edges_is_no_eastward_wind_and_follows_the_cells(mesh):
    dataset = open_fields(mpas_fields(), None, mesh=mesh)
    layout, state, _ = read_fields(None, dataset, Request(observed=["u", "v"], reported=True))
    assert layout.space.names == ["uReconstructZonal", "uReconstructMeridional"]
    increment = np.repeat([2.0, -1.0], 3)[:, None, None] + 0 * state
    angle = mpas_mesh()["angleEdge"].values[:, None]
    expected = np.tile(2 * np.cos(angle) - np.sin(angle), 3)
    np.testing.assert_allclose(layout.increment(increment)["u"], expected, atol=0.02)  # north turns between cells
    np.testing.assert_allclose(layout.state(state + increment)["u"], 1 + layout.increment(increment)["u"], atol=1e-6)
    members = layout.members(np.stack([state, state + increment]))["u"]
    np.testing.assert_allclose(members, [1 + 0 * expected, 1 + expected], atol=0.02)
    assert members.dtype == np.float32


def test_inspect_chooses_the_cells_of_mpas_and_its_potential_temperature(mesh, tmp_path):
    mpas_fields(**PRESSURE_FROM["pressure"]).to_netcdf(tmp_path / "history.nc")
    config = yaml.safe_load(hv.inspect([tmp_path / "history.nc", mesh]).configuration)
    assert config["input"]["mesh"] == str(mesh)
    assert "theta" in config["static"]["variables"] and "u" not in config["static"]["variables"]


EDGES = np.multiply.outer([1000.0, 3e4, 7e4, 1e5], np.ones((len(NORTH), 1)) * (1 - (EAST - 20) / 50))
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
FULL, HALF = ("lev", "lat", "lon"), ("edge", "lat", "lon")
THICKNESS = FULL, np.diff(EDGES, axis=0), {"units": "Pa"}


@pytest.mark.parametrize(
    "placing",
    [
        {"pfull": (FULL, MIDDLES, {"units": "Pa"})},
        {"PL": (FULL, MIDDLES, {"units": "Pa", "standard_name": "mid_level_pressure"})},
        {"PLE": (HALF, EDGES / 100, {"units": "hPa"})},
        {"DELP": THICKNESS, "PS": (FULL[1:], EDGES[-1], {"units": "Pa"})},
    ],
    ids=lambda placing: next(iter(placing)),
)
def test_a_field_of_pressures_places_numbered_levels(placing):
    dataset = fields({"lev": [1, 2, 3]}, ta=(FULL, MIDDLES * 0 + 250, {"units": "K"}), **placing)
    np.testing.assert_allclose(contents_of(None, dataset, Request(["ta"])).levels("ta").point_labels, MIDDLES)


def test_reports_and_operators_take_each_points_own_pressures():
    """The air is isothermal, so a height is R T / g times ln(ps / p)."""
    ensemble = fields(
        {"lev": [1, 2, 3]},
        ta=field(np.full(3, 250), "K", "lev"),
        hus=field(np.log(MIDDLES) * 1e-9, "kg kg-1", "lev", spread=1e-10),
        pres=(FULL, MIDDLES, {"units": "Pa"}),
        ps=field(MIDDLES[-1], "Pa"),
        orog=(FULL[1:], 0 * MIDDLES[0], {"units": "m"}),
    )
    height = GAS_CONSTANT * 250 / 9.80665 * np.log(MIDDLES[-1, 0, 2] / 5e4)
    table = pd.concat(
        [rows("hus", np.log(6e4) * 1e-9, pressure=6e4), rows("geopotential_height", height, pressure=5e4)]
    )
    result = analyse(ensemble, pd.concat([table, rows("ta", 251, height=3000.0, type="aircraft")]))
    assert statuses(result) == ["used"] * 3, said(result)
    np.testing.assert_allclose(result.feedback["fg_depar"] * [1e12, 1, 1], [0, 0, 1], atol=0.01)
    assert result.feedback["pressure"][2] == pytest.approx(
        MIDDLES[-1, 0, 2] * np.exp(-3000 * 9.80665 / GAS_CONSTANT / 250), rel=1e-5
    )


def test_wrfs_potential_temperature_at_2_m_is_the_airs_and_moms_is_the_seas():
    assert identify(Stated(name="TH2", description="POT TEMP at 2 M", units="K")).name == "air_potential_temperature"
    assert identify(Stated(name="pot_temp", units="degC")).name == "sea_water_potential_temperature"
