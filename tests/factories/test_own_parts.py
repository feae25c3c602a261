"""The manual's covariance, filter, step and reader of one's own, through the commands."""

from pathlib import Path

import numpy as np
import pytest

import hybridvar
from hybridvar import InputError
from tests.cases import Case, misfit
from tests.test_docs import follow

STATIC = {"function": "mine:two_scales", "parameters": {"short": "12 km", "long": "30 km", "sigma": 0.9}}


@pytest.fixture
def config(command):
    follow("docs/extending.md", None)
    plugged = Case().config(perturbations={"method": "mine:half_gain"})
    return plugged | {"static": STATIC}


def test_in_an_analysis_they_give_their_dense_formulas(config):
    case, log = Case(), np.log([850, 500, 300])
    case.table.to_json("reports.json", orient="records", lines=True, double_precision=15)
    config["observations"] |= {"files": "reports.json", "reader": "mine:read_json"}
    result = hybridvar.analyse(config, ensemble=case.ensemble, output="out", report=False)
    vertical = np.eye(7)
    vertical[:3, :3] = vertical[3:6, 3:6] = np.exp(-0.5 * (np.subtract.outer(log, log) / 0.3) ** 2)
    static = 0.81 * np.kron(vertical, case.domain.correlation(1.2) + 0.5 * case.domain.correlation(3.0)) + 0.01
    hybrid = (static + case.ensemble_covariance(case.domain.correlation(2.0))) / 2
    assert misfit(case.flat(result.increment), case.gain(hybrid) @ case.innovation) < 1e-4
    expected = case.perturbations - case.gain(np.cov(case.perturbations)) @ case.H @ case.perturbations / 2
    assert misfit(case.flat(result.members - result.analysis, "member").T, expected) < 1e-9
    assert hybridvar.check("out/config.yaml", ensemble=case.ensemble).passed


def test_the_manuals_experiment_runs_and_is_checked(config, command):
    assert "new perturbations: mean of zero" in command("check", "mine.yaml").stdout
    summary = hybridvar.run("mine.yaml").summary
    assert summary["spread"]["analysis"]["state"] == pytest.approx(0.35)
    assert summary["rmse"]["analysis"]["state"] < 0.5


def test_check_finds_a_filter_that_moves_the_mean(config):
    Path("bad.py").write_text("def shifted(prior):\n    return prior.perturbations + 1\n")
    table = hybridvar.check(config, ensemble=Case().ensemble, settings=["perturbations.method=bad:shifted"]).table
    assert table[~table["passed"]]["name"].tolist() == ["new perturbations: mean of zero"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["streaming=true"], "streaming cannot be used with .*half_gain"),
        (["static.parameters.shirt=1"], "unknown parameter 'shirt'"),
        (["static={function: 'bad:nothing'}"], "static.function: a covariance is needed"),
        (["perturbations.method=bad:nothing"], "must return finite perturbations"),
        (["perturbations.method=bad:fails"], "bad:fails.*ZeroDivisionError"),
        (["perturbations.method=etfk"], "Did you mean 'etkf'"),
        (["perturbations.steps={rotat: {}}"], "Did you mean 'rotate'"),
    ],
)
def test_what_goes_wrong_with_them_is_named(config, settings, message):
    Path("bad.py").write_text("def nothing(given):\n    pass\n\n\ndef fails(prior):\n    return 1 / 0\n")
    with pytest.raises(InputError, match=message):
        Case().analyse(config, settings=settings, output="out")
