"""Real files on native grids go from the configuration that `inspect` writes to an analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv


def wrf_report(dataset):
    at = dataset.isel(Time=0, bottom_top=0, south_north=20, west_east=15)
    return {"variable": "T2", "value": at["T2"], "latitude": at["XLAT"], "longitude": at["XLONG"]}


def camse_report(dataset):
    at = dataset.isel(ncol=30000)
    return {"variable": "T850", "value": at["T850"], "latitude": at["lat"], "longitude": at["lon"]}


def fesom_report(dataset):
    at = dataset.isel(time=0, nod2=1500, nz1=3)
    return {"variable": "temp", "value": at["temp"], "latitude": at["lat"], "longitude": at["lon"], "depth": at["nz1"]}


def geos_report(dataset):
    at = dataset.isel(time=0, nf=2, Ydim=5, Xdim=0, lev=16)
    position = {"latitude": at["lats"], "longitude": at["lons"], "pressure": 100 * at["lev"]}
    return {"variable": "air_temperature", "value": at["T"], **position}


def icon_report(dataset):
    at = dataset.isel(time=0, ncells=5, height=32)
    position = {"latitude": np.degrees(at["clat"]), "longitude": np.degrees(at["clon"]), "pressure": at["pfull"]}
    return {"variable": "air_temperature", "value": at["ta"], **position}


def pop_report(dataset):
    at = dataset.isel(nlat=100, nlon=-1)  # beside the seam
    return {"variable": "t", "value": at["t"], "latitude": at["lat2d"], "longitude": at["lon2d"]}


CASES = {
    "camse": (["meshes/camse_unstructured_grid.nc"], "T850", camse_report),
    "fesom": (["meshes/temp.fesom.1948.nc", "meshes/fesom.mesh.diag.nc"], "temp", fesom_report),
    "geos": (["meshes/geos_c12.nc4"], "T", geos_report),
    "icon": (["meshes/icon_atm_3d.nc", "meshes/icon_grid.nc"], "ta", icon_report),
    "pop": (["ocean/pop.nc"], "t", pop_report),
    "wrf": (["grids/wrfinput_d01"], "T2", wrf_report),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
@pytest.mark.parametrize("case", CASES)
def test_a_report_at_a_grid_point_meets_that_points_value(case, data, tmp_path):
    files, name, report_of = CASES[case]
    paths = [data / file for file in files]
    datasets = [xr.load_dataset(path, drop_variables=["anchor"], decode_times=False) for path in paths]
    fields = datasets[0].merge(datasets[1][["lat", "lon"]]) if case == "fesom" else datasets[0]
    report = {key: np.asarray(value).item() for key, value in report_of(fields).items()}
    pd.DataFrame([report | {"value": report["value"] + 0.5, "error": 0.5}]).to_csv(tmp_path / "a.csv", index=False)

    config = yaml.safe_load(hv.inspect([*paths, tmp_path / "a.csv"]).configuration)
    result = hv.analyse(config, output=tmp_path / "out", report=False)
    assert result.feedback["status"].values.tolist() == ["used"]
    assert result.feedback["fg_depar"].item() == pytest.approx(0.5, abs=1e-3)
    assert 0 < result.feedback["an_depar"].item() < 0.5
    analysis = xr.load_dataset(tmp_path / "out" / "analysis.nc", decode_times=False)
    assert analysis[name].sizes == fields[name].sizes
    analysed = report_of(fields.assign({name: analysis[name].variable}))["value"].item()
    assert analysed == pytest.approx(report["value"] + 0.5 - result.feedback["an_depar"].item(), abs=1e-3)
