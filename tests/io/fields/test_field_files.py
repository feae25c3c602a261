"""Every real file of fields against its format's own library."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from tests.cases import Case, misfit

eccodes = pytest.importorskip("eccodes")


def messages(path, **wanted):
    """The values and positions of each matching GRIB message, by member number."""
    decoded, numbers = [], []
    with open(path, "rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            if all(eccodes.codes_get(message, key, type(value)) == value for key, value in wanted.items()):
                eccodes.codes_set(message, "missingValue", 1e30)
                numbers.append(eccodes.codes_is_defined(message, "number") and eccodes.codes_get(message, "number"))
                decoded.append([eccodes.codes_get_array(message, key) for key in ("values", "latitudes", "longitudes")])
            eccodes.codes_release(message)
    return np.where(np.array(decoded) == 1e30, np.nan, decoded)[np.argsort(numbers, kind="stable")]


def from_grib(data, pattern, keys):
    decoded = np.concatenate([messages(path, **keys) for path in sorted(data.glob(pattern))])
    return decoded[:, 0].mean(axis=0), decoded[0, 1], decoded[0, 2]


def from_netcdf(data, name, variable, index):
    with netCDF4.Dataset(data / name) as file:
        stored = file[variable]
        values = np.ma.filled(stored[index].astype(float), np.nan)
        values = values.reshape(-1, *values.shape[-2:]).mean(axis=0)
        if names := next(
            (
                pair
                for pair in (("latitude", "longitude"), ("lat", "lon"), ("XLAT", "XLONG"))
                if pair[0] in file.variables
            ),
            None,
        ):
            latitude, longitude = (
                np.array(file[key][index[0]] if key[0] == "X" else file[key][:], float) for key in names
            )
            return values, *(
                np.meshgrid(latitude, longitude, indexing="ij") if latitude.ndim == 1 else (latitude, longitude)
            )
        crs = pyproj.CRS.from_cf(file[stored.grid_mapping].__dict__)
        mesh = np.meshgrid(*(np.array(file[dim][:], float) for dim in stored.dimensions[:-3:-1]))
        return values, *pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(*mesh)[::-1]


AT_500 = {"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": 500}
ALL = slice(None)
# The file, its time, our name for a variable, its pressure in hPa, a length in km, and where the library finds it.
FILES = [
    ("ensembles/era5-levels-members.grib", "2017-01-02", "t", 500, 900, AT_500 | {"dataDate": 20170102, "dataTime": 0}),
    ("ensembles/ens_storm.grib", "2013-10-28T06", "z", 850, 300, {"shortName": "z"}),
    ("ensembles/wrf-members/*.grib", None, "tp", None, 80, {"shortName": "tp"}),
    ("ensembles/testdata_vertical_ensemble_in.nc", "2017-05-22T06", "air_temperature_2m", None, 4, (0,)),
    ("ensembles/aoa_in_ens.nc", "2021-11-07T18", "geopotential_height", 150, 60, (ALL, 1, 1)),
    ("grids/arome_arctic.grib", None, "t", 500, 20, AT_500),
    ("grids/forecast_ml.grib", None, "lnsp", None, 500, {"shortName": "lnsp"}),
    ("grids/data_fc.grib", "2011-12-15T12", "t", 500, 700, AT_500 | {"step": 12}),
    ("grids/wrf_2005080700_f12.grib", None, "t2m", None, 200, {"shortName": "2t"}),
    ("grids/wrf_mercator_sample.nc", "2005-08-28T15", "T2", None, 40, (1,)),
    ("grids/GFS_test.nc", None, "Temperature_isobaric", 20, 400, (0, 1)),
    ("grids/rotated_ll.grib1", None, "t2m", None, 100, {}),
    ("grids/rotated_pole.nc", None, "air_pressure_at_sea_level", None, 700, (ALL,)),
    ("grids/ostia_monthly.nc", "2006-04-16", "surface_temperature", None, 250, (0,)),
]


def listing(data):
    return {path: path.stat().st_mtime_ns for path in data.rglob("*")}


@pytest.mark.parametrize(
    ("name", "time", "variable", "level", "length", "where"), FILES, ids=[entry[0] for entry in FILES]
)
@pytest.mark.long
def test_values_places_and_the_width_of_one_observation(data, name, time, variable, level, length, where):
    before = listing(data)
    expected = from_grib(data, name, where) if isinstance(where, dict) else from_netcdf(data, name, variable, where)
    values, latitude, longitude = map(np.ravel, expected)
    start = yaml.safe_load(hybridvar.inspect(data / name).configuration)
    config = {
        "method": "3dvar",
        "input": start["input"] | {"time": time, "variables": variable},
        "observations": {"quality_control": False},
        "static": {"variables": {variable: {"sigma": 1, "length": f"{length} km"}}},
        "perturbations": {"method": "none"},
    }

    # One observation that counts, on the grid point nearest the middle, among many that only sample the fields.
    phi, lam = np.radians(latitude), np.radians(longitude)
    points = 6371 * np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)
    centre = np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1) + 1e9 * np.isnan(values))
    distance = np.linalg.norm(points - points[centre], axis=1)
    rows = np.unique([centre, *np.argsort(distance)[:2000:7], *range(0, len(values), len(values) // 100 + 1)])
    table = pd.DataFrame({"variable": variable, "value": values[rows] + 1, "error": 1.0, "sample": rows != centre})
    table = table.assign(latitude=latitude[rows], longitude=longitude[rows], pressure=100 * level if level else np.nan)
    config["observations"]["withhold"] = {"sample": True}
    feedback = hybridvar.analyse(config, observations=table).feedback.to_dataframe()

    scored = feedback["status"].isin(["used", "withheld"]).to_numpy()
    assert not scored[np.isnan(values[rows])].any()
    assert scored[~np.isnan(values[rows])].mean() > 0.9
    assert np.abs(feedback["fg_depar"][scored] - 1).max() < 1e-3 * np.nanstd(values) + 1e-6 * np.nanmax(np.abs(values))
    increment = (feedback["fg_depar"] - feedback["an_depar"])[scored]
    assert np.abs(increment - np.exp(-((distance[rows][scored] / length) ** 2) / 2) / 2).max() < (
        0.03 if "wrf" in name else 0.005
    )
    assert listing(data) == before


@pytest.mark.parametrize(
    "name", ["ensembles/testdata_vertical_ensemble_in.nc", "grids/forecast_ml.grib", "grids/wrf_mercator_sample.nc"]
)
@pytest.mark.long
def test_inspect_prints_a_configuration_that_runs(data, command, tmp_path, name):
    shown = command("inspect", data / name).stdout
    assert "hybrid or sigma" in shown
    assert not any(line.split() in (["winds", "none"], ["orography", "none"]) for line in shown.splitlines())
    (tmp_path / "start.yaml").write_text(command("inspect", data / name, "--config").stdout, "utf-8")
    command("analyse", "start.yaml", "--no-report")
    assert (tmp_path / "runs/start/analysis.nc").exists()


def test_inspect_describes_observations(data, command):
    table = hybridvar.inspect(data / "observations/obs_seq.final.1000").table
    assert (table["count"].sum(), table["flagged"].sum()) == (1000, 271)
    shown = command("inspect", data / "observations/aircraft_mrar_compressed.bufr").stdout
    assert "wind_speed" in shown and "errors:" not in shown  # the defaults serve


def test_wrf_is_analysed_as_wind_and_temperature_and_written_back_in_its_own_terms(data, tmp_path):
    raw = xr.load_dataset(data / "grids/wrf_mercator_sample.nc").isel(Time=[0])

    def observed(fields):
        on_level, point = fields.squeeze().isel(bottom_top=5), {"south_north": 10, "west_east": 12}
        pressure = float((on_level["P"] + on_level["PB"])[point])
        t = (float(on_level["T"][point]) + 300) * (pressure / 1e5) ** (2 / 7)
        return t, float(on_level["U"][10, 12:14].mean()), float(on_level["V"][10:12, 12].mean()), pressure

    *values, pressure = observed(raw)
    place = {
        "latitude": float(raw["XLAT"][0, 10, 12]),
        "longitude": float(raw["XLONG"][0, 10, 12]),
        "pressure": pressure,
    }
    table = pd.DataFrame(
        {"variable": ["air_temperature", "eastward_wind", "v"], "value": np.add(values, 1), "error": 1.0, **place}
    )
    config = {"method": "3dvar", "static": {"variables": {name: {"sigma": 1, "length": "80 km"} for name in "TUV"}}}
    result = hybridvar.analyse(config, background=raw, observations=table, output=tmp_path / "one", report=False)
    assert result.feedback["fg_depar"].values == pytest.approx(1, abs=0.02)
    written = xr.load_dataset(tmp_path / "one/analysis.nc")
    assert np.subtract(observed(written)[:3], values) == pytest.approx(0.5, abs=0.02)
    assert set(written.variables) == set(raw.variables)
    for name in "T", "U", "V", "W":
        assert (written[name].dims, written[name].dtype, written[name].attrs) == (
            raw[name].dims,
            raw[name].dtype,
            raw[name].attrs,
        )
        np.testing.assert_allclose(written[name] - raw[name], result.increment[name], atol=2e-5)
    np.testing.assert_allclose(written["U"][..., -8:, -8:], raw["U"][..., -8:, -8:], atol=1e-4)  # not smoothed

    members = [raw.assign({name: raw[name] + shift for name in "TU"}) for shift in np.float32([-1, 0, 1])]
    result = hybridvar.analyse({"method": "etkf"}, ensemble=members, observations=table[1:2])
    assert (result.members["U"] - raw["U"]).mean(raw["U"].dims).values == pytest.approx(
        0.5 + np.sqrt(0.5) * np.arange(-1, 2), abs=0.02
    )
    assert float((result.increment["T"]).mean()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("name", "keys", "variable", "place"),
    [
        ("ensembles/ens_storm.grib", {"shortName": "z"}, "z", {"latitude": 54, "longitude": 0, "value": 13000}),
        ("ensembles/wrf-members/*.grib", {"shortName": "10u"}, "u10", {"latitude": 38, "longitude": -122, "value": 3}),
        (
            "grids/wrf_2005080700_f12.grib",
            AT_500,
            "t",
            {"latitude": 40, "longitude": -100, "value": 270, "pressure": 5e4},
        ),
    ],
)
@pytest.mark.long
def test_grib_is_written_back_with_new_values(data, tmp_path, name, keys, variable, place):
    config = yaml.safe_load(hybridvar.inspect(data / name).configuration) | {"grib_output": True}
    config["static"]["variables"] = {variable: config["static"]["variables"][variable]}
    config |= {"observations": {"quality_control": False}, "perturbations": {"method": "etkf"}}
    table = pd.DataFrame([{"variable": variable, "error": 1.0, **place}])
    result = hybridvar.analyse(config, observations=table, output=tmp_path, report=False)
    given = np.concatenate([messages(path, **keys) for path in sorted(data.glob(name))])
    for file, fields in ("analysis", result.analysis), ("members", result.members):
        if fields is not None:
            on_level = fields[variable].sel(isobaricInhPa=500) if "pressure" in place else fields[variable]
            written = messages(tmp_path / f"{file}.grib", **keys)
            np.testing.assert_allclose(
                written[:, 0].ravel(),
                on_level.values.ravel(),
                atol=2e-5 * float(on_level.max() - on_level.min()),
                rtol=1e-6,
            )
            np.testing.assert_array_equal(written[0, 1:], given[0, 1:])
    assert np.nanmax(np.abs(messages(tmp_path / "analysis.grib", **keys)[0, 0] - given[:, 0].mean(axis=0))) > 0.1
    with pytest.raises(InputError, match="needs GRIB files"):
        Case().analyse(settings=["grib_output=true"])


def test_zarr_and_parquet_give_the_same_analysis(tmp_path):
    case = Case("lambert")
    case.ensemble.to_zarr(tmp_path / "members.zarr", consolidated=False)
    case.table.to_parquet(tmp_path / "reports")
    result = case.analyse(
        ensemble=tmp_path / "members.zarr", observations=tmp_path / "reports", output=tmp_path / "out", report=False
    )
    assert misfit(case.flat(result.increment), case.flat(case.analyse().increment)) < 1e-12
    with pytest.raises(InputError, match="not a Zarr store"):
        case.analyse(ensemble=tmp_path / "out")
    with pytest.raises(InputError, match="holds observations"):
        case.analyse(ensemble=tmp_path / "reports")


def test_the_variables_of_a_zarr_store_have_one_order_so_that_random_draws_repeat(tmp_path):
    case = Case("lambert")
    case.ensemble.to_zarr(tmp_path / "members.zarr", consolidated=False)
    given = {"ensemble": tmp_path / "members.zarr", "settings": ["perturbations.additive=0.5"]}
    first, second = case.analyse(**given), case.analyse(**given)
    assert first.summary["variables"] == sorted(first.summary["variables"])
    xr.testing.assert_equal(first.members, second.members)
