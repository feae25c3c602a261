"""This module runs a model and its tangent linear over a window of equal slots. JAX derives the adjoint from that."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.errors import InputError, users_code
from hybridvar.models.base import Model


@pytree
class Dynamics:
    """A Dynamics holds a model with all that it needs, besides a state, to run through the slots of a window.

    Its states are those of an analysis, and so are transformed where their variables are.
    """

    host: Tensor | None  # at the start of the window; it drives the boundaries, and is not analysed
    model: Model = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)  # in a cycle
    time: Tensor = 0.0  # at the start of the window

    def slot(self, state: Tensor) -> tuple[Tensor, "Dynamics"]:
        """Return the state one slot later, and the dynamics from there on."""
        transforms = self.model.space.transforms
        steps = self.model.steps // self.slots
        state, host = self.model.advance(transforms.inverse(state), self.host, steps=steps, time=self.time)
        return transforms.forward(state), replace(self, host=host, time=self.time + self.model.seconds / self.slots)

    def trajectory(self, start: Tensor, forcing: Tensor | None = None) -> Tensor:
        """Return the start and the state after every slot, (slots + 1, fields, ny, nx).

        `forcing` (slots, fields, ny, nx) is added at the end of each slot, if it is given.
        """

        def run_slot(
            carried: tuple[Tensor, Dynamics], slot_forcing: Tensor | None
        ) -> tuple[tuple[Tensor, Dynamics], Tensor]:
            state, dynamics = carried
            state, dynamics = dynamics.slot(state)
            if slot_forcing is not None:
                state = state + slot_forcing
            return (state, dynamics), state

        _, later_states = jax.lax.scan(run_slot, (start, self), forcing, length=self.slots)
        return jnp.concatenate([start[None], later_states])


@jax.jit
def _trajectories(dynamics: Dynamics, starts: Tensor) -> Tensor:
    """Return the trajectory from each start, as compiled code."""
    return jax.vmap(dynamics.trajectory)(starts)


def trajectories(dynamics: Dynamics, starts: Array) -> Array:
    """Return the trajectory of any model from each start, (starts, slots + 1, fields, ny, nx).

    All get the same noise, so that they differ by their starts alone.
    """
    if dynamics.model.traced:
        return np.asarray(_trajectories(dynamics, starts))
    runs = [starts]
    for _ in range(dynamics.slots):
        advanced = [dynamics.slot(state) for state in runs[-1]]
        runs.append(np.stack([state for state, _ in advanced]))
        _, dynamics = advanced[0]
    return np.stack(runs, axis=1)


@jax.jit
def _propagate(dynamics: Dynamics, state: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Dynamics]:
    """Advance a state over one slot, and flat perturbations (n, r) by the tangent linear, as compiled code."""
    next_state, tangent_linear, next_dynamics = jax.linearize(dynamics.slot, state, has_aux=True)

    def propagate_column(column: Tensor) -> Tensor:
        return tangent_linear(column.reshape(state.shape)).ravel()

    next_columns = jax.vmap(propagate_column, in_axes=1, out_axes=1)(columns)
    return next_state, next_columns, next_dynamics


def propagate(dynamics: Dynamics, state: Array, columns: Array) -> tuple[Array, Array, Dynamics]:
    """Advance a state over one slot, and flat perturbations `columns` (n, r) by the tangent linear about it.

    Return both, and the dynamics from there on.
    """
    next_state, next_columns, next_dynamics = _propagate(dynamics, state, columns)
    return np.asarray(next_state), np.asarray(next_columns), next_dynamics


def require_derivatives(model: Model) -> None:
    """Refuse, before any work, a step that JAX cannot differentiate both forward and in reverse."""
    if not model.traced:
        raise InputError(
            "needs the model's tangent linear and adjoint, which a model with traced=False does not have. 4denvar and "
            "the ensemble filters need neither."
        )

    def adjoint_of_tangent(state: Tensor) -> Tensor:
        def tangent_linear(perturbation: Tensor) -> Tensor:
            return jax.jvp(model.stepped, [state], [perturbation])[1]

        _, adjoint = jax.vjp(tangent_linear, state)
        return adjoint(state)

    complaint = "needs the model's tangent linear and adjoint, which JAX cannot give ("
    with users_code(complaint, "). 4denvar and the ensemble filters need neither."):
        jax.eval_shape(adjoint_of_tangent, np.zeros(model.space.shape))
