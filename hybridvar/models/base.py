"""This module defines what a model is, and runs any model over one cycle."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor, cores, is_traced
from hybridvar.errors import InputError
from hybridvar.geometry import Space
from hybridvar.models.untraced import PythonStep, seeding_globals, takes_generator

Step = Callable[[Tensor], Tensor]
_LARGE_STATE = 30_000  # values: such states fill the processor's cache, and are faster one at a time than together


@dataclass(frozen=True, eq=False)
class Nest:
    """A Nest says where a limited area lies in its host model, and how it is relaxed towards it (Davies 1976)."""

    host: "Model"  # with the same variables, grid spacing and time step
    window: tuple[slice, slice]  # of the host's grid
    weight: Array  # (ny, nx): the share of the host's state taken after each step
    error: Callable[[np.random.Generator], Array]  # a random error of the data that the host is drawn towards
    gain: float  # how far it is drawn in each cycle

    def cut(self, host: Tensor) -> Tensor:
        """Return the part of the host's states (…, ny, nx) that lies in the limited area."""
        rows, columns = self.window
        return host[..., rows, columns]


@dataclass(frozen=True, eq=False)
class Model:
    """A Model steps a state forward in time, and draws a random state to start from.

    A state is one array of `space.shape`: (fields, ny, nx). A time is in seconds since the start of 1970, UTC.

    The `step` is written in JAX or, if it is not `traced`, is any Python function of a NumPy array. If that has an
    argument `rng`, it gets a NumPy generator for its noise. A `batched` step takes (members, fields, ny, nx).
    """

    space: Space
    step: Callable[..., Tensor]  # one time step
    initial: Callable[[np.random.Generator], Array]  # a random state to start from
    steps: int = 1  # in a cycle
    hours: float = 6.0  # that a cycle stands for
    settle: int = 100  # cycles that bring the initial state to the model's climate
    nest: Nest | None = None
    dated: bool = False  # whether `step` takes the time at which it starts, after the state
    orography: Array | None = None  # (ny, nx) in m: the ground that the dynamics feel
    _: KW_ONLY
    traced: bool = True  # whether JAX may compile and differentiate `step`
    batched: bool = False  # whether `step` takes all members at once

    @property
    def outermost(self) -> "Model":
        """Return the host of a limited area, or the model itself if it has no host."""
        return self if self.nest is None else self.nest.host

    @property
    def seconds(self) -> float:
        """Return the length of a cycle in seconds."""
        return 3600 * self.hours

    def seeded(self, seed: int, purpose: str, *indices: int) -> "Model":
        """Return the model with noise that depends on these arguments, the time and the member alone."""
        if self.traced:
            return self
        return replace(self, step=replace(self._python_step, stream=(seed, purpose, *indices)))

    def stepped(self, state: Tensor, time: Tensor = 0.0) -> Tensor:
        """Return a state after one time step that starts at `time`, without any relaxation towards a host."""
        if not self.traced:
            return self.advance(state, steps=1, time=time)[0]
        given = state[None] if self.batched else state
        stepped = self.step(given, time) if self.dated else self.step(given)
        return stepped[0] if self.batched else stepped

    def advance(
        self, state: Tensor, host: Tensor | None = None, steps: int | None = None, time: Tensor = 0.0
    ) -> tuple[Tensor, Tensor | None]:
        """Advance one state from `time` by a cycle, or by some steps. Return the state and that of its host.

        For a limited area, `host` is the state that drives it, and both advance together.
        """
        if not self.traced:
            if is_traced(state, time):
                raise InputError("a model with traced=False cannot run under jit, grad or vmap.")
            return _advance_in_python(self, np.asarray(state)[None], steps or self.steps, float(time))[0], None

        @partial(jax.checkpoint, prevent_cse=False)  # an adjoint keeps one state for each step, and recomputes the rest
        def take_step(number: Tensor, states: tuple[Tensor, Any]) -> tuple[Tensor, Any]:
            state, host = states
            now = time + number * (self.seconds / self.steps)
            state = self.stepped(state, now)
            if self.nest is not None:
                host = self.nest.host.stepped(host, now)
                state += self.nest.weight * (self.nest.cut(host) - state)
            return state, host

        return jax.lax.fori_loop(0, steps or self.steps, take_step, (state, host))

    @cached_property
    def _advance_many(self) -> Any:
        """Return `advance`, compiled for a batch of states and hosts that share their steps and time."""
        return jax.jit(jax.vmap(self.advance, in_axes=(0, 0, None, None)), static_argnums=2)

    @cached_property
    def _advance_one(self) -> Any:
        """Return `advance`, compiled for one state."""
        return jax.jit(self.advance, static_argnums=2)

    @cached_property
    def _python_step(self) -> PythonStep:
        """Return a step that is not traced, with the source of its noise."""
        return self.step if isinstance(self.step, PythonStep) else PythonStep(self.step, takes_generator(self.step))


def _advance_in_python(model: Model, states: Array, steps: int, time: float) -> Array:
    """Advance copies of states by a step that JAX does not trace: all at once if it is batched, and else one by one."""
    step = model._python_step
    step_seconds = model.seconds / model.steps
    moment = round(time / step_seconds) % 2**64  # which is never negative

    def advanced(stepped: Array, member: int) -> Array:
        noise = {"rng": step.generator(moment, member)} if step.takes_generator else {}
        for number in range(steps):
            date = [time + number * step_seconds] if model.dated else []
            stepped = step(stepped, *date, **noise)
        return stepped

    copies = np.array(states, float)
    # A forecast that blows up is named afterwards.
    with seeding_globals(step.global_seed(moment)), np.errstate(over="ignore", invalid="ignore"):
        if model.batched:
            return advanced(copies, 0)
        return np.stack([advanced(state, member) for member, state in enumerate(copies)])


def _advance_in_threads(model: Model, states: Array, hosts: Array | None, steps: int, time: float) -> tuple[Array, Any]:
    """Advance states one by one on all cores. The model is compiled once, however many states there are."""
    is_double = jax.config.read("jax_enable_x64")

    def advance_member(member: int) -> Any:
        host = None if hosts is None else hosts[member]
        with jax.enable_x64(is_double):  # which a new thread does not inherit
            return jax.device_get(model._advance_one(states[member], host, steps, time))

    first = advance_member(0)  # this compiles the model before the threads start
    with ThreadPoolExecutor(cores()) as pool:
        others = list(pool.map(advance_member, range(1, len(states))))
    return jax.tree.map(lambda *members: np.stack(members), first, *others)


def forecast(
    model: Model, states: Array, hosts: Array | None = None, slots: int = 1, time: float = 0.0, steps: int = 0
) -> tuple[Array, Array | None]:
    """Advance several states (n, fields, ny, nx) and their hosts from `time`, and return both.

    They advance by `steps` if that is given, and otherwise by one of the `slots` equal parts of a cycle.
    """
    steps = steps or model.steps // slots
    if not model.traced:
        return _advance_in_python(model, states, steps, float(time)), None
    if states[0].size >= _LARGE_STATE:
        states, hosts = _advance_in_threads(model, states, hosts, steps, float(time))
    else:
        states, hosts = model._advance_many(states, hosts, steps, float(time))
    return np.asarray(states), None if hosts is None else np.asarray(hosts)


def runge_kutta(tendency: Step, time_step: float) -> Step:
    """Return the step of the classical fourth-order Runge-Kutta scheme for dx/dt = `tendency(x)`."""

    def step(state: Tensor) -> Tensor:
        k1 = tendency(state)
        k2 = tendency(state + time_step / 2 * k1)
        k3 = tendency(state + time_step / 2 * k2)
        k4 = tendency(state + time_step * k3)
        return state + time_step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


def settled(model: Model, state: Array, cycles: int | None = None, time: float = 0.0) -> Array:
    """Run one state of a model without a host through some cycles that end at `time`.

    By default they are enough to reach the model's climate.
    """
    if cycles is None:
        cycles = model.settle
    for cycles_left in range(cycles, 0, -1):
        states, _ = forecast(model, state[None], time=time - cycles_left * model.seconds)
        state = states[0]
    return state
