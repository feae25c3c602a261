"""A model over a window of equal slots, and its tangent linear. JAX transposes that into the adjoint."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.errors import users_code
from hybridvar.models.base import Model


@pytree
class Dynamics:
    host: Tensor | None  # at the start of the window; it drives the boundaries, and is not analysed
    model: Model = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)  # in a cycle
    time: Tensor = 0.0  # at the start of the window

    def slot(self, state: Tensor) -> tuple[Tensor, "Dynamics"]:
        """The state one slot later, and the dynamics from there."""
        state, host = self.model.advance(state, self.host, self.model.steps // self.slots, self.time)
        return state, replace(self, host=host, time=self.time + self.model.seconds / self.slots)

    def trajectory(self, start: Tensor, forcing: Tensor | None = None) -> Tensor:
        """The start and every slot after it, (slots + 1, fields, ny, nx). `forcing` is added at the end of each."""

        def one(carried: tuple[Tensor, Dynamics], added: Tensor | None) -> tuple[tuple[Tensor, Dynamics], Tensor]:
            state, onward = carried[1].slot(carried[0])
            state = state if added is None else state + added
            return (state, onward), state

        return jnp.concatenate([start[None], jax.lax.scan(one, (start, self), forcing, self.slots)[1]])


@jax.jit
def _propagate(dynamics: Dynamics, state: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Dynamics]:
    following, tangent, onward = jax.linearize(dynamics.slot, state, has_aux=True)
    moved = jax.vmap(lambda column: tangent(column.reshape(state.shape)).ravel(), 1, 1)(columns)
    return following, moved, onward


def propagate(dynamics: Dynamics, state: Array, columns: Array) -> tuple[Array, Array, Dynamics]:
    """Over one slot: the state, the tangent linear applied to flat columns (n, r), and the dynamics from there."""
    following, moved, onward = _propagate(dynamics, state, columns)
    return np.asarray(following), np.asarray(moved), onward


def require_derivatives(model: Model) -> None:
    """Refuse, before any work, a step that JAX cannot differentiate both ways."""

    def both_ways(state: Tensor) -> Tensor:
        return jax.vjp(lambda change: jax.jvp(model.stepped, [state], [change])[1], state)[1](state)

    needs = "needs the model's tangent linear and adjoint, which JAX cannot give ("
    with users_code(needs, "). 4denvar and the ensemble filters need neither."):
        jax.eval_shape(both_ways, np.zeros(model.space.shape))
