"""A streamed analysis against the one in memory, which the dense tests hold."""

import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError, limits
from hybridvar.commands.reading import streaming as choice
from hybridvar.io.fields.lazy import values_in
from tests import small
from tests.cases import Case, misfit


def assert_same(streamed, plain):
    assert streamed.summary["streamed"]
    for name in "analysis", "increment", "members", "feedback", "window":
        if (expected := getattr(plain, name)) is None:
            assert getattr(streamed, name) is None
        else:
            xr.testing.assert_allclose(getattr(streamed, name), expected, atol=1e-5)
    for key in "cost", "observations", "largest_increment":
        expected = {name: value and pytest.approx(value, 1e-5) for name, value in plain.summary[key].items()}
        assert streamed.summary[key] == expected
    assert streamed.summary["inflation"] == pytest.approx(plain.summary["inflation"])
    assert streamed.summary["spread"].keys() == plain.summary["spread"].keys()
    for when, spread in plain.summary["spread"].items():
        assert streamed.summary["spread"][when] == pytest.approx(spread, 1e-5)
    assert streamed.summary["clipped"].keys() == plain.summary["clipped"].keys()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("limited", ["perturbations={inflation: 1.1, rotate: true, relaxation: {spread: 0.5}}", "bounds.rh.minimum=0"]),
        (
            "sphere",
            [
                "localization.vertical_length=0.5",
                "hybrid={static_weight: {300 hPa: 1, 850 hPa: 0.2}, ensemble_scale: 2}",
            ],
        ),
        ("periodic", ["method=letkf", "perturbations={stride: 2}"]),
        ("ring", ["method=etkf", "observations.withhold=0.3"]),
        ("limited", ["perturbations={method: breeding, amplitude: 0.5}"]),
        ("limited", ["method=3dvar", "perturbations={method: none, inflation: 1.3}"]),
    ],
)
def test_streaming_changes_nothing(kind, settings, tmp_path):
    case = Case(kind)
    streamed = case.analyse(settings=[*settings, "streaming=true"], output=tmp_path, report="method=3dvar" in settings)
    assert_same(streamed, case.analyse(settings=settings))


def test_a_file_for_each_member_with_a_mask_a_background_and_fields_that_pass_through(tmp_path):
    case = Case("regional")
    ensemble = (
        case.ensemble.isel(latitude=slice(None, None, -1)).transpose("member", "longitude", ...).astype(np.float32)
    )
    ensemble = ensemble.assign(sst=ensemble["sst"].where(ensemble["longitude"] > -5), other=ensemble["t"] * 2)
    for member in range(5):
        ensemble.isel(member=member).to_netcdf(tmp_path / f"member{member}.nc")
    given = {"ensemble": tmp_path / "member*.nc", "background": ensemble[["t", "sst"]].isel(member=0) + 0.5}
    settings = ["input.variables=[t, rh, sst]"]
    plain = case.analyse(settings=settings, **given)
    assert plain.summary["observations"]["masked"]
    streamed = case.analyse(settings=[*settings, "streaming=true"], output=tmp_path / "out", report=False, **given)
    assert_same(streamed, plain)
    assert streamed.members["t"].dtype == np.float32

    ensemble["rh"][3, 0, 0, 0] = np.nan
    with pytest.raises(InputError, match=r"member 3 .*'rh' is missing"):
        case.analyse(settings=["streaming=true"], ensemble=ensemble, output=tmp_path / "broken")
    assert not (tmp_path / "broken").exists()


def test_an_ensemble_too_large_for_memory_is_streamed_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    path = Case().write(tmp_path)
    assert "streamed" not in hybridvar.analyse(path).summary
    monkeypatch.setattr(choice, "_COPIES", 1e12)
    assert hybridvar.analyse(path, output=tmp_path / "out", report=False).summary["streamed"]
    with pytest.raises(InputError, match=r"this large needs, cannot be used with localization.winds"):
        hybridvar.analyse(path, settings=["localization.winds=potentials"], output=tmp_path / "other")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["localization.winds=potentials"], "localization.winds: potentials. The wind at a report"),
    ],
)
def test_what_cannot_stream_says_so(settings, message, tmp_path):
    with pytest.raises(InputError, match=f"cannot be used with .*{message}"):
        Case().analyse(settings=[*settings, "streaming=true"], output=tmp_path / "out")


@pytest.mark.long
def test_two_workers_give_the_same_analysis_and_the_same_forecasts(tmp_path, outside_example):
    distributed, case = pytest.importorskip("distributed"), Case()
    path = case.write(tmp_path, perturbations={"method": "letkf"})
    keys = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **keys) as cluster:
        address = f"parallel.scheduler={cluster.scheduler_address}"
        remote = hybridvar.analyse(path, settings=[address], output=tmp_path / "remote", report=False)
        assert cluster.scheduler.n_tasks > 20
        cycled = hybridvar.run(outside_example, settings=[address, "cycling={cycles: 2}"])
    local = hybridvar.analyse(path, settings=["streaming=true"], output=tmp_path / "local", report=False)
    for name in "analysis", "members":
        xr.testing.assert_equal(getattr(remote, name), getattr(local, name))
    xr.testing.assert_equal(cycled.members, hybridvar.run(outside_example, settings=["cycling={cycles: 2}"]).members)


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_single_precision_stays_within_the_tolerance_of_the_dense_update(method):
    case = Case()
    result = case.analyse(settings=[f"solver={{precision: single, tolerance: 1e-4, method: {method}}}"])
    assert result.summary["converged"]
    assert 1e-8 < misfit(case.flat(result.increment), case.gain(case.hybrid_covariance()) @ case.innovation) < 1e-3


@pytest.mark.parametrize("streaming", ["false", "true"])
def test_a_filter_without_new_members_is_still_that_filter(streaming, tmp_path):
    case, settings = Case(), ["method=letkf", "perturbations={method: none, stride: 2}", f"streaming={streaming}"]
    alone = case.analyse(settings=settings, output=tmp_path / "out", report=False)
    whole = case.analyse(settings=["method=letkf", "perturbations={stride: 2}"])
    xr.testing.assert_allclose(alone.increment, whole.increment)
    assert alone.members is None and alone.summary["warnings"] == whole.summary["warnings"]
    with pytest.raises(InputError, match="the LETKF needs a length"):
        case.analyse(settings=[*settings, "localization=none"], output=tmp_path / "other")


def test_a_shared_variable_and_a_background_of_less_precision(tmp_path):
    case = Case()
    ensemble = (case.ensemble + 1e4).assign(sst=case.ensemble["sst"].isel(member=0, drop=True))
    given = {"ensemble": ensemble, "background": ensemble.mean("member").astype(np.float32)}
    settings = ["input.variables=[t, rh, sst]", "observations.quality_control=false", "method=etkf"]
    given["observations"] = case.table.assign(value=case.table["value"] + 1e4 * (case.table["variable"] != "sst"))
    streamed = case.analyse(settings=[*settings, "streaming=true"], output=tmp_path, report=False, **given)
    xr.testing.assert_allclose(streamed.members, case.analyse(settings=settings, **given).members, 0, 1e-9)


def test_the_warnings_are_those_of_an_analysis_in_memory(tmp_path):
    case, settings = Case(), ["input.time=2020-01-01", "input.variables=[t, rh, sst]"]
    streamed = case.analyse(
        settings=[*settings, "streaming=true"], ensemble=case.ensemble * 0, output=tmp_path, report=False
    ).summary["warnings"]
    assert set(streamed) == set(case.analyse(settings=settings, ensemble=case.ensemble * 0).summary["warnings"])
    assert "identical" in str(streamed) and "input.time is ignored" in str(streamed)


def test_only_the_chosen_variables_count_towards_the_size():
    ensemble = Case().ensemble
    assert values_in([ensemble], None, ["sst"]) == 5 * 9 * 12 < values_in([ensemble], None, None)


def test_workers_that_nothing_uses_are_named():
    assert "parallel has no effect" in str(Case().analyse(settings=["parallel.workers=2"]).summary["warnings"])


ALIKE = {"similarity": {"orography": "400 m", "land": 0.7}}


def with_ground():
    """Two temperatures on a regular grid, with an orography and a land mask."""
    ground = 30.0 * np.arange(20).reshape(4, 5)
    return small.fields(
        t2m=small.field(280, "K"),
        skt=small.field(281, "K"),
        orog=(("lat", "lon"), ground, {"units": "m", "standard_name": "surface_altitude"}),
        land=(("lat", "lon"), (ground > 200).astype(int)),
    )


@pytest.mark.parametrize(
    ("method", "static", "localization"), [("hybrid", ALIKE, {}), ("hybrid", {}, ALIKE), ("letkf", {}, ALIKE)]
)
def test_a_similarity_on_a_regular_grid_is_streamed(method, static, localization, tmp_path):
    given = with_ground(), small.rows("t2m", 281.0)
    config = {"method": method, "localization": {"length": "300 km", **localization}}
    config["static"] = {"variables": {"t2m": {"sigma": 1, "length": "150 km", **static}}}
    assert_same(small.analyse(*given, output=tmp_path, streaming=True, **config), small.analyse(*given, **config))


def test_a_similarity_may_have_gaps_only_where_nothing_is_analysed(tmp_path):
    ensemble, report = with_ground(), small.rows("t2m", 281.0)
    masked = ensemble.where(ensemble["lon"] > 20)
    config = {"method": "letkf", "localization": {"length": "300 km", **ALIKE}}
    streamed = small.analyse(masked, report, output=tmp_path / "out", streaming=True, **config)
    assert_same(streamed, small.analyse(masked, report, **config))
    with pytest.raises(InputError, match=r"similarity\.orography: is missing at 4 points that are analysed"):
        small.analyse(masked.assign(skt=ensemble["skt"]), report, output=tmp_path / "other", streaming=True, **config)


def test_the_limit_on_members_holds_for_streaming(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS", 3)
    with pytest.raises(InputError, match="at most 3 members, and there are 4"):
        small.analyse(with_ground(), small.rows("t2m", 281.0), output=tmp_path / "out", streaming=True)
