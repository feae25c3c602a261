"""Which variable an observation is of, and what is done to its value on the way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from tests.io.observations.tables import read_tables

AXES = {"level": ("level", [900.0, 500], {"units": "hPa"}), "lat": [50.0, 51, 52], "lon": [0.0, 1, 2]}


def field(value, units, levels=False, **attrs):
    return list(AXES)[not levels :], np.full((2, 3, 3)[not levels :], float(value)), {"units": units, **attrs}


def feedback(fields, rows, *settings, analysed=None):
    static = {name: {"sigma": 1, "length": "100 km"} for name in analysed or fields}
    config = {"method": "3dvar", "static": {"variables": static}, "observations": {"quality_control": False}}
    table = pd.DataFrame(rows).assign(latitude=51, longitude=1, error=1.0)
    return hybridvar.analyse(
        config, background=xr.Dataset(fields, AXES), observations=table, settings=settings
    ).feedback


def test_a_standard_name_finds_the_variable_at_the_reports_height():
    fields = {
        "air_temperature": field(250, "K", True),
        "skin": field(300, "K", standard_name="air_temperature", GRIB_typeOfLevel="surface"),
        "screen": field(280, "K", standard_name="air_temperature"),
        "gh": field(5000, "gpm", True),
    }
    rows = {
        "variable": ["air_temperature", "air_temperature", "Temperature", "geopotential"],
        "value": [251, 282, 283, 9.80665 * 5004],
    }
    reports = feedback(fields, rows | {"pressure": [7e4, np.nan, np.nan, 5e4], "units": ["K", "K", "K", "m2 s-2"]})
    assert reports["fg_depar"].values == pytest.approx([1, 2, 3, 4])


def test_two_candidates_are_not_guessed_between_and_the_user_can_say():
    fields = {
        name: field(value, "K", standard_name="air_temperature") for name, value in (("town", 285), ("field", 280))
    }
    rows = {"variable": ["air_temperature", "lämpötila"], "value": 286}
    with pytest.raises(InputError, match=r"could be of town or field.*observations\.names"):
        feedback(fields, rows)
    named = feedback(fields, rows, "observations.names={air_temperature: field, Lämpötila: town}")
    assert named["fg_depar"].values == pytest.approx([6, 1])
    with pytest.raises(InputError, match="Did you mean 'field'"):
        feedback(fields, rows, "observations.names={air_temperature: feild}")


@pytest.mark.parametrize(
    "ground", [{"orog": field(200, "m")}, {"phis": field(1961.33, "m2 s-2", standard_name="surface_geopotential")}]
)
def test_surface_reports_are_moved_to_the_height_of_the_models_ground(ground):
    fields = {"t2m": field(280, "K"), "sp": field(1e5, "Pa"), "t": field(280, "K", True)}
    rows = {"variable": ["t2m", "t2m", "sp", "t"], "value": [280, 280, 89875, 280], "pressure": [np.nan] * 3 + [9e4]}
    rows["Elevation (km)"] = [1.0, np.nan, 1.0, 1.0]
    reports = feedback(fields | ground, rows, analysed=fields)
    # The 800 m under the station have a mean temperature of 277.4 K, by the model's 280 K at its ground.
    moved = 89875 * np.exp(9.80665 * 800 / (287.05 * 277.4))
    assert reports["fg_depar"].values == pytest.approx([5.2, 0, moved - 1e5, 0], rel=1e-3, abs=1e-6)
    assert reports["height_correction"][0] == pytest.approx(5.2)
    assert "height_correction" not in feedback(fields | ground, rows, "input.orography=none", analysed=fields)


def test_speed_and_direction_are_paired_by_report_whatever_the_order():
    fields = {"u10": field(0, "m/s"), "v10": field(0, "m/s")}
    rows = {
        "station": ["a", "b", "b", "a", "c", "d", "d"],
        "variable": ["FF", "DD", "FF", "DD", "wind_speed", "FF", "DD"],
        "value": [36, 360, 18, 270, 4, 9, 990],
        "units": ["km/h", "deg", "km/h", "deg", "m/s", "km/h", "deg"],
    }
    reports = feedback(fields, rows)
    assert reports["fg_depar"].values[:5] == pytest.approx([10, -5, 0, 0, 4], abs=1e-9)
    assert reports["error_used"].values[:4] == pytest.approx(1 / 3.6)
    assert reports["status"].values[5:].tolist() == ["missing_value"] * 2


def test_other_heights_rival_columns_and_unknown_elevations_are_not_taken_in():
    fields = {"u10": field(0, "m/s"), "v10": field(0, "m/s"), "t2m": field(280, "K")}
    rows = {"wind_speed_100m": [20], "wind_speed_10m": 5, "wind_direction_10m": 270, "temperature_80m": 270, "t2m": 281}
    reports = feedback(fields | {"orog": field(0, "m")}, rows | {"elevation (m asl)": 9999}, analysed=fields)
    assert reports["fg_depar"].values == pytest.approx([5, 0, 1], abs=1e-9)
    with pytest.raises(InputError, match="as dd and as direction"):
        feedback(fields, {"dd": [27], "speed": 10, "direction": 270})


@pytest.mark.parametrize(
    "given", [("pressure", "height", "stationElevation"), ("height", "stationElevation"), ("height",)]
)
def test_an_aircraft_in_ioda_is_no_surface_report(given, tmp_path):
    place = {"latitude": 51, "longitude": 1, "pressure": 26400, "height": 1e4, "stationElevation": 1e4}
    groups = {
        "MetaData": {key: place[key] for key in ("latitude", "longitude", *given)},
        "ObsValue": {"airTemperature": 223},
    }
    tree = {
        group: xr.Dataset({key: ("Location", [value]) for key, value in contents.items()})
        for group, contents in groups.items()
    }
    xr.DataTree.from_dict(tree).to_netcdf(tmp_path / "aircraft.nc")
    assert read_tables([tmp_path / "aircraft.nc"])["pressure"].tolist() == [26400 if "pressure" in given else 0]


def test_a_netcdf_table_keeps_its_coordinates(tmp_path):
    coords = {"pressure": ("pressure", [850.0, 500], {"units": "hPa"}), "lat": 51.0, "lon": 1.0}
    xr.Dataset({"t": ("pressure", [5.0, -20], {"units": "degC"})}, coords).to_netcdf(path := tmp_path / "sonde.nc")
    assert read_tables([path])[["pressure", "units"]].to_numpy().tolist() == [[85000, "degC"], [50000, "degC"]]
    assert hybridvar.inspect(path).table["levels"][0] == "500 to 850 hPa"
