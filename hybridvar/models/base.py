"""What a model is, and how any model is run over one cycle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space

Step = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Nest:
    """How a limited area lies in its host (Davies 1976)."""

    host: "Model"  # with the same variables, grid spacing and time step
    window: tuple[slice, slice]  # of the host's grid
    weight: Array  # (ny, nx): the share of the host's state taken after each step
    error: Callable[[np.random.Generator], Array]  # a random error of the data that the host is drawn towards
    gain: float  # how far it is drawn in each cycle

    def cut(self, host: Tensor) -> Tensor:
        return host[..., self.window[0], self.window[1]]


@dataclass(frozen=True, eq=False)
class Model:
    """A state is one array of `space.shape`: (fields, ny, nx)."""

    space: Space
    step: Step  # one time step of one state, in JAX
    initial: Callable[[np.random.Generator], Array]  # a random state to start from
    steps: int = 1  # in a cycle
    hours: float = 6.0  # that a cycle stands for
    settle: int = 100  # cycles that bring the initial state to the model's climate
    nest: Nest | None = None

    @property
    def outermost(self) -> "Model":
        """The host of a limited area; any other model itself."""
        return self if self.nest is None else self.nest.host

    def advance(
        self, state: Tensor, host: Tensor | None = None, steps: int | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """One cycle, or some steps, of one state and, for a limited area, of the host state that drives it."""

        @partial(jax.checkpoint, prevent_cse=False)  # an adjoint keeps one state for each step, and recomputes the rest
        def step(_: Tensor, states: tuple[Tensor, Any]) -> tuple[Tensor, Any]:
            state, host = self.step(states[0]), states[1]
            if self.nest is not None:
                host = self.nest.host.step(host)
                state += self.nest.weight * (self.nest.cut(host) - state)
            return state, host

        return jax.lax.fori_loop(0, steps or self.steps, step, (state, host))

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(jax.vmap(self.advance, (0, 0, None)), static_argnums=2)


def forecast(model: Model, states: Array, hosts: Array | None = None, slots: int = 1) -> tuple[Array, Array | None]:
    """Several states (n, fields, ny, nx) and their hosts, one cycle later; or one of its `slots` later."""
    states, hosts = model._compiled(states, hosts, model.steps // slots)
    return np.asarray(states), None if hosts is None else np.asarray(hosts)


def runge_kutta(tendency: Step, time_step: float) -> Step:
    """The classical fourth-order scheme."""

    def step(state: Tensor) -> Tensor:
        k1 = tendency(state)
        k2 = tendency(state + time_step / 2 * k1)
        k3 = tendency(state + time_step / 2 * k2)
        k4 = tendency(state + time_step * k3)
        return state + time_step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


def settled(model: Model, state: Array, cycles: int | None = None) -> Array:
    """One state of a model without a host, some cycles later; by default, once it has reached its climate."""
    for _ in range(model.settle if cycles is None else cycles):
        state = forecast(model, state[None])[0][0]
    return state
