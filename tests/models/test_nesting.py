"""A limited area follows a host that has another grid and fewer steps, in JAX and in plain Python."""

from dataclasses import replace

import numpy as np
import pytest

import hybridvar as hv
from hybridvar.config.twin import ModelChoice
from hybridvar.factories.models import build_model
from hybridvar.models import Nest, forecast

pytestmark = pytest.mark.usefixtures("x64")

KINDS = {"jax": {}, "python": {"traced": False}, "batched": {"traced": False, "batched": True}}
WEIGHT = np.array([[1.0, 0.5, 0.0]])
HOUR = 3600


def nested(host_steps=2, **kind):
    """Return an area of 3 points that decays, in a host of 6 points that gains the hour at which its step starts."""
    host_space = hv.Space(hv.ring(6), [hv.Variable("x")])
    host = hv.Model(
        host_space, lambda x, time: x + time / HOUR, lambda rng: np.zeros((1, 1, 6)), host_steps, dated=True
    )
    nest = Nest(host, None, WEIGHT, onto=lambda x: x[..., ::2] ** 2)
    space = hv.Space(hv.ring(3), [hv.Variable("x")])
    return hv.Model(space, lambda x: 0.9 * x, lambda rng: np.zeros((1, 1, 3)), steps=6, nest=nest, **kind)


@pytest.mark.parametrize("steps", [2, 4, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_the_boundaries_are_linear_in_time_between_the_hosts_steps(kind, steps):
    rng = np.random.default_rng(0)
    states = rng.standard_normal((2, 1, 1, 3))
    hosts = rng.standard_normal((2, 1, 1, 6))
    ends, later_hosts = forecast(nested(**KINDS[kind]), states, hosts, time=HOUR, steps=steps)

    host_at = {0: hosts, 3: hosts + 1, 6: hosts + 1 + 4}
    expected = states
    for hour in range(1, steps + 1):
        shares = [np.interp(hour, [0, 3, 6], unit) for unit in np.eye(3)]
        boundary = sum(share * host[..., ::2] ** 2 for share, host in zip(shares, host_at.values(), strict=True))
        expected = (1 - WEIGHT) * 0.9 * expected + WEIGHT * boundary
    np.testing.assert_allclose(ends, expected, atol=1e-12)
    np.testing.assert_allclose(later_hosts, host_at[steps // 3 * 3], atol=1e-12)


def with_nest(**changes):
    model = nested()
    return replace(model, nest=replace(model.nest, **changes))


@pytest.mark.parametrize(
    "model, message",
    [
        (nested(host_steps=4), "multiple of its host's"),
        (with_nest(host=replace(nested().nest.host, hours=3)), "cycle of the same length"),
        (with_nest(host=replace(nested().nest.host, traced=False)), "its host has traced=False"),
        (with_nest(host=nested()), "a host of its own"),
        (with_nest(weight=np.ones(4)), "the weight of its host"),
        (with_nest(onto=None), "either a window"),
        (with_nest(onto=lambda x: x), "must take the host's state"),
    ],
)
def test_a_nest_that_does_not_fit_is_refused(model, message):
    with pytest.raises(hv.InputError, match=message):
        build_model(ModelChoice.model_validate(model))
