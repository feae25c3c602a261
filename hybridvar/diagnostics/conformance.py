"""Run the tests that every model must pass, the user's own included."""

from collections.abc import Callable

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.diagnostics.self_tests import SelfTest, adjoint_test, relative, taylor
from hybridvar.errors import InputError, concerning, warn
from hybridvar.models import Model, forecast, settled
from hybridvar.models.dynamics import require_derivatives

_TANGENT_TOLERANCE = 1e-4
_TINY_STEP = 1e-7  # so that a centred difference is unlikely to straddle a switch, such as a floor on humidity


def _two_states(model: Model, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Return two settled states of a model (2, fields, ny, nx), and their hosts' states if the model is nested."""
    outermost = model.outermost
    first = settled(outermost, outermost.initial(rng))
    second = settled(outermost, first, 3)
    states = np.stack([first, second])
    if model.nest is None:
        return states, None
    return model.nest.cut(states), states


def _derivative_checks(
    advance: Callable[[Tensor], Tensor], state: Array, direction: Array, scale: Array, rng: np.random.Generator
) -> list[SelfTest]:
    """Test the tangent linear and the adjoint of `advance` at a state, along a direction.

    Each field is divided by its `scale` (fields, 1, 1) when the tangent is tested, so that all count alike.
    """
    _, tangent_linear = jax.linearize(advance, state)
    slope = tangent_linear(direction)
    ahead = advance(state + _TINY_STEP * direction)
    behind = advance(state - _TINY_STEP * direction)
    centred_difference = (ahead - behind) / (2 * _TINY_STEP)
    tangent_error = relative((centred_difference - slope) / scale, centred_difference / scale)
    return [
        taylor("model", lambda start: advance(start) / scale, state, direction, slope / scale),
        SelfTest("model: tangent linear", tangent_error, _TANGENT_TOLERANCE),
        adjoint_test("model: adjoint", lambda flat: tangent_linear(flat.reshape(direction.shape)), direction.size, rng),
    ]


def conformance(model: Model, rng: np.random.Generator) -> list[SelfTest]:
    """Test that a model stays finite, forecasts a member alone as it does among others, and has the right derivatives.

    A model in JAX without derivatives fails the test of its tangent linear, with a warning that says why. One that is
    not traced must repeat its forecast, noise and all, or else a run could not resume.
    """
    states, hosts = _two_states(model, rng)
    together = forecast(model, states, hosts)[0]
    stays_finite = SelfTest("model: stays finite", float(np.mean(~np.isfinite(together))), tolerance=0)
    if not model.traced:
        again = forecast(model, states)[0]
        return [
            stays_finite,
            SelfTest("model: repeats its forecast", relative(again - together, together), tolerance=0),
        ]

    @jax.jit
    def advance(state: Tensor) -> Tensor:
        return model.advance(state, None if hosts is None else hosts[0])[0]

    scale = states.std(axis=(0, 2, 3))[:, None, None]
    scale[scale == 0] = 1
    direction = states[1] - states[0] + 1e-3 * scale * rng.standard_normal(states[0].shape)
    alone = advance(states[0])
    checks = [
        stays_finite,
        SelfTest("model: a member alone and among others", relative(alone - together[0], alone), tolerance=1e-9),
    ]
    try:
        with concerning("4D-Var"):
            require_derivatives(model)
    except InputError as error:
        warn(str(error))
        return [*checks, SelfTest("model: tangent linear", np.nan, _TANGENT_TOLERANCE)]
    return checks + _derivative_checks(advance, states[0], direction, scale, rng)
