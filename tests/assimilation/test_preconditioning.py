"""The preconditioned solver among the observations, against the direct solve, on dense and precise reports."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.variational import dual
from tests import scattered as s
from tests.marks import long

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
AXES = {"lat": np.linspace(50, 53, 24), "lon": np.linspace(5, 10, 24)}
BACKGROUND = xr.Dataset({"t2m": (list(AXES), np.full((24, 24), 280.0), {"units": "K"})}, AXES)
TERMS = [{"sigma": 2, "length": "150 km"}, {"sigma": 1, "length": "25 km"}]


def reports(count, error=0.1):
    rng = np.random.default_rng(0)
    latitude, longitude = rng.uniform(50, 53, count), rng.uniform(5, 10, count)
    value = 280 + 2 * np.sin(latitude) + np.sin(4 * longitude) * np.cos(6 * latitude) + rng.normal(0, error, count)
    return pd.DataFrame(
        {"variable": "t2m", "latitude": latitude, "longitude": longitude, "value": value, "error": error}
    )


def analysed(table, *settings, static=None, **options):
    config = {"method": "3dvar", "static": static or {"variables": {"t2m": TERMS}}}
    config["observations"] = {"quality_control": False}
    return hv.analyse(config, background=BACKGROUND, observations=table, settings=settings, **options)


@pytest.mark.parametrize(
    ("count", "setting"), [(300, "solver.tolerance=1e-9"), *long((1500, "solver.precision=single"))]
)
def test_few_steps_reach_the_direct_solution_and_each_lowers_the_cost(count, setting, monkeypatch):
    minima = []
    minimum = dual.Minimum
    monkeypatch.setattr(dual, "Minimum", lambda *fields: minima.append(minimum(*fields)) or minima[-1])
    table = reports(count)
    tight = [setting] if "tolerance" in setting else []
    result = analysed(table, "solver.method=dual", setting)
    direct = analysed(table, "method=oi", *tight)
    assert s.misfit(result.increment["t2m"], direct.increment["t2m"].values) < (1e-7 if tight else 1e-3)
    assert result.summary["converged"] and result.summary["iterations"] <= 30
    assert analysed(table, "solver.method=cg", *tight).summary["iterations"] > 100
    cost = minima[0].terms.sum(axis=1)
    assert (np.diff(cost) <= 1e-6 * cost[1:]).all()


@pytest.mark.long
def test_a_streamed_hybrid_is_preconditioned_too(tmp_path):
    noise = xr.DataArray(np.random.default_rng(1).standard_normal((4, 24, 24)), dims=["member", *AXES])
    ensemble = xr.Dataset({"t2m": (280 + noise).assign_attrs(units="K")}, AXES)
    config = {"static": {"variables": {"t2m": TERMS}}, "localization": {"length": "80 km"}}
    inputs = {"ensemble": ensemble, "observations": reports(1100), "report": False}
    streamed = hv.analyse(config, settings=["solver.method=dual", "streaming=true"], output=tmp_path / "out", **inputs)
    plain = hv.analyse(config, settings=["solver.method=cg"], **inputs)
    assert s.misfit(streamed.increment["t2m"], plain.increment["t2m"].values) < 1e-3
    assert 4 * streamed.summary["iterations"] < plain.summary["iterations"]


@pytest.mark.long
def test_a_fit_chooses_the_solver_unless_it_is_given_and_huber_still_goes_with_its_choice(tmp_path):
    table = reports(300)
    for name, settings in {"auto": [], "lbfgs": ["solver.method=lbfgs"]}.items():
        analysed(table, *settings, static="auto", output=tmp_path / name, report=False)
        assert f"solver:\n  method: {name}\n" in (tmp_path / name / "config.yaml").read_text()
    config = {"method": "3dvar", "static": "auto"}
    tuned = hv.tune(config, background=BACKGROUND, observations=table).tuned
    assert tuned["solver"]["method"] == "auto"
    table.loc[0, "value"] += 10
    robust = [analysed(table[:60], f"solver.method={name}", "observations.huber=2") for name in ("auto", "lbfgs")]
    xr.testing.assert_equal(robust[0].increment, robust[1].increment)
