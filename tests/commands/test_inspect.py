"""`inspect` on fields and observations together."""

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from tests.marks import long
from tests.observations.test_weather import standard
from tests.scattered import ensemble_at, patch
from tests.small import rows


def test_it_counts_the_reports_and_takes_sigma_from_the_innovations(tmp_path, command):
    rng = np.random.default_rng(0)
    standard(q=0.005).mean("member", keep_attrs=True).to_netcdf(tmp_path / "state.nc")
    spots = {"latitude": np.r_[rng.uniform(58, 61, 399), 0], "longitude": rng.uniform(20, 24, 400)}
    table = rows("temperature", rng.normal(278.7, np.hypot(3, 1), 400), pressure=85000, **spots)
    table.to_csv(tmp_path / "t.csv", index=False)
    table.assign(variable="dew_point", value=rng.normal(274.68, 1, 400), error=0.3).to_csv(
        tmp_path / "td.csv", index=False
    )
    assert "1 outside_domain" in command("inspect", "state.nc", "t.csv", "td.csv").stdout
    text = command("inspect", "state.nc", "t.csv", "td.csv", "--config").stdout
    static = yaml.safe_load(text)["static"]["variables"]
    assert static["t"]["sigma"] == pytest.approx(3, rel=0.15)
    assert static["q"]["sigma"] == pytest.approx(0.95 * 0.0717 * 0.005, rel=0.15)
    assert hybridvar.analyse(yaml.safe_load(text)).summary["observations"]["used"] > 790


def test_a_lone_wrf_file_gets_a_usual_sigma_and_keeps_its_humidity(data):
    config = yaml.safe_load(hybridvar.inspect(data / "grids" / "wrf_mercator_sample.nc").configuration)
    assert config["static"]["variables"]["T2"]["sigma"] >= 1 and "QVAPOR" in config["static"]["variables"]


@pytest.mark.parametrize(
    "name",
    [
        "february_2019/vobs2019021800",
        *long("observations/obs_3day.bufr", "observations/temp.bufr"),
    ],
)
def test_every_real_report_has_an_operator_and_an_error(data, name):
    era = xr.load_dataset(data / "february_2019" / "era5_tl31_19590102T00.nc").drop_vars("time")
    era = era.sel(level=[1000, 850, 500, 250, 100, 10]).assign_coords(
        level=lambda dataset: dataset.level.assign_attrs(units="hPa")
    )
    names = {"u": "u_component_of_wind", "v": "v_component_of_wind", "t": "temperature", "q": "specific_humidity"}
    units = {"u": "m/s", "v": "m/s", "t": "K", "q": "kg/kg"}
    state = xr.Dataset(
        {alias: era[names[alias]].drop_attrs(deep=False).assign_attrs(units=units[alias]) for alias in names}
    )
    state["ps"] = xr.full_like(era["sea_ice_cover"], 101300).drop_attrs(deep=False).assign_attrs(units="Pa")
    sigmas = {"u": 10, "v": 10, "t": 5, "q": 1e-3, "ps": 1500}
    config = {
        "method": "3dvar",
        "observations": {"lowest_level": True},
        "solver": {"max_iterations": 3, "outer_loops": 1},
    }
    config["static"] = {"variables": {alias: {"sigma": sigma, "length": "2000 km"} for alias, sigma in sigmas.items()}}
    reports = hybridvar.analyse(config, background=state, observations=data / name).feedback.to_dataframe()
    reports = reports[reports["variable"] != "wind_from_direction"]  # without a speed
    assert not reports["status"].isin(["unknown_variable", "invalid_error", "operator_failed"]).any()
    assert (reports["fg_depar"].notna().groupby(reports["quantity"]).mean() > 0.85).all()
    humid = reports[(reports["status"] == "used") & reports["quantity"].str.contains("humidity|dew")]
    assert len(humid) > 1000 and not humid.duplicated(["station", "latitude", "longitude", "time", "pressure"]).any()


def test_the_configuration_reads_the_files_that_were_described_where_a_pattern_matches_the_mesh_too(tmp_path):
    field = ensemble_at(*patch(49)).isel(member=0)
    field.drop_vars(["lat", "lon"]).to_netcdf(tmp_path / "bare.nc")
    field.drop_vars("t2m").rename(cell="n").to_netcdf(tmp_path / "mesh.nc")
    settings = yaml.safe_load(hybridvar.inspect(tmp_path / "*.nc").configuration)["input"]
    assert settings == {"background": str(tmp_path / "bare.nc"), "mesh": str(tmp_path / "mesh.nc")}


@pytest.mark.parametrize(("quantity", "window"), [("air_temperature", "3 h"), ("sea_surface_temperature", "120 h")])
def test_the_window_suits_the_air_or_the_sea(tmp_path, quantity, window):
    now = np.datetime64("2020-01-10T00", "ns")
    field = ("latitude", "longitude"), 285 + np.eye(5), {"units": "K", "standard_name": quantity}
    axes = {"latitude": 50.0 + np.arange(5), "longitude": 1.0 * np.arange(5), "time": now}
    xr.Dataset({"analysed": field}, axes).to_netcdf(tmp_path / "state.nc")
    times = now + np.array([0, 48, 200]) * np.timedelta64(1, "h")
    rows(quantity, [286.0] * 3, latitude=[51, 52, 53], longitude=2, time=times).to_csv(tmp_path / "t.csv", index=False)

    inspection = hybridvar.inspect([tmp_path / "state.nc", tmp_path / "t.csv"])

    assert yaml.safe_load(inspection.configuration)["observations"]["window"] == window
    assert inspection.table["usable"].tolist() == [1 if window == "3 h" else 2]


@pytest.mark.parametrize(("moves", "window", "departure"), [(False, "30 min", 1), (True, None, 14**0.5 / 3**0.5)])
def test_the_window_keeps_one_report_of_a_stations_series(tmp_path, moves, window, departure):
    now = np.datetime64("2020-01-10T00", "ns")
    axes = {"latitude": 50.0 + np.arange(5), "longitude": 1.0 * np.arange(5), "time": now}
    xr.Dataset({"t2m": (("latitude", "longitude"), 285 + np.eye(5), {"units": "K"})}, axes).to_netcdf(tmp_path / "b.nc")
    hours = np.arange(3)
    place = {"latitude": 54, "longitude": hours * moves}
    table = rows("t2m", 286.0 + hours, station="A", time=now + hours * np.timedelta64(1, "h"), **place)
    table.to_csv(tmp_path / "t.csv", index=False)

    inspection = hybridvar.inspect([tmp_path / "b.nc", tmp_path / "t.csv"])

    assert yaml.safe_load(inspection.configuration)["observations"].get("window") == window
    assert inspection.table["departure_RMS"].item() == pytest.approx(departure)

    config = yaml.safe_load(inspection.configuration)
    config["observations"].pop("window", None)
    advice = [text for text in hybridvar.analyse(config).summary["warnings"] if "several times" in text]
    assert [text.endswith(f"{window}.") for text in advice] == [True] * (not moves)
