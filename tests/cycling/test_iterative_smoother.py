"""The iterative smoother, against the dense smoother of a linear model and a direct minimisation of a nonlinear J."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

import hybridvar
from hybridvar import InputError
from hybridvar.config import load
from hybridvar.cycling import loop
from hybridvar.factories.experiment import build_experiment
from tests.cases import misfit
from tests.cycling.test_linear_model import FULL, SLOTS, posterior, run

LORENZ63 = {
    "method": "ienks",
    "model": {"name": "lorenz63", "parameters": {"steps": 40}},
    "cycling": {"cycles": 1, "slots": 2, "members": 6, "seed": 2, "initial_error": 0.1},
    "observations": {
        "networks": {"all": {"placement": "grid", "when": "all", "errors": {"state": 0.01}}},
        "quality_control": False,
    },
    "solver": {"tolerance": 1e-8, "outer_loops": 30},
}


def test_on_a_linear_model_it_is_the_kalman_smoother_after_one_iteration():
    result = run("ienks", FULL, "cycling.cycles=3", "solver.tolerance=1e-6", "analysis_error=true")
    mean, variance = posterior(3)
    assert misfit(result.window["tracer"], mean[-SLOTS - 1 :]) < 1e-6
    assert misfit(result.members["tracer"].var("member", ddof=1), variance) < 1e-6
    assert misfit(result.analysis_error["tracer"], np.sqrt(variance)) < 1e-6
    assert result.history["iterations"].values.tolist() == [1, 1, 1]
    assert result.summary["dfs"] == pytest.approx(
        run("etkf", FULL, "cycling.cycles=3", "analysis_error=true").summary["dfs"]
    )


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_on_a_nonlinear_model_it_finds_the_minimum_that_the_etkf_misses():
    experiment = build_experiment(load(LORENZ63))
    first = experiment.start()
    state, record = loop.cycle(experiment, first)
    members = first.states[1:]
    root = (members - members.mean(axis=0)) / np.sqrt(5)
    reports = record.reports.observations

    def trajectory(weights):
        states = [members.mean(axis=0) + np.tensordot(weights, root, 1)]
        for _ in range(2):
            states.append(np.asarray(experiment.model._run_one(states[-1], None, 20, 0.0, ())[0]))
        return np.reshape(states, (3, 3))

    def residuals(weights):
        return np.r_[weights, (reports.value - trajectory(weights)[reports.slot, reports.x.astype(int)]) / 0.01]

    minimum = least_squares(residuals, np.zeros(6), xtol=1e-14, ftol=1e-14)
    best = trajectory(minimum.x)
    np.testing.assert_allclose(state.window.reshape(3, 3), best, atol=1e-4)

    slopes = np.array([trajectory(minimum.x + step)[-1] - best[-1] for step in 1e-6 * np.eye(6)]) / 1e-6
    covariance = slopes.T @ np.linalg.inv(minimum.jac.T @ minimum.jac) @ slopes
    assert misfit(np.cov(state.states[1:, 0, 0].T), covariance) < 0.01

    one_step = hybridvar.run(LORENZ63, settings=["solver.outer_loops=1"])
    assert np.abs(one_step.window["state"].values.reshape(3, 3) - best).max() > 1e-2


def drifting(noise):
    def step(state, rng):
        return 0.9 * np.roll(state, 1, -1) + noise * rng.standard_normal(state.shape)

    space = hybridvar.Space(hybridvar.ring(5), [hybridvar.Variable("state")])
    return hybridvar.Model(space, step, lambda rng: rng.standard_normal(space.shape), steps=2, settle=1, traced=False)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_on_a_linear_model_in_python_it_is_the_etkf_of_the_same_noise(noise):
    config = {key: LORENZ63[key] for key in ("cycling", "observations")}
    settings = ["observations.networks.all.errors.state=0.2", "cycling.initial_error=1"]
    smoothed = hybridvar.run(config, model=drifting(noise), settings=[*settings, "method=ienks"])
    assert smoothed.history["iterations"].item() == 1
    etkf = hybridvar.run(config, model=drifting(noise), settings=[*settings, "method=etkf", "cycling.analysis_slot=2"])
    xr.testing.assert_allclose(smoothed.members, etkf.members, atol=1e-9)


@pytest.mark.long
def test_a_restart_changes_nothing_and_a_cycle_may_have_no_reports(tmp_path):
    settings = ["observations.networks.all.every=2", "perturbations={rotate: true, inflation: 1.1}"]
    hybridvar.run(LORENZ63, settings=[*settings, "cycling.cycles=2"], output=tmp_path, report=False)
    resumed = hybridvar.run(LORENZ63, settings=[*settings, "cycling.cycles=4"], output=tmp_path, report=False)
    xr.testing.assert_equal(resumed.history, hybridvar.run(LORENZ63, settings=[*settings, "cycling.cycles=4"]).history)
    assert (resumed.history["iterations"] > 0).values.tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("cycling.background=control", "only 'mean'"), ("impact=true", "not linear in the innovations")],
)
def test_refusals(setting, message):
    with pytest.raises(InputError, match=message):
        hybridvar.run(LORENZ63, settings=[setting])
