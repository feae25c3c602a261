"""The analysis error, the influence and the impact of the filters, against dense algebra."""

import numpy as np
import pytest
import xarray as xr

from tests.assimilation.test_quality import ASSESS, assert_dense, dense, withholding
from tests.cases import Case, misfit
from tests.marks import long


def assessed(case, method, *settings, **arguments):
    config = case.config(observations={"withhold": {"fold": 0}}, **ASSESS)
    config["perturbations"] = {"inflation": 1.5}  # which the error must not take up
    return case.analyse(config, settings=[f"method={method}", *settings], **arguments)


def assert_gain(result, case, gain, withheld):
    """`gain` is (state, used reports)."""
    d = case.innovation[~withheld]
    before = case.innovation[withheld]
    after = before - case.H[withheld] @ gain @ d
    impact = d * (gain.T @ case.H[withheld].T @ (-(before + after) / case.error[withheld] ** 2))
    assert misfit(case.flat(result.increment), gain @ d) < 1e-5
    assert misfit(result.feedback["influence"][~withheld], np.diag(case.H[~withheld] @ gain)) < 1e-5
    assert misfit(result.feedback["impact"][~withheld], impact) < 1e-5


def test_the_etkf_equals_the_dense_kalman_update():
    case = Case("ring", count=40)
    withheld = withholding(case)
    result = assessed(case, "etkf")
    expected = dense(np.cov(case.perturbations), case.H, case.innovation, case.error, withheld)
    assert_dense(result, case.flat(result.analysis_error), expected, withheld)


def test_the_letkf_equals_dense_local_analyses():
    case = Case("limited", count=40)
    withheld = withholding(case)
    rows, columns = np.indices(case.domain.shape).reshape(2, -1, 1)
    squared_distances = (14 * (rows - case.y)) ** 2 + (10 * (columns - case.x)) ** 2
    tapers = np.tile(np.exp(-squared_distances / (2 * 20**2))[:, ~withheld], (7, 1))
    covariance = np.cov(case.perturbations)
    crossed = covariance @ case.H[~withheld].T
    among = case.H[~withheld] @ crossed
    gain = np.stack(
        [
            np.linalg.solve(among + np.diag(case.error[~withheld] ** 2 / taper), row)
            for taper, row in zip(tapers, crossed, strict=True)
        ]
    )
    result = assessed(case, "letkf", "localization.shape=gaussian")
    assert_gain(result, case, gain, withheld)
    error = np.sqrt(covariance.diagonal() - np.sum(gain * crossed, axis=1))
    assert misfit(case.flat(result.analysis_error), error) < 1e-5


CORRELATED = "observations.correlations.all={length: 15 km}"


@pytest.mark.parametrize(
    "settings",
    [
        *long(["letkf", "perturbations.stride=3", "localization.vertical_length=0.5"]),
        *long(["letkf", CORRELATED], ["enkf", CORRELATED], ["enkf", "localization=none"], ["etkf", CORRELATED]),
    ],
    ids=" ".join,
)
def test_the_gain_is_the_filters_response_to_a_report(settings, tmp_path):
    case = Case("limited", count=40)
    case.table["type"] = "all"
    withholding(case)
    result = assessed(case, *settings)
    assert result.summary["impact"]["estimated"] == pytest.approx(result.summary["impact"]["actual"], 1e-5)

    streamed = assessed(case, *settings, "streaming=true", output=tmp_path, report=False)
    xr.testing.assert_allclose(streamed.analysis_error, result.analysis_error, atol=1e-5)
    for name in "influence", "loo_depar", "impact":
        np.testing.assert_allclose(streamed.feedback[name], result.feedback[name], atol=1e-5)

    case.table.loc[1, "value"] += 1
    change = case.flat(assessed(case, *settings).increment) - case.flat(result.increment)
    assert case.H[1] @ change == pytest.approx(float(result.feedback["influence"][1]), 1e-5)


def test_a_particle_filters_influence_is_a_derivative():
    case = Case("ring", count=4)
    config = case.config(method="pf", analysis_error=True)
    result = case.analyse(config)
    case.table.loc[1, "value"] += 1e-5
    change = case.flat(case.analyse(config).increment) - case.flat(result.increment)
    assert case.H[1] @ change / 1e-5 == pytest.approx(float(result.feedback["influence"][1]), 1e-3)
    assert result.feedback["loo_depar"].isnull().all()


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_without_reports_the_error_is_the_forecasts_spread(method):
    case = Case("ring")
    case.table["value"] = np.nan
    result = case.analyse(case.config(method=method, analysis_error=True))
    assert misfit(case.flat(result.analysis_error), case.perturbations.std(axis=1, ddof=1)) < 1e-6
