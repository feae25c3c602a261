"""The small models follow their equations, which are written out again here and integrated by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hybridvar.models import settled
from hybridvar.models.kuramoto_sivashinsky import KuramotoSivashinsky
from hybridvar.models.lorenz63 import Lorenz63
from hybridvar.models.lorenz96 import Lorenz96TwoScale
from tests.cases import misfit

pytestmark = pytest.mark.usefixtures("x64")


def integrated(tendency, start, time):
    return solve_ivp(lambda _, state: tendency(state), (0, time), start, rtol=1e-10, atol=1e-10).y[:, -1]


def test_lorenz63_follows_its_equations():
    def tendency(state):
        x, y, z = state
        return [10 * (y - x), 28 * x - y - x * z, x * y - 8 * z / 3]

    start = np.array([1.5, -1.5, 25.0])
    after = settled(Lorenz63().build(), start[None, None], 1)
    assert misfit(after.ravel(), integrated(tendency, start, 0.25)) < 1e-5


def test_the_two_scale_model_follows_its_equations():
    def tendency(state):
        x, y = state[:5], state[5:]
        i, j = np.arange(5), np.arange(15)
        slow = x[i - 1] * (x[(i + 1) % 5] - x[i - 2]) - x + 9 - 0.7 * 4 / 6 * y.reshape(5, 3).sum(axis=1)
        fast = -4 * 6 * y[(j + 1) % 15] * (y[(j + 2) % 15] - y[j - 1]) - 4 * y + 0.7 * 4 / 6 * x[j // 3]
        return np.r_[slow, fast]

    def in_a_row(state):
        return np.r_[state[0, 0], state[1:, 0].T.ravel()]

    model = Lorenz96TwoScale(5, 3, forcing=9, coupling=0.7, amplitude_ratio=6, time_ratio=4).build()
    start = model.initial(np.random.default_rng(0))
    assert misfit(in_a_row(settled(model, start, 4)), integrated(tendency, in_a_row(start), 0.2)) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("size", [128, 127])
def test_kuramoto_sivashinsky_converges_to_its_equation(size):
    def derivative(u, order):
        return np.fft.irfft((1j * np.arange(size // 2 + 1) / 16) ** order * np.fft.rfft(u), size)

    def tendency(u):
        return -derivative(u**2, 1) / 2 - derivative(u, 2) - derivative(u, 4)

    model = KuramotoSivashinsky(size).build()
    start = settled(model, model.initial(np.random.default_rng(0)))
    assert start.std() == pytest.approx(1.3, rel=0.2) and abs(start.mean()) < 1e-12
    exact = integrated(tendency, start.ravel(), 1)
    finer = KuramotoSivashinsky(size, time_step=0.05, steps=20).build()
    assert misfit(settled(model, start, 1).ravel(), exact) < 1e-2
    assert misfit(settled(finer, start, 1).ravel(), exact) < 1e-5
