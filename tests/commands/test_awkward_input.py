"""Each kind of awkward input has one right outcome."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import HybridvarWarning, InputError
from tests.cases import Case, misfit


@pytest.fixture
def case():
    return Case()


def reports(*changes):
    good = {"variable": "t", "value": 0.0, "error": 9.0, "x": 55.0, "y": 50.0, "pressure": 6e4}
    return pd.DataFrame([good | change for change in changes])


def test_every_row_gets_its_status_and_only_good_ones_count(case):
    rows = [
        ("used", {}),
        ("used", {"x": 110.0, "y": 112.0, "pressure": 3e4}),
        ("used", {"x": 0.0, "y": 0.0, "pressure": 8.5e4}),
        ("used", {"variable": "sst", "x": 30.0, "y": 28.0}),
        ("masked", {"variable": "sst", "x": 25.0, "y": 28.0}),
        ("outside_domain", {"x": 110.2}),
        ("outside_domain", {"y": -3.0}),
        ("invalid_position", {"x": np.nan}),
        ("above_top", {"pressure": 29900.0}),
        ("below_bottom", {"pressure": 85100.0}),
        ("below_ground", {"x": 90.0, "y": 14.0, "pressure": 8e4}),
        *[("invalid_pressure", {"pressure": bad}) for bad in (0.0, -500.0, np.nan)],
        *[("missing_value", {"value": bad}) for bad in (np.nan, np.inf, -9999.0, 9.96921e36)],
        *[("invalid_error", {"error": bad}) for bad in (np.nan, 0.0, -1.0, 9.96921e36)],
        ("unknown_variable", {"variable": "ozone"}),
    ]
    case.ensemble["sst"][:, 2, 2] = np.nan
    ground = np.where(np.arange(12) > 7, 750.0, 1000.0) + 1e-3 * case.members[:, 0]
    case.ensemble["ps"] = (("member", "y", "x"), ground, {"units": "hPa"})
    statuses, table = [status for status, _ in rows], reports(*(change for _, change in rows))
    result = case.analyse(observations=table)
    assert result.feedback.status.values.tolist() == statuses
    assert result.summary["observations"] == {"withheld": 0} | {status: statuses.count(status) for status in statuses}
    xr.testing.assert_allclose(result.analysis, case.analyse(observations=table[:4]).analysis)
    for dataset in result.analysis, result.increment, result.members:
        assert (dataset.sst.isnull() == case.ensemble.sst.isel(member=0).isnull()).all()


@pytest.mark.parametrize("method", ["hybrid", "etkf", "letkf"])
@pytest.mark.parametrize("table", [None, pd.DataFrame(columns=["variable", "value"]), reports({"x": -50.0})])
def test_without_usable_observations_nothing_moves(case, table, method, tmp_path):
    with pytest.warns(HybridvarWarning) as caught:
        result = case.analyse(
            case.config(method=method), observations=table, output=tmp_path, report=method == "hybrid" and table is None
        )
    assert any("No observation was used" in str(warning.message) for warning in caught)
    xr.testing.assert_allclose(result.analysis, case.ensemble.mean("member"))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "members.nc"), case.ensemble)
    assert xr.load_dataset(tmp_path / "feedback.nc").sizes["obs"] == (0 if table is None else len(table))


def test_a_broken_member_is_named(case):
    case.ensemble["rh"][3, 1, 4, 4] = np.nan
    with pytest.raises(InputError, match=r"member 3 .*'rh'"):
        case.analyse()


def test_one_member_is_refused(case):
    with pytest.raises(InputError, match="at least two members"):
        case.analyse(ensemble=case.ensemble.isel(member=[0]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda member: member.assign_coords(x=member.x + 5), "'t' is on another grid"),
        (lambda member: member.isel(y=slice(1, None)), "'t' is on another grid"),
        (lambda member: member.assign_coords(level=member.level.copy(data=[850, 500, 200])), "'level' differs"),
        (lambda member: member.assign_coords(time=np.datetime64("2020-01-02")), "is valid at 2020-01-02"),
        (lambda member: member.drop_vars("rh"), "'rh' is in only one"),
        (lambda member: member.assign(t=member.t.assign_attrs(units="degC")), "'t' is in degC"),
    ],
)
def test_members_that_do_not_match_are_refused(case, spoil, message, tmp_path):
    case.ensemble["t"].attrs["units"] = "K"
    for k in range(3):
        member = case.ensemble.isel(member=k).assign_coords(time=np.datetime64("2020-01-01"))
        (spoil(member) if k == 2 else member).to_netcdf(tmp_path / f"m{k}.nc")
    with pytest.raises(InputError, match=f"m2.nc: .*{message}"):
        case.analyse(ensemble=tmp_path / "m*.nc")


def test_identical_members_add_nothing(case):
    same = case.dataset(np.repeat(case.members.mean(axis=0)[None], 3, axis=0), "member")
    result = case.analyse(ensemble=same)
    assert any("identical" in warning for warning in result.summary["warnings"])
    assert misfit(case.flat(result.increment), case.gain(case.static_covariance() / 2) @ case.innovation) < 1e-4
    assert misfit(case.flat(result.members, "member"), case.flat(result.analysis)) < 1e-14


def test_humidity_stays_positive_and_the_clipping_is_reported(case):
    ensemble = case.ensemble.assign(q=1e-6 * np.exp(0.3 * (case.ensemble.rh - case.ensemble.rh.mean("member"))))
    ensemble["q"][..., 5] *= 3000
    config = case.config(bounds={"t": {"maximum": 2}})
    config["static"]["variables"]["q"] = {"sigma": 1e-3, "length": "30 km"}
    result = case.analyse(config, ensemble=ensemble, observations=reports({"variable": "q", "x": 50.0, "error": 1e-4}))
    assert result.analysis.q.min() == result.members.q.min() == 0
    assert result.members.t.max() == 2
    assert result.summary["clipped"]["q"]["analysis"] == (result.analysis.q == 0).sum()
    assert any("'q' was clipped" in warning for warning in result.summary["warnings"])
    xr.testing.assert_allclose(result.analysis - result.increment, ensemble.mean("member"))


def test_stopping_early_is_reported(case):
    summary = case.analyse(case.config(solver={"max_iterations": 2})).summary
    assert (summary["converged"], summary["iterations"]) == (False, 2)
    assert any("solver.max_iterations" in warning for warning in summary["warnings"])


def test_a_collapse_of_the_spread_is_reported():
    case = Case(count=400)
    summary = case.analyse().summary
    assert summary["spread"]["background"]["t"] == pytest.approx(
        np.sqrt(case.members[:, :3].var(axis=0, ddof=1).mean())
    )
    assert any("collapsed" in warning for warning in summary["warnings"])
    assert not Case(count=4).analyse().summary["warnings"]


@pytest.mark.parametrize(
    ("sections", "named"),
    [
        ({"method": "3dvar", "hybrid": {"static_weight": 0.3}}, "hybrid.static_weight"),
        ({"method": "3dvar"}, "localization"),
        ({"input": {"winds": "grid"}}, "input.winds"),
        ({"method": "etkf"}, "static.variables"),
        ({"method": "letkf"}, "perturbations.method"),
        ({"perturbations": {"method": "none", "inflation": 1.2}}, "perturbations.inflation"),
        ({"perturbations": {"adaptive": {"rate": 0.5}}}, "perturbations.adaptive"),
        ({"observations": {"errors": {"tx": 1}}}, "Did you mean 't'"),
        ({"observations": {"error_factors": {"ship": 2}}}, "ship"),
        ({"observations": {"window": "1 h"}}, "observations.window"),
        ({"input": {"time": "2020-01-01"}}, "input.time"),
        ({"input": {"variables": ["t", "rh"]}}, "static.variables.sst"),
    ],
)
def test_a_setting_without_effect_is_named(case, sections, named):
    assert any(named in warning for warning in case.analyse(case.config(**sections)).summary["warnings"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"localization": None}, "give a length"),
        ({"localization": {"length": 20}}, "needs a unit"),
        ({"static": None}, "give a sigma and a length"),
        ({"static": {"variables": {"ssst": {"sigma": 1, "length": "9 km"}}}}, "Did you mean 'sst'"),
        ({"hybrid": {"static_weight": 0, "ensemble_weight": 0}}, "both 0"),
        ({"method": "letkf", "localization": "none"}, "LETKF needs a length"),
        ({"perturbations": {"method": "letkf", "transform": "one_sided"}}, "needs the global ETKF"),
        ({"perturbations": {"host": {"width": "20 km"}}}, "no host ensemble"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(case, change, message):
    with pytest.raises(InputError, match=message):
        case.analyse(case.config() | change)


def test_a_variable_without_static_entry_moves_through_the_ensemble_and_the_rest_passes_through(case):
    ensemble = case.ensemble.assign(twice=2 * case.ensemble.sst, orography=case.ensemble.sst.isel(member=0))
    result = case.analyse(case.config(hybrid={"static_weight": 0}), ensemble=ensemble)
    assert result.summary["variables"] == ["t", "rh", "sst", "twice"]
    np.testing.assert_allclose(result.increment.twice, 2 * result.increment.sst, atol=1e-12)
    xr.testing.assert_identical(result.analysis.orography, ensemble.orography)
    assert not result.increment.orography.any()


def test_the_callers_objects_and_precision_are_left_alone(case):
    ensemble, table, config = case.ensemble.copy(deep=True), case.table.copy(), case.config()
    inside = config | {"input": {"ensemble": case.ensemble}, "observations": {"files": case.table}}
    assert hybridvar.analyse(inside).summary["observations"]["used"] == 30
    xr.testing.assert_identical(case.ensemble, ensemble)
    pd.testing.assert_frame_equal(case.table, table)
    assert inside["input"]["ensemble"] is case.ensemble
    assert not jax.config.jax_enable_x64


def test_observations_that_no_covariance_can_follow_are_named(case):
    config = {"method": "3dvar", "static": {"variables": {"t": {"sigma": 1, "length": "9 km"}}}}
    assert any("'rh' cannot move" in warning for warning in case.analyse(config).summary["warnings"])
