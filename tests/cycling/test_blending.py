"""`hybrid.function` makes maps of σ and of the static weight from each forecast. The oracle is the dense update."""

import numpy as np
import pytest

import hybridvar
from hybridvar import InputError
from hybridvar.config import load
from hybridvar.cycling import loop
from hybridvar.factories.experiment import build_experiment
from tests.cases import misfit
from tests.cycling.test_linear_model import CONFIG, SIZE, correlation

SOURCE = """
import numpy as np


def maps(background, members, gain=1.0):
    return gain * members.std(axis=0), 1 / (1 + np.exp(-background))


def constants(background, members, factor=1.0, weight=0.5):
    return factor, weight


def single(background, members):
    return background
"""


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "blend.py").write_text(SOURCE)
    hybrid = f"hybrid={{function: 'blend:maps', folder: {tmp_path}}}"
    return ["method=hybrid", "cycling.slots=1", "cycling.members=5", "localization.length=1.5", hybrid]


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_each_analysis_is_the_kalman_update_with_the_maps_of_its_own_forecast(settings):
    experiment = build_experiment(load(CONFIG, [*settings, "hybrid.parameters.gain=0.7"]))
    state = experiment.start()
    for _ in range(2):
        state, record = loop.cycle(experiment, state)
        background = record.prior.background.ravel()
        perturbations = record.prior.perturbations[:, 0, 0]
        weight = 1 / (1 + np.exp(-background))
        sigma = 1.3 * 0.7 * perturbations.std(axis=0) * np.sqrt(weight)
        covariance = np.outer(sigma, sigma) * correlation(1.0)
        covariance += np.cov((perturbations * np.sqrt(1 - weight)).T) * correlation(1.5)
        reports = record.reports.observations
        operator = np.stack([np.interp(reports.x, np.arange(SIZE), unit, period=SIZE) for unit in np.eye(SIZE)], 1)
        among = operator @ covariance @ operator.T + np.diag(reports.error**2)
        increment = covariance @ operator.T @ np.linalg.solve(among, reports.value - operator @ background)
        assert misfit(state.states[0].ravel() - background, increment) < 1e-5


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["hybrid.static_weight=0.2"], "replaces hybrid.static_weight"),
        (["method=hybrid_4dvar"], "hybrid.function cannot be used with method hybrid_4dvar"),
        (["hybrid.function=null"], "hybrid.folder needs hybrid.function"),
        (["hybrid.parameters.gian=2"], "hybrid.function.*Did you mean 'gain'"),
        (["hybrid.function=blend:single"], "hybrid.function: must return a pair"),
        (["hybrid.function=blend:constants", "hybrid.parameters.weight=1.2"], "static weight must be from 0 to 1"),
        (["hybrid.function=blend:constants", "hybrid.parameters.factor=[1, 2]"], "σ must be numbers that broadcast"),
    ],
)
def test_refusals(settings, more, message):
    with pytest.raises(InputError, match=message):
        hybridvar.run(CONFIG, settings=[*settings, *more])


def test_a_fit_refuses_it(settings):
    with pytest.raises(InputError, match="function cannot be used in a fit"):
        hybridvar.tune(CONFIG, settings=[*settings, "tuning={method: likelihood, parameters: [static.scale]}"])
