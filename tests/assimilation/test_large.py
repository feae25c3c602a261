"""What only a large analysis does to save time and memory, here forced on small ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.arrays import double_precision
from hybridvar.assimilation import in_memory
from hybridvar.assimilation.scheme import Variational
from hybridvar.covariance import explicit
from hybridvar.variational import mixed
from hybridvar.variational.cost import evaluate
from tests.cases import Case, misfit
from tests.marks import long
from tests.small import APART, analyse, field, fields, rows


def counted(monkeypatch, module, name):
    """Return a list that gains an entry with each call of a function."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(1) or function(*arguments))
    return calls


@pytest.mark.parametrize("method", ["lbfgs", *long("cg")])
def test_iterations_that_start_in_single_precision_meet_the_tolerance_in_double(method, monkeypatch):
    case, settings = Case(), [f"solver={{method: {method}, tolerance: 1.0e-8}}"]
    double = case.analyse(settings=settings)
    monkeypatch.setattr(mixed, "_LARGE", 0)
    calls = counted(monkeypatch, mixed, "in_single_precision")
    result = case.analyse(settings=settings)
    assert calls and result.summary["converged"]
    assert misfit(case.flat(result.increment), case.flat(double.increment)) < 3e-8
    assert misfit(case.flat(result.increment), case.gain(case.hybrid_covariance()) @ case.innovation) < 1e-3
    assert result.summary["cost"]["initial"] == pytest.approx(double.summary["cost"]["initial"], rel=1e-5)


def test_a_precise_report_keeps_every_iteration_in_double_precision(monkeypatch):
    monkeypatch.setattr(mixed, "_LARGE", 0)
    calls = counted(monkeypatch, mixed, "in_single_precision")
    case = Case()
    case.table.loc[0, "error"] = 5e-3
    assert case.analyse().summary["converged"] and not calls


@pytest.mark.parametrize(
    "settings",
    [
        ["perturbations={method: letkf, stride: 3}"],
        ["perturbations={method: letkf}", "localization.vertical_length=0.4"],
        *long(["perturbations={method: getkf}", "localization.vertical_length=0.4"]),
    ],
)
def test_members_that_are_rounded_as_they_are_made_are_the_same_to_the_bit(settings, monkeypatch):
    case = Case()
    ensemble = case.ensemble.astype(np.float32)
    expected = case.analyse(ensemble=ensemble, settings=settings)
    monkeypatch.setattr(in_memory, "_MANY_VALUES", 0)
    calls = counted(monkeypatch, in_memory, "members_in_single_precision")
    result = case.analyse(ensemble=ensemble, settings=settings)
    assert calls
    xr.testing.assert_identical(result.members, expected.members)

    for unrounded in {"ensemble": case.ensemble}, {"ensemble": ensemble, "settings": ["perturbations.inflation=1.1"]}:
        case.analyse(**unrounded | {"settings": settings + unrounded.get("settings", [])})
    assert len(calls) == 1


def test_rounded_members_are_held_to_saturation(monkeypatch):
    ensemble = fields(t2m=field(280, "K"), d2m=field(279.5, "K", spread=0.1, pattern=APART)).astype(np.float32)
    static = {"variables": {"t2m": {"sigma": 1, "length": "300 km"}}}
    sections = {"method": "hybrid", "static": static, "localization": {"length": "300 km"}}
    expected = analyse(ensemble, rows("t2m", 276), **sections)
    monkeypatch.setattr(in_memory, "_MANY_VALUES", 0)
    calls = counted(monkeypatch, in_memory, "members_in_single_precision")
    result = analyse(ensemble, rows("t2m", 276), **sections)
    assert calls and result.summary["clipped"]["d2m"]["members"] > 0
    xr.testing.assert_allclose(result.members, expected.members, rtol=2e-7)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("sphere", ["localization.vertical_length=0.4"]),
        *long(
            (
                "limited",
                ["observations.correlations.all={length: 15 km}", "hybrid.static_weight={300 hPa: 0.2, 850 hPa: 0.7}"],
            )
        ),
        *long(("periodic", ["method=3dvar"]), ("ring", ["hybrid.static_weight=0"])),
    ],
)
def test_an_analysis_in_numpy_is_the_one_in_jax(kind, settings, monkeypatch, tmp_path):
    case = Case(kind, members=13)
    case.table["type"] = "all"
    in_jax = case.analyse(settings=settings)
    monkeypatch.setattr(explicit, "_LEAST_CONTROL", 0)
    monkeypatch.setattr(explicit, "_ROWS_IN_BLOCK", 4)
    monkeypatch.setattr("hybridvar.variational.cost.applied", None)  # so that JAX cannot stand in
    monkeypatch.setattr("hybridvar.covariance.base.increment", None)
    case.ensemble.to_netcdf(tmp_path / "members.nc")
    result = case.analyse(ensemble=tmp_path / "members.nc", settings=settings)
    assert misfit(case.flat(result.increment), case.flat(in_jax.increment)) < 1e-5
    assert result.summary["cost"]["final"] == pytest.approx(in_jax.summary["cost"]["final"], rel=1e-9)


@pytest.mark.long
def test_the_explicit_root_and_its_adjoint_are_those_of_jax_with_balance_and_coarser_rows(monkeypatch):
    """The grid has enough rows for the control to have coarser ones, and the balance takes derivatives."""
    rng = np.random.default_rng(0)
    coords = {"level": ("level", [850.0, 500], {"units": "hPa"})}
    coords |= {"lat": np.linspace(40, 60, 160), "lon": np.linspace(0, 20, 30)}
    units = {"u": "m/s", "v": "m/s", "z": "m2 s-2"}
    ensemble = xr.Dataset(
        {
            name: (("member", *coords), rng.normal(size=(4, 2, 160, 30)), {"units": unit})
            for name, unit in units.items()
        },
        coords,
    )
    table = pd.DataFrame({"latitude": rng.uniform(40, 60, 200), "longitude": rng.uniform(0, 20, 200)})
    table = table.assign(variable=rng.choice(list(units), 200), pressure=rng.uniform(5e4, 8.5e4, 200), value=0, error=1)
    variables = {name: {"sigma": 1, "length": "300 km"} for name in units}
    config = {"static": {"variables": variables, "balance": "geostrophic"}, "localization": {"length": "400 km"}}
    problems = []
    solve = Variational.solve
    monkeypatch.setattr(Variational, "solve", lambda self, problem: problems.append(problem) or solve(self, problem))
    monkeypatch.setattr(explicit, "_LEAST_CONTROL", 0)
    hybridvar.analyse(config, ensemble=ensemble, observations=table)

    problem = replace(problems[0], guess=rng.normal(size=problems[0].size))
    control = rng.normal(size=problem.size)
    root = explicit.ExplicitRoot.of(problem.B)
    assert len(root.terms["static"]) > 3 and root.terms["ensemble"][0].synthesis.basis.between is not None
    with double_precision():
        in_numpy, in_jax = evaluate(problem.cost_in_numpy(), control), evaluate(problem.cost, control)
        increments = problem.B.increments(control)
    assert misfit(in_numpy[0], in_jax[0]) < 1e-12 and misfit(in_numpy[1], in_jax[1]) < 1e-12
    for name, increment in root.increments(control, problem.space.shape).items():
        assert misfit(increment, increments[name]) < 1e-12
