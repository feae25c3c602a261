"""Parameters that are estimated with the state. The oracle is the dense Kalman filter of both together."""

import jax
import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar import InputError
from hybridvar.config import load
from hybridvar.covariance.dense import covariance_times
from hybridvar.cycling import loop
from hybridvar.factories.experiment import build_experiment
from hybridvar.factories.static import static_covariance
from tests.cases import misfit
from tests.marks import long

SOURCE = """
import numpy as np

import hybridvar as hv


def build(source=1.0, slope=-0.2, traced=False):
    def step(state):
        return 0.8 * state[..., np.arange(5) - 1] + source + slope * np.arange(5)

    space = hv.Space(hv.ring(5), [hv.Variable("state")])
    return hv.Model(space, step, lambda rng: rng.standard_normal(space.shape), steps=2, settle=1, traced=traced)
"""
FORCING = yaml.safe_load(hybridvar.example("lorenz96_forcing"))
UNLOCALISED = ["hybrid.static_weight=0", "localization=none", "solver.tolerance=1e-10"]
DRIFT = "model.estimate.source.drift=0.3"
ONE_SLOT = ["cycling.slots=1", "cycling.analysis_slot=null"]
STEP = np.block([[0.8 * np.roll(np.eye(5), 1, 0), np.c_[np.ones(5), np.arange(5)]], [np.zeros((2, 5)), np.eye(2)]])


@pytest.fixture
def linear(tmp_path):
    (tmp_path / "linear.py").write_text(SOURCE)
    estimate = {"source": {"mean": 0, "sigma": 2}, "slope": {"mean": 0.1, "sigma": 0.5}}
    return {
        "model": {"name": "linear:build", "folder": tmp_path, "estimate": estimate},
        "cycling": {"cycles": 3, "slots": 2, "analysis_slot": 1, "members": 6, "initial_error": "static"},
        "observations": {
            "networks": {"some": {"placement": "grid", "stride": 2, "when": "all", "errors": {"state": 0.5}}},
            "quality_control": False,
        },
        "static": {"variables": {"state": {"sigma": 1.3, "length": 0.5}}},
    }


def against_the_kalman_filter(config, cycles):
    """Yield each cycle's state and scores, with the dense filter's mean and covariance of the state and parameters."""
    experiment = build_experiment(config)
    state = experiment.start()
    mean = np.r_[state.states[0].ravel(), 0, 0.1]
    covariance = np.diag([0] * 5 + [4, 0.25])
    covariance[:5, :5] = covariance_times(static_covariance(config, experiment.model.space)[0], np.eye(5))
    step = np.linalg.matrix_power(STEP, 2 // experiment.slots)
    for _ in range(cycles):
        state, record = loop.cycle(experiment, state)
        reports = record.reports.observations
        covariance[5, 5] += config.model.estimate["source"].drift ** 2
        for slot in range(1, experiment.slots + 1):
            mean = step @ mean
            covariance = step @ covariance @ step.T
            operator = np.eye(7)[reports.x[reports.slot == slot].astype(int)]
            gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + 0.25 * np.eye(3))
            mean = mean + gain @ (reports.value[reports.slot == slot] - operator @ mean)
            covariance = covariance - gain @ operator @ covariance
        yield state, record, mean, covariance


@pytest.mark.usefixtures("x64")
@pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
@pytest.mark.parametrize(
    "settings",
    [
        ["method=etkf"],
        ["method=ienks"],
        *long(
            ["method=etkf", "model.parameters.traced=true"],
            ["method=letkf", "localization.length=1e5"],
            ["method=4denvar", *UNLOCALISED],
            ["method=hybrid", *UNLOCALISED, *ONE_SLOT],
        ),
    ],
    ids=" ".join,
)
def test_on_a_linear_model_it_is_the_kalman_filter_of_the_state_and_the_parameters(linear, settings):
    for state, record, mean, covariance in against_the_kalman_filter(load(linear, settings), cycles=3):
        assert misfit(record.scores["estimate"][1], mean[5:]) < 1e-6
        assert misfit(state.states[0].ravel(), mean[:5]) < 1e-6
        assert misfit(state.estimate.covariance, covariance[5:, 5:]) < 1e-6
        assert misfit(state.estimate.sensitivity.reshape(2, 5).T @ state.estimate.covariance, covariance[:5, 5:]) < 1e-6


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_with_a_drift_it_stays_near_that_filter(linear):
    for state, _, mean, covariance in against_the_kalman_filter(load(linear, ["method=etkf", DRIFT]), cycles=20):
        spread = np.sqrt(covariance.diagonal()[5:])
        assert np.all(np.abs(state.estimate.mean - mean[5:]) < 0.5 * spread)
        np.testing.assert_allclose(state.estimate.spread, spread, rtol=0.2)


def test_the_departures_are_those_of_the_corrected_state(linear):
    with jax.enable_x64(True):
        ((_, record, mean, _),) = against_the_kalman_filter(load(linear, ["method=etkf", *ONE_SLOT]), cycles=1)
    residual = record.reports.observations.value - mean[:5:2]
    assert record.scores["an_depar_square"][1].item() == pytest.approx(np.mean(residual**2))


@pytest.mark.long
def test_without_reports_the_first_guess_stays_and_only_its_drift_adds_to_its_spread(linear):
    history = hybridvar.run(linear, settings=["method=etkf", DRIFT, "observations.networks.some.first=3"]).history
    assert history["estimate"].dims == ("cycle", "parameter")
    assert history["estimate"][:2].values.tolist() == [[0, 0.1]] * 2
    np.testing.assert_allclose(history["estimate_spread"][1], [np.sqrt(4 + 2 * 0.3**2), 0.5])


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_nothing_that_the_forecasts_start_from_knows_the_true_parameter():
    def start(forcing):
        settings = ["method=hybrid", "static={climatology: true}", f"model.parameters.forcing={forcing}"]
        experiment = build_experiment(load(FORCING, settings))
        state = experiment.start()
        return state.truth, state.states - state.truth, experiment.scheme.static_variance

    (truth, errors, variance), (other_truth, other_errors, other_variance) = start(8), start(10)
    assert np.abs(truth - other_truth).max() > 1
    np.testing.assert_allclose(errors, other_errors, atol=1e-12)
    assert variance == other_variance


@pytest.mark.long
def test_a_restart_changes_nothing_and_the_page_shows_the_estimate(tmp_path):
    hybridvar.run(FORCING, settings=["cycling.cycles=3"], output=tmp_path, report=False)
    resumed = hybridvar.run(FORCING, settings=["cycling.cycles=6"], output=tmp_path)
    xr.testing.assert_equal(resumed.history, hybridvar.run(FORCING, settings=["cycling.cycles=6"]).history)
    assert resumed.summary["estimate"] == {"forcing": resumed.history["estimate"][-1].item()}
    assert (tmp_path / "report.html").read_text("utf-8").count("Estimated parameters") >= 2


@pytest.mark.long
def test_the_forcing_of_lorenz96_is_found_with_a_spread_that_fits_its_error():
    settings = ["cycling={cycles: 100, spin_up: 50, members: 10, initial_error: 0.1, seeds: [1, 2, 3, 4]}"]
    history = hybridvar.run(FORCING, settings=settings).history.sel(parameter="forcing")
    error = history["estimate"] - 8
    assert abs(error[:, 0]).min() > 1 and abs(error[:, -1]).max() < 0.2
    assert 0.5 < np.sqrt(((error / history["estimate_spread"])[:, 20:] ** 2).mean()) < 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.estimate={forcng: {mean: 6, sigma: 1}}"], "model.estimate.*Did you mean 'forcing'"),
        (["model.estimate.forcing.sigma=0"], "sigma"),
        (["model.estimate={size: {mean: 40, sigma: 1}}"], "model.estimate: size: .*integer"),
        (["model.estimate={time_step: {mean: 0.05, sigma: 0.01}}"], "time step cannot be estimated"),
        (["model={name: kuramoto_sivashinsky, estimate: {length: {mean: 99, sigma: 1}}}"], "JAX cannot trace"),
        (["method=pf"], "model.estimate cannot be used with method pf"),
        (["method=4dvar"], "model.estimate cannot be used with method 4dvar"),
        (["method=ekf"], "model.estimate cannot be used with method ekf"),
        (["impact=true"], "model.estimate cannot be used with impact"),
        (["cycling.background=climatology"], "model.estimate cannot be used with cycling.background"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        hybridvar.run(FORCING, settings=settings)
