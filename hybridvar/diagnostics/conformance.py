"""The tests that every model must pass, the user's own included."""

import jax
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.diagnostics.checks import Check, adjoint, relative
from hybridvar.models import Model, forecast, settled


def conformance(model: Model, rng: np.random.Generator) -> list[Check]:
    outer = model.outermost
    first = settled(outer, outer.initial(rng))
    whole = np.stack([first, settled(outer, first, 3)])
    states, hosts = (whole, None) if model.nest is None else (model.nest.cut(whole), whole)
    together = forecast(model, states, hosts)[0]

    @jax.jit
    def advance(state: Tensor) -> Tensor:
        return model.advance(state, None if hosts is None else hosts[0])[0]

    direction = states[1] - states[0] + 1e-3 * states[0].std() * rng.standard_normal(states[0].shape)
    alone, tangent = jax.linearize(advance, states[0])
    difference = (advance(states[0] + 1e-5 * direction) - advance(states[0] - 1e-5 * direction)) / 2e-5
    return [
        Check("model: stays finite", float(np.mean(~np.isfinite(together))), 0),
        Check("model: a member alone and among others", relative(alone - together[0], alone), 1e-9),
        Check("model: tangent linear", relative(difference - tangent(direction), difference), 1e-5),
        adjoint("model: adjoint", lambda flat: tangent(flat.reshape(direction.shape)), direction.size, rng),
    ]
