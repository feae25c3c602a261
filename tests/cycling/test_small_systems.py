"""Models of a few numbers, and models that carry a parameter in their state."""

import numpy as np
import pytest

import hybridvar
from hybridvar import InputError

MODEL = """
import jax.numpy as jnp
import numpy as np
import hybridvar

def forced(size: int = 4, forcing: float = 1.0, scatter: float = 0.0):
    space = hybridvar.Space(hybridvar.ring(size), [hybridvar.Variable("a"), hybridvar.Variable("forcing")])
    def step(state):
        return jnp.stack([0.9 * state[0] + state[1], state[1]])
    def initial(rng):
        return np.stack([rng.standard_normal((1, size)), np.full((1, size), forcing + scatter * rng.standard_normal())])
    return hybridvar.Model(space, step, initial, settle=1)
"""
STATIC_START = ["method=3dvar", "cycling.initial_error=static"]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "few.py").write_text(MODEL)
    config = {
        "method": "etkf",
        "model": {"name": "few:forced", "folder": tmp_path},
        "cycling": {"cycles": 20, "members": 8},
        "observations": {"networks": {"all": {"placement": "grid", "errors": {"a": 0.3}}}, "quality_control": False},
    }
    return lambda *settings: hybridvar.run(config, settings=settings, report=False)


def test_a_ring_of_one_point_gives_results_and_refuses_a_spectrum(run):
    assert dict(run("model.parameters.size=1").members.sizes) == {"member": 8, "x": 1}
    with pytest.raises(InputError, match="too few points"):
        run("model.parameters.size=1", "diagnostics=true")


def test_a_random_parameter_starts_away_from_the_truth_and_is_learnt(run):
    history = run("model.parameters.scatter=1", "model.truth={forcing: 3, scatter: 0}").history.sel(variable="forcing")
    assert history["spread_background"][0] > 0.3
    assert history["rmse_analysis"][-1] < 0.2 * history["rmse_background"][0]


def test_a_fixed_parameter_starts_at_the_models_value_with_a_warning(run):
    result = run("model.truth.forcing=3")
    np.testing.assert_allclose(result.analysis["forcing"], 1)
    assert any("'forcing' never varies" in warning for warning in result.summary["warnings"])
    assert not any("'forcing'" in warning for warning in run().summary["warnings"])


def test_a_start_from_the_static_covariance_does_not_give_the_truth_away_in_silence(run):
    result = run(*STATIC_START, "static.variables={a: {sigma: 1, length: 1}}", "model.truth.forcing=3")
    np.testing.assert_allclose(result.analysis["forcing"], 1)
    result = run(*STATIC_START, "static.variables={forcing: {sigma: 1, length: 1}}")
    assert any("'a' starts exactly at the truth" in warning for warning in result.summary["warnings"])
