"""Weights found while cycling, by fits between runs and within one."""

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from hybridvar.tuning.adaptive import WeightEstimate
from hybridvar.tuning.fitting import next_trial
from tests.cases import Case

WEIGHT = "hybrid.static_weight"
CONFIG = yaml.safe_load(hybridvar.example("tune_weights"))
ADAPTIVE = [f"{WEIGHT}=adaptive", "cycling.spin_up=0"]


@pytest.mark.long
def test_fitting_between_runs_leads_from_3dvar_to_a_better_hybrid():
    result = hybridvar.tune(CONFIG, settings=["cycling.cycles=500", f"{WEIGHT}=1", f"tuning.parameters=[{WEIGHT}]"])
    rounds = result.summary["rounds"]
    assert result.summary["settled"]
    assert rounds[0][WEIGHT] == 1
    assert 0.2 < result.best[WEIGHT] < 0.7
    assert rounds[-1]["score"] < 0.88 * rounds[0]["score"]


def test_rounds_do_not_swing_between_two_weights_for_ever():
    def fitted(weight):
        """Too sure of the ensemble after a static run, and not at all after a run that lost the truth."""
        return np.where(weight > 0.9, 0.08, np.where(weight < 0.1, 1.0, 0.4))

    tried = [np.ones(1)]
    for _ in range(4):
        tried.append(next_trial(tried, fitted(tried[-1])))
    assert np.ravel(tried) == pytest.approx([1, 0.08, 0.54, 0.4, 0.4])


@pytest.mark.long
def test_a_wrong_observation_error_is_found_without_the_truth():
    settings = ["cycling.cycles=300", "observations.error_factors.everywhere=0.6", "tuning.rounds=3"]
    result = hybridvar.tune(CONFIG, settings=[*settings, "tuning.parameters=[observations.error_factors.everywhere]"])
    assert result.best["observations.error_factors.everywhere"] == pytest.approx(1, abs=0.05)


@pytest.mark.long
def test_the_adaptive_weight_forgets_its_start_and_keeps_its_bounds():
    def weights(*settings):
        run = hybridvar.run(CONFIG, settings=[*ADAPTIVE, "cycling.cycles=500", *settings])
        return run.history["static_weight"].values

    high, low = (weights(f"hybrid.adaptive.initial={start}") for start in ("1", "1/11"))
    assert (high[0], low[0]) == (1, 1 / 11)
    assert high[300:].mean() == pytest.approx(low[300:].mean(), abs=0.05)
    assert 0.25 < high[300:].mean() < 0.65
    assert np.abs(np.diff(high[300:])).max() < 0.05
    bounded = weights("hybrid.adaptive={minimum: 0.7, maximum: 0.8}", "cycling.cycles=100")
    assert bounded.min() == 0.7
    assert bounded.max() <= 0.8


@pytest.mark.long
def test_the_adaptive_weight_survives_a_restart_and_cycles_without_observations(tmp_path):
    def run(cycles, **arguments):
        settings = [*ADAPTIVE, f"cycling.cycles={cycles}", "observations.networks.everywhere.last=8"]
        return hybridvar.run(CONFIG, settings=settings, **arguments)

    run(4, output=tmp_path, report=False)
    resumed = run(12, output=tmp_path)
    xr.testing.assert_equal(resumed.history, run(12).history)
    assert np.ptp(resumed.history["static_weight"].values[8:]) == 0 < np.ptp(resumed.history["static_weight"].values)


def test_without_fading_the_recursion_is_the_running_mean_of_a_quadratic():
    weight, targets = WeightEstimate(0.5), [0.45, 0.52, 0.4, 0.47]
    for target in targets:
        weight = weight.updated(3 * (weight.value - target), 3, np.inf, 0, 1)
    assert weight.value == pytest.approx(np.mean(targets))


def test_a_weight_cannot_be_fitted_without_an_ensemble():
    with pytest.raises(InputError, match="need an ensemble"):
        hybridvar.tune(CONFIG, settings=[f"{WEIGHT}=1", "cycling={cycles: 3}"])


def test_adaptive_is_refused_where_it_cannot_work():
    with pytest.raises(InputError, match="needs cycling"):
        Case().analyse(settings=ADAPTIVE[:1])
    with pytest.raises(InputError, match="leave ensemble_weight out"):
        hybridvar.run(CONFIG, settings=[*ADAPTIVE, "hybrid.ensemble_weight=0.3"])
