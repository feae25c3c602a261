"""Levels, masks, filters, other grids and the assessments, streamed, against the same analysis in memory."""

import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.assimilation import uncertainty
from hybridvar.streaming import increments, structure, tasks
from tests import scattered, small
from tests.cases import Case
from tests.geometry import test_heights, test_regridding
from tests.io.fields import test_wrf
from tests.marks import long
from tests.streaming.test_options import bands_and_shifts, coarse_and_turned, plain, window
from tests.streaming.test_streaming import assert_same


@pytest.fixture(autouse=True)
def in_small_parts(monkeypatch):
    monkeypatch.setattr(tasks, "CACHED", 130)
    monkeypatch.setattr(increments, "_HELD", 2200)
    monkeypatch.setattr(structure, "_HELD", 200)


def both(config, data, folder, report=False):
    """Return the streamed analysis and the one in memory, after holding them to be the same."""
    streamed = hv.analyse(config, **data, settings=["streaming=true"], output=folder / "streamed", report=report)
    in_memory = hv.analyse(config, **data, output=folder / "memory", report=False)
    assert_same(streamed, in_memory)
    assert set(streamed.summary["warnings"]) == set(in_memory.summary["warnings"])
    assert set(streamed.summary["files"]) - {"report.html"} == set(in_memory.summary["files"])
    return streamed, in_memory


def coarse_with_masks(folder):
    data = test_regridding.case()[0]
    data["ensemble"]["t2m"][:, 2, 2] = np.nan
    data["background"]["t2m"][:5, :8] = np.nan
    return scattered.hybrid("t2m", 150, 400, perturbations={"method": "letkf", "additive": 0.3}), data


def within_reach(folder):
    config, data = plain()
    config["static"]["reach"] = "40 km"
    return config, data


def on_terrain(folder):
    ensemble, table, *_ = test_heights.case("hybrid height")
    config = scattered.hybrid("theta", 150, 250, perturbations={"method": "letkf", "additive": 0.2})
    config["static"]["vertical_length"] = "500 m"
    config["localization"]["vertical_length"] = "800 m"
    return config, {"ensemble": ensemble, "observations": table}


@pytest.mark.parametrize(
    ("build", "draws"),
    [
        (lambda folder: plain(), 0),
        *long(
            (within_reach, 6),
            (bands_and_shifts, 0),
            (window("4denvar"), 0),
            (coarse_with_masks, 0),
            (on_terrain, 0),
        ),
    ],
)
def test_the_analysis_error_and_the_influence(build, draws, tmp_path, monkeypatch):
    if draws:
        monkeypatch.setattr(uncertainty, "MOST_EXACT", 10)
    config, data = build(tmp_path)
    streamed, in_memory = both(config | {"analysis_error": True, "error_draws": draws or 50}, data, tmp_path)
    assert np.isfinite(streamed.feedback["influence"]).any() and streamed.analysis_error.attrs["draws"] == draws
    xr.testing.assert_allclose(streamed.analysis_error, in_memory.analysis_error, atol=1e-5)
    assert streamed.summary["dfs"] == pytest.approx(in_memory.summary["dfs"], 1e-5)


@pytest.mark.parametrize("kind", ["depth", "ocean s", "half levels"])
def test_heights_depths_and_a_sea_floor_of_zeros(kind, tmp_path):
    ensemble, table, *_ = test_heights.case(kind)
    if kind == "depth":
        ensemble["theta"][:, 2:, 0, :3] = 0
        ensemble["theta"][0, 3, 4, 4] = 0  # in one member alone, it is a value
    config = {"method": "letkf", "localization": {"length": "250 km", "vertical_length": "800 m"}}
    streamed, _ = both(config, {"ensemble": ensemble, "observations": table}, tmp_path)
    assert (streamed.members["theta"] == 0).sum() == (30 if kind == "depth" else 0)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["limited", "periodic"])
def test_the_diagnostics(kind, tmp_path):
    case = Case(kind)
    names = {"t": "u", "rh": "v"}
    ensemble = case.ensemble.rename(names)
    for name in "uv":
        ensemble[name].attrs["units"] = "m s-1"
    config = case.config(method="etkf", diagnostics=True, hybrid={"ensemble_scale": 2}) | {"static": None}
    data = {"ensemble": ensemble, "observations": case.table.replace({"variable": names})}
    streamed, in_memory = both(config, data, tmp_path)
    xr.testing.assert_allclose(streamed.diagnostics, in_memory.diagnostics, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "localization", "inflation"),
    [
        ("enkf", {"length": "20 km", "vertical_length": 0.4}, 1),
        ("enkf", "none", 1),
        ("pf", "none", 1),
        ("letkf", {"length": "20 km"}, "local"),
        ("letkf", {"length": "20 km", "vertical_length": 0.4}, "local"),
    ],
)
def test_other_filters_and_local_inflation(method, localization, inflation, tmp_path):
    case = Case()
    config = {"method": method, "localization": localization, "perturbations": {"inflation": inflation}}
    table = case.table.assign(error=4.0) if method == "pf" else case.table  # so that several particles survive
    streamed, _ = both(config, {"ensemble": case.ensemble, "observations": table}, tmp_path)
    assert (streamed.summary["inflation"] != 1) == (inflation == "local")


@pytest.mark.long
@pytest.mark.parametrize("build", [lambda folder: plain(), bands_and_shifts, coarse_and_turned])
def test_an_ensemble_of_analyses(build, tmp_path):
    config, data = build(tmp_path)
    both(config | {"perturbations": {"method": "eda"}}, data, tmp_path)


@pytest.mark.parametrize("streaming", [False, True])
def test_coarse_members_beside_a_mask_are_centred_on_the_values_that_the_analysis_has(streaming, tmp_path):
    """Under the mask the static increment goes on, and must not be interpolated."""
    axes = np.linspace(40.4, 51.6, 5), np.linspace(-8.6, 8.6, 6)
    members = np.arange(5.0)[:, None] + np.zeros(30)
    background = test_regridding.gridded(test_regridding.FINE, np.zeros(13 * 19))
    background["t2m"][:, :8] = np.nan
    result = hv.analyse(
        scattered.hybrid("t2m", 900, 900, perturbations={}) | {"streaming": streaming},
        ensemble=test_regridding.gridded(axes, members, "member"),
        background=background,
        observations=scattered.reports([46], [0], 1.0),
        output=tmp_path,
        report=False,
    )
    beside_the_mask = result.members["t2m"].mean("member").isel(lon=2)
    np.testing.assert_allclose(beside_the_mask, result.analysis["t2m"].isel(lon=8).interp(lat=axes[0]), atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("is_coarse", [False, True])
def test_a_host_on_another_grid(is_coarse, tmp_path):
    _, data = coarse_and_turned(tmp_path)
    host = data["ensemble"] * 2 + 1
    host["sst"][:, 3, 3] = np.nan
    host.to_netcdf(tmp_path / "host.nc")
    if not is_coarse:
        background = data.pop("background")
        rng = np.random.default_rng(1)
        members = [background[name].expand_dims(member=4) for name in host]
        data["ensemble"] = background.assign(
            {field.name: field.copy(data=rng.standard_normal(field.shape)) for field in members}
        )
    mixing = {"host": {"ensemble": str(tmp_path / "host.nc"), "width": "160 km"}}
    both({"method": "etkf", "perturbations": mixing}, data, tmp_path)


@pytest.mark.long
def test_raw_wrf_files(tmp_path):
    for number, changes in enumerate([(-1, 100), (0, -200), (1, 100)]):
        pressure, temperature = test_wrf.write(tmp_path / f"wrf{number}", *changes)
    table = small.rows("T", temperature[3], pressure=pressure[3], latitude=0.5, longitude=30.75)
    config = {"method": "etkf", "input": {"time": "2024-03-05", "variables": ["PSFC", "T", "U", "QVAPOR"]}}
    data = {"ensemble": tmp_path / "wrf*", "observations": table}
    hv.analyse(config, **data, output=tmp_path / "streamed", settings=["streaming=true"], report=False)
    hv.analyse(config, **data, output=tmp_path / "memory", report=False)
    for name in "analysis", "increment", "members", "feedback":
        streamed, in_memory = (xr.load_dataset(tmp_path / kept / f"{name}.nc") for kept in ("streamed", "memory"))
        xr.testing.assert_allclose(streamed, in_memory, atol=1e-4)
    forms = [test_wrf.read(tmp_path / kept / "analysis.nc")[:2] for kept in ("streamed", "memory")]
    assert forms[0] == forms[1]
    assert {path.name for path in (tmp_path / "streamed").iterdir()} == {
        path.name for path in (tmp_path / "memory").iterdir()
    }
