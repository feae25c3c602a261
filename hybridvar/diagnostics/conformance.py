"""The tests that every model must pass, the user's own included."""

import jax
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.diagnostics.checks import Check, adjoint, relative, taylor
from hybridvar.errors import InputError, concerning, warn
from hybridvar.models import Model, forecast, settled
from hybridvar.models.dynamics import require_derivatives


def conformance(model: Model, rng: np.random.Generator) -> list[Check]:
    outer = model.outermost
    first = settled(outer, outer.initial(rng))
    whole = np.stack([first, settled(outer, first, 3)])
    states, hosts = (whole, None) if model.nest is None else (model.nest.cut(whole), whole)
    together = forecast(model, states, hosts)[0]

    @jax.jit
    def advance(state: Tensor) -> Tensor:
        return model.advance(state, None if hosts is None else hosts[0])[0]

    size = states.std(axis=(0, 2, 3))[:, None, None]
    size[size == 0] = 1
    direction = states[1] - states[0] + 1e-3 * size * rng.standard_normal(states[0].shape)
    alone = advance(states[0])
    found = [
        Check("model: stays finite", float(np.mean(~np.isfinite(together))), 0),
        Check("model: a member alone and among others", relative(alone - together[0], alone), 1e-9),
    ]
    try:
        with concerning("4D-Var"):
            require_derivatives(model)
    except InputError as error:
        warn(str(error))
        return [*found, Check("model: tangent linear", np.nan, 1e-4)]
    tangent = jax.linearize(advance, states[0])[1]
    # The step is tiny, so that it is unlikely to straddle a switch such as a floor on humidity.
    difference = (advance(states[0] + 1e-7 * direction) - advance(states[0] - 1e-7 * direction)) / 2e-7
    return [
        *found,
        taylor("model", lambda state: advance(state) / size, states[0], direction, tangent(direction) / size),
        Check("model: tangent linear", relative((difference - tangent(direction)) / size, difference / size), 1e-4),
        adjoint("model: adjoint", lambda flat: tangent(flat.reshape(direction.shape)), direction.size, rng),
    ]
