from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hybridvar.diagnostics.conformance import conformance
from hybridvar.models import BUILT_IN, forecast, settled
from hybridvar.models.lorenz96 import Lorenz96
from hybridvar.models.shallow_water import LimitedArea, ShallowWater
from tests.cases import misfit

pytestmark = pytest.mark.usefixtures("x64")


SMALL = {
    "atmosphere": {"truncation": 10, "levels": 4},
    "regional": {"host_truncation": 10, "levels": 4, "nx": 20, "ny": 16, "spacing_km": 400, "boundary_points": 2},
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name in SMALL)) for name in BUILT_IN])
@pytest.mark.long
def test_every_model_conforms(name):
    assert [
        check
        for check in conformance(BUILT_IN[name](**SMALL.get(name, {})).build(), np.random.default_rng(0))
        if not check.passed
    ] == []


def test_a_model_with_a_wrong_derivative_does_not():
    model = Lorenz96().build()
    broken = replace(model, step=lambda x: 0.9 * model.step(x) + 0.1 * jax.lax.stop_gradient(model.step(x)))
    assert [check.name for check in conformance(broken, np.random.default_rng(0)) if not check.passed] == [
        "model: Taylor test",
        "model: tangent linear",
    ]


def test_lorenz96_follows_its_equation():
    model = Lorenz96(time_step=0.005, steps=40).build()
    start = settled(model, model.initial(np.random.default_rng(0)))
    i = np.arange(40)
    exact = solve_ivp(
        lambda _, x: (x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x + 8, (0, 0.2), start.ravel(), rtol=1e-11, atol=1e-11
    )
    assert misfit(settled(model, start, 1).ravel(), exact.y[:, -1]) < 1e-6


def test_balanced_jets_are_steady():
    parameters = ShallowWater(jet_width_km=600, jet_pairs=1, jet_speed=30)
    jets = np.repeat(parameters.jets(parameters.grid().y.coordinates), 48, axis=2)
    after = settled(parameters.build(), jets, 4)
    assert misfit(after[:2], jets[:2]) < 5e-3
    assert after[2].mean() == pytest.approx(2000)


def test_a_gravity_wave_has_its_frequency():
    parameters = ShallowWater(jet_speed=0, relaxation_days=1e9, damping_hours=1e9)
    k = 2 * np.pi / 9600e3
    wave = np.cos(k * parameters.grid().x.coordinates) * np.ones((32, 1))
    after = settled(parameters.build(), np.stack([0 * wave, 0 * wave, 2000 + 1e-3 * wave]), 1)
    gravity = 9.80665 * 2000 * k**2
    expected = (1e-8 + gravity * np.cos(np.sqrt(1e-8 + gravity) * 21600)) / (1e-8 + gravity)
    assert misfit((after[2] - 2000) / 1e-3, expected * wave) < 1e-3


@pytest.mark.long
def test_the_jets_stay_active_and_unpredictable():
    model, rng = ShallowWater().build(), np.random.default_rng(0)
    state = settled(model, model.initial(rng), 500)
    assert state[1].std() > 10
    pair = np.stack([state, state + 1e-3 * rng.standard_normal(state.shape)])
    for _ in range(60):
        pair = forecast(model, pair)[0]
    assert np.diff(pair[:, :2], axis=0).std() > 0.1


def test_a_limited_area_follows_its_host():
    model = LimitedArea().build()
    host = settled(model.outermost, model.outermost.initial(np.random.default_rng(0)))[None]
    state, driven = forecast(model, model.nest.cut(host), host)
    np.testing.assert_allclose(driven, forecast(model.outermost, host)[0], atol=1e-9)
    np.testing.assert_allclose(state[..., 0], model.nest.cut(driven)[..., 0], atol=1e-9)
    assert (state - model.nest.cut(driven))[0, :2].std() < 0.05 * (driven - host)[0, :2].std()


@pytest.mark.long
def test_the_atmosphere_keeps_its_mass_and_grows_westerly_jets():
    model = BUILT_IN["atmosphere"](**SMALL["atmosphere"]).build()
    space, start = model.space, model.initial(np.random.default_rng(0))
    state, latitude = settled(model, start), np.abs(space.grid.y.coordinates)
    assert np.sum(state[-1] * space.grid.area) == pytest.approx(1e5, rel=2e-3)
    assert state[space.fields("u")][1, (latitude > 25) & (latitude < 60)].mean() > 5
    q = state[space.fields("q")]
    assert q.min() >= 0 and q[-1, latitude < 20].mean() > 3 * q[-1, latitude > 60].mean() > 0
