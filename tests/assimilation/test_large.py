"""What only a large analysis does to save time and memory, here forced on small ones."""

import numpy as np
import pytest
import xarray as xr

from hybridvar.assimilation import in_memory
from hybridvar.variational import mixed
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
