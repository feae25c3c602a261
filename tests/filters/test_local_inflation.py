"""Inflation that varies in space."""

import numpy as np
import pytest

import hybridvar
from hybridvar import InputError, Space, Variable
from hybridvar.filters.inflation import Adaptation, InflationState
from hybridvar.filters.local_inflation import LocalRule, estimated
from hybridvar.geometry import Correlation, Taper
from hybridvar.observations import Observations

SPACE = Space(hybridvar.ring(200), [Variable("a", pressure=(3e4, 9e4))])


def rule(**keys):
    keys = {"taper": Taper(Correlation(4.0)), "uncertainty": 0.3, "decay": 0.0, "rests_at_one": True} | keys
    return LocalRule(limits=Adaptation(minimum=0.1), **keys)


def reports(x, pressure=9e4):
    zeros = np.zeros(len(x))
    return Observations.of(zeros.astype(int), zeros, zeros + 1, zeros, x, zeros + pressure)


def test_the_update_is_miyoshis():
    assert estimated(1.1, 150.0, 40.0, 100.0, 0.04) == pytest.approx(1.10092, abs=1e-5)
    assert estimated(1.1, 0.0, 0.0, 0.0, 0.04) == 1.1


def test_each_point_and_level_sums_the_reports_with_their_tapers():
    rng = np.random.default_rng(0)
    x, scaled, innovation = rng.uniform(0, 199, 60), rng.normal(0, 0.4, (60, 5)), rng.normal(0, 1.5, 60)
    tapered_rule = rule(taper=Taper(Correlation(4.0), Correlation(1.0)), uncertainty=0.1)
    factor = tapered_rule(InflationState(1.2), SPACE, reports(x), scaled, innovation)[1]
    gap = np.abs(np.arange(200)[:, None] - x)
    for field, vertical in enumerate([np.exp(-(np.log(3) ** 2) / 2), 1]):
        w = vertical * np.exp(-(np.minimum(gap, 200 - gap) ** 2) / 32)
        a, b, c = w @ innovation**2, w @ (scaled**2).sum(axis=1) / 1.44, w.sum(axis=1)
        expected = 1.44 + 0.01 * ((a - c) / b - 1.44) / (0.01 + 2 / c * ((1.44 * b + c) / b) ** 2)
        np.testing.assert_allclose(factor[field, 0] ** 2, expected, rtol=1e-6)


def test_it_finds_the_factor_of_each_region():
    """The ensemble's variance is 1 before inflation, and the error's is 4 in one half of the ring."""
    rng, x, state = np.random.default_rng(1), np.arange(200.0), InflationState()
    true, spread, seen = np.where(x < 100, 2.0, 1.0), np.ones(200), []
    for _ in range(300):
        innovation = np.sqrt(true**2 + 1) * rng.standard_normal(200)
        state, factor, _ = rule()(state, SPACE, reports(x), spread[:, None], innovation)
        seen.append(spread := factor[0, 0])
    mean = np.mean(seen[150:], axis=0)
    np.testing.assert_allclose([mean[20:80].mean(), mean[120:180].mean()], [2, 1], rtol=0.05)


@pytest.mark.parametrize(("rests_at_one", "rest"), [(True, 1), (False, 4)])
def test_far_from_reports_it_returns_to_rest(rests_at_one, rest):
    before = np.where(np.abs(np.arange(200) - 50) < 40, 2.0, 3.0).reshape(1, 1, 200)
    local_rule, x = rule(decay=0.1, rests_at_one=rests_at_one, uncertainty=1e-6), np.array([50.0])
    factor = local_rule(InflationState(local=before), SPACE, reports(x), np.ones((1, 3)), np.ones(1))[1]
    assert factor[0, 0, 150] ** 2 == pytest.approx(9 + 0.1 * (rest - 9))


def test_it_keeps_a_filter_on_the_truth_that_is_lost_without_it():
    config = {
        "method": "letkf",
        "model": "lorenz96",
        "cycling": {"cycles": 300, "spin_up": 150, "members": 6},
        "observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 1}}}, "quality_control": False},
        "localization": {"length": 4},
    }
    local, plain = (
        hybridvar.run(config, settings=[f"perturbations.inflation={inflation}"]).summary for inflation in ("local", 1)
    )
    assert local["rmse"]["analysis"]["state"] < 0.33 < plain["rmse"]["analysis"]["state"]
    assert 0.7 < local["spread"]["background"]["state"] / local["rmse"]["background"]["state"] < 1.5
    with pytest.raises(InputError, match="local needs a localization"):
        hybridvar.run(config, settings=["perturbations.inflation=local", "method=etkf", "localization=null"])
