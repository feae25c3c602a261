"""Reports that are nearly exact, against the dense Kalman update, which is well conditioned among the reports."""

import numpy as np
import pandas as pd
import pytest

from hybridvar import HybridvarWarning, etkf_transform
from tests.cases import Case, misfit
from tests.marks import long

CAUSE = "errors of some reports.* are too small"


def pinned(error=1e-10, rows=3):
    case = Case()
    case.error[rows] = error
    case.table["error"] = case.error
    return case


def analysed(case, method, output=None, **sections):
    config = case.config(solver={"tolerance": 1e-4}) | {"method": method} | sections
    if method in ("etkf", "letkf", "enkf"):
        config = {key: value for key, value in config.items() if key not in ("perturbations", "solver")}
    with pytest.warns(HybridvarWarning, match=CAUSE):
        return case.analyse(config, output=output, report=False)


@pytest.mark.parametrize("error", [1e-10, 1e-300])
@pytest.mark.parametrize("method", ["etkf", "letkf", "enkf"])
def test_a_filter_gives_the_kalman_mean(method, error):
    case = pinned(error)
    result = analysed(case, method, localization={"length": "1e6 km"})
    expected = case.gain(np.cov(case.perturbations)) @ case.innovation
    assert misfit(case.flat(result.increment), expected) < 1e-4


@pytest.mark.parametrize(
    ("method", "solver"),
    [("hybrid", {}), ("hybrid", {"precision": "single"}), ("oi", {}), *long(("3dvar", {}), ("4denvar", {}))],
)
def test_a_variational_method_gives_the_kalman_update(method, solver):
    case = pinned(rows=slice(4))
    result = analysed(case, method, solver=solver)
    covariance = case.hybrid_covariance({"hybrid": 0.5, "4denvar": 0.5}.get(method, 1.0))
    assert result.summary["converged"]
    assert misfit(case.flat(result.increment), case.gain(covariance) @ case.innovation) < 3e-3


@pytest.mark.parametrize("is_streamed", [False, *long(True)])
def test_the_hybrid_renews_its_members_with_the_kalman_covariance(is_streamed, tmp_path):
    case = pinned()
    result = analysed(case, "hybrid", tmp_path, **({"streaming": True} if is_streamed else {}))
    forecast = np.cov(case.perturbations)
    expected = forecast - case.gain(forecast) @ case.H @ forecast
    assert misfit(np.cov(case.flat(result.members, "member").T), expected) < 1e-4


def test_two_exact_reports_that_disagree_meet_halfway():
    case = pinned()
    twin = case.table[3:4].assign(value=case.table["value"][3] + 1)
    halfway = case.innovation + 0.5 * (np.arange(30) == 3)
    expected = case.gain(np.cov(case.perturbations)) @ halfway
    case.table = pd.concat([case.table, twin])
    assert misfit(case.flat(analysed(case, "etkf").increment), expected) < 1e-4


def test_the_transform_from_departures_gives_the_kalman_covariance():
    case = pinned()
    with pytest.warns(HybridvarWarning, match=CAUSE):
        transform = etkf_transform(-case.H @ case.perturbations, case.error)
    forecast = np.cov(case.perturbations)
    expected = forecast - case.gain(forecast) @ case.H @ forecast
    assert misfit(np.cov(case.perturbations @ transform), expected) < 1e-4
