import jax
import numpy as np
import pytest
import yaml

import hybridvar
from hybridvar.filters.growing import singular_vectors
from hybridvar.geometry.energy import energy_weights
from hybridvar.models import BUILT_IN, forecast, settled
from hybridvar.models.dynamics import Dynamics
from tests.cases import Case, misfit


def test_singular_vectors_are_those_of_the_finite_difference_propagator(x64):
    model, rng = BUILT_IN["lorenz96"](size=12, steps=6).build(), np.random.default_rng(0)
    state, weights = settled(model, model.initial(rng)), rng.uniform(0.5, 2, (1, 1, 12))
    ahead, behind = (forecast(model, state + sign * 1e-6 * np.eye(12)[:, None, None])[0] for sign in (1, -1))
    root = np.sqrt(weights.ravel())
    expected = np.linalg.svd(root[:, None] * (ahead - behind).reshape(12, 12).T / 2e-6 / root)[2][:3]
    vectors = singular_vectors(Dynamics(None, model, 2), state, weights, 3, rng).reshape(3, 12) * root
    assert np.abs(np.sum(vectors * expected, axis=1)) == pytest.approx(1, abs=1e-4)


def test_the_energy_of_shallow_water():
    with jax.enable_x64(True):
        space = BUILT_IN["shallow_water"](nx=12, ny=12).build().space
    weights = energy_weights(space, np.full(space.shape, 2000.0))
    assert weights.sum(axis=(1, 2)) == pytest.approx([1, 1, 9.80665 / 2000])


def test_breeding_rescales_each_member_and_ignores_the_observations():
    case = Case()
    result = case.analyse(settings=["perturbations={method: breeding, amplitude: 0.5}"])
    energy = 0.25 * np.diag(case.static_covariance()).sum()
    expected = case.perturbations * np.sqrt(energy / np.sum(case.perturbations**2, axis=0))
    perturbations = case.flat(result.members, "member") - case.flat(result.analysis)
    assert misfit(perturbations.T, expected - expected.mean(axis=1, keepdims=True)) < 1e-9


@pytest.mark.long
def test_the_generators_differ_in_growth_and_one_page_shows_their_spectra(tmp_path):
    config = yaml.safe_load(hybridvar.example("lorenz96_hirlam"))
    config |= {"diagnostics": True, "perturbations": {}, "cycling": {"cycles": 30, "members": 6, "initial_error": 0.1}}
    names = "etkf", "breeding", "singular_vectors"
    config["study"] = {"runs": {name: {"perturbations.method": name} for name in names}}
    runs, growth = hybridvar.run(config, output=tmp_path, report=False).runs, {}
    for name, run in runs.items():
        growth[name] = np.mean(
            run.history["spread_background"].values[11:] / run.history["spread_analysis"].values[10:-1]
        )
    assert growth["singular_vectors"] > 1.15 * growth["breeding"] > 1.15
    page = hybridvar.compare([tmp_path / name for name in names], output=tmp_path / "page.html").page
    assert "Variance spectra of the perturbations" in page.read_text("utf-8")


def test_the_enkf_moves_its_mean_by_the_schur_localised_gain():
    case = Case()
    config = case.config(method="enkf", perturbations={"method": None}, localization=1.5)
    config["localization"]["vertical_length"] = 0.5
    y, x = np.indices(case.domain.shape).reshape(2, -1)
    log, levels = np.log(case.table["pressure"].fillna(850e2) / 100).to_numpy(), np.log(np.minimum(case.pressure, 850))

    def taper(y, x, heights):
        square = (14 * (y[:, None] - case.y)) ** 2 + (10 * (x[:, None] - case.x)) ** 2
        return np.exp(-square / (2 * 15**2) - (heights[:, None] - log) ** 2 / (2 * 0.5**2))

    crossed = np.cov(case.perturbations) @ case.H.T
    total = taper(case.y, case.x, log) * (case.H @ crossed) + np.diag(case.error**2)
    expected = (
        taper(np.tile(y, 7), np.tile(x, 7), np.repeat(levels, len(y)))
        * crossed
        @ np.linalg.solve(total, case.innovation)
    )
    assert misfit(case.flat(case.analyse(config).increment), expected) < 1e-9
