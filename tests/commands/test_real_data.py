"""The packaged cases, prepared as a user would prepare them."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from tests.marks import long


def prepare(name, folder):
    for example in f"{name}.yaml", f"prepare_{name}.py":
        (folder / example).write_text(hybridvar.example(example), "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["prepare"])
        runpy.run_path(str(folder / f"prepare_{name}.py"), run_name="__main__")
    return folder / f"{name}.yaml"


@pytest.fixture(scope="module")
def uwme(data, tmp_path_factory):
    return prepare("uwme", tmp_path_factory.mktemp("uwme"))


# From dense algebra with chord distances: J, RMS analysis departure, largest increment, RMS at withheld stations.
@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        ("1/2", [284.55, 1.729, 8.42, 2.068]),
        *long(("1", [287.69, 1.767, 7.17, 2.108]), ("1/11", [337.48, 1.867, 10.53, 2.159])),
        *long(("0", [402.32, 2.119, 12.79, 2.348])),
    ],
)
def test_uwme_matches_the_dense_solution(uwme, weight, expected):
    settings = [f"hybrid.static_weight={weight}", "perturbations.method=none"]
    summary = hybridvar.analyse(uwme, settings=settings).summary
    used = summary["departures"]["used"]["t2m"]
    assert used["count"] == 635
    assert used["background"] == pytest.approx({"mean": 0.908, "rms": 3.087}, abs=1e-3)
    folds = [hybridvar.analyse(uwme, settings=[*settings, f"observations.withhold.fold={fold}"]) for fold in range(5)]
    withheld = np.concatenate([fold.feedback.an_depar[fold.feedback.status == "withheld"] for fold in folds])
    computed = [summary["cost"]["final"], used["analysis"]["rms"], summary["largest_increment"]["t2m"]]
    assert [*computed, np.sqrt(np.mean(withheld**2))] == pytest.approx(expected, rel=5e-3)


def test_uwme_departures_match_those_of_the_datas_authors(uwme, data):
    feedback = hybridvar.analyse(uwme, settings=["method=etkf"]).feedback
    source = pd.read_csv(data / "uwme" / "source_table.csv")
    expected = source["observation"] - source.iloc[:, :8].mean(axis=1)
    assert abs(feedback.fg_depar - expected.to_numpy()).max() < 1e-3


@pytest.mark.long
def test_era5_analysis_is_closer_to_the_withheld_member(data, command, tmp_path):
    command("analyse", prepare("era5", tmp_path), "--output", "out")
    inputs = tmp_path / "data" / "era5"
    assert {path.name for path in inputs.iterdir()} == {"members.grib", "truth.nc", "soundings.csv"}
    forecast = xr.load_dataset(inputs / "members.grib", engine="cfgrib", indexpath="").sel(time="2017-01-01T12")
    truth, analysis, increment, members = (
        xr.load_dataset(path)
        for path in (inputs / "truth.nc", *(f"out/{n}.nc" for n in ("analysis", "increment", "members")))
    )
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["converged"]
    xr.testing.assert_equal(members.coords.to_dataset(), forecast.coords.to_dataset())
    for name in "tz":
        assert (members[name].dims, members[name].units) == (forecast[name].dims, forecast[name].units)
        assert analysis[name].dims == truth[name].dims
        background = forecast[name].mean("number")
        np.testing.assert_allclose(analysis[name] - increment[name], background, rtol=1e-6)
        area = np.cos(np.radians(truth.latitude))
        before, after = (
            ((estimate - truth[name]) ** 2).weighted(area).mean() ** 0.5 for estimate in (background, analysis[name])
        )
        assert after < 0.92 * before


@pytest.mark.parametrize(
    ("key", "file", "variable", "place", "length"),
    [
        ("ensemble", "ensembles/wrf-members/*.grib", "u10", {"lat": 42, "lon": -120}, 80),
        ("ensemble", "ensembles/ens_storm.grib", "z", {"lat": 54, "lon": 0}, 300),
        ("background", "grids/arome_arctic.grib", "t", {"lat": 78.3, "lon": 16, "pressure": "500 hPa"}, 20),
        ("background", "grids/rotated_ll.grib1", "t2m", {"lat": 56, "lon": 10}, 100),
        ("background", "grids/rotated_pole.nc", "air_pressure_at_sea_level", {"lat": 55, "lon": -5}, 700),
    ],
)
def test_one_observation_on_a_real_grid_has_its_place_and_width(data, key, file, variable, place, length):
    config = {
        "method": "3dvar",
        "input": {key: data / file, "time": "2013-10-28T06:00" if "storm" in file else None},
        "static": {"variables": {variable: {"sigma": 1, "length": f"{length} km"}}},
    }
    increment = hybridvar.single_obs(config, variable=variable, **place).increment[variable].squeeze()
    increment = increment.sel(isobaricInhPa=500) if "pressure" in place else increment
    if "latitude" not in increment.coords:
        import pyproj

        crs = pyproj.CRS.from_cf(xr.open_dataset(data / file)["rotated_latitude_longitude"].attrs)
        lon, lat = pyproj.Transformer.from_crs(crs.source_crs, crs, always_xy=True).transform(
            place["lon"], place["lat"]
        )
        increment, place = (
            increment.rename(grid_latitude="latitude", grid_longitude="longitude"),
            {"lat": lat, "lon": lon},
        )
    phi, other = np.radians(increment.latitude), np.radians(place["lat"])
    cosine = np.sin(phi) * np.sin(other) + np.cos(phi) * np.cos(other) * np.cos(
        np.radians(increment.longitude - place["lon"])
    )
    # The polar stereographic grid's map factor strays by several per cent, and the length with it.
    allowed = 0.02 if "wrf" in file else 0.012
    assert abs(increment - 0.5 * np.exp(-(6371**2) * (1 - cosine) / length**2)).max() < allowed


@pytest.mark.long
def test_a_covariance_calibrated_on_other_times_beats_the_analytic_one(data, tmp_path):
    from benchmarks.era5 import errors

    table = errors(config := prepare("era5", tmp_path))
    assert (table.loc["3D-Var, calibrated"] < table.loc["3D-Var, the ensemble's σ, 300 km"]).all()
    hybridvar.calibrate(config, output=tmp_path / "b", report=False)
    settings, place = ["static=null", f"static.file={tmp_path / 'b'}"], {"lat": 45, "lon": 30, "pressure": "850 hPa"}
    moved = hybridvar.single_obs(config, variable="t", error=0.3, weights=[1], settings=settings, **place).increment
    column = moved.z.sel(latitude=45, longitude=30).squeeze()
    assert column.sel(isobaricInhPa=500) - column.sel(isobaricInhPa=850) > 1  # a warmer layer is thicker
