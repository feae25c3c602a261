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
from hybridvar.models.hooks import Hooks, forced_host, hooked
from hybridvar.models.untraced import PythonStep, seeding_globals, takes_generator

Step = Callable[[Tensor], Tensor]
_LARGE_STATE = 30_000  # values: such states fill the processor's cache, and are faster one at a time than together


@dataclass(frozen=True, eq=False)
class Nest:
    """A Nest says where a limited area lies in its host model, and how it is relaxed towards it (Davies 1976).

    The host has a cycle of the same length. If it takes fewer steps, the boundaries are linear in time between them.
    """

    host: "Model"
    window: tuple[slice, slice] | None  # of the host's grid, if the area is a part of that; otherwise give `onto`
    weight: Array  # (ny, nx) or (fields, ny, nx): the share of the host's state taken after each step
    # In a twin experiment: a random error of the data that the host is drawn towards, and how far in each cycle.
    error: Callable[[np.random.Generator], Array] | None = None
    gain: float = 0.0
    _: KW_ONLY
    onto: Step | None = None  # from the host's states (…, fields, ny, nx) to the area's, in NumPy or JAX

    def cut(self, host: Tensor) -> Tensor:
        """Return the host's states (…, fields, ny, nx) as states of the limited area."""
        if self.onto is not None:
            return self.onto(host)
        assert self.window is not None
        rows, columns = self.window
        return host[..., rows, columns]

    def relaxed(self, state: Tensor, earlier: Tensor, later: Tensor, share: Tensor) -> Tensor:
        """Relax a state towards the host, which has gone this share of the way between two states of the area."""
        return state + self.weight * (share * later + (1 - share) * earlier - state)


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
    backward: Callable[..., Tensor] | None = None  # like `step`, but back in time and without heating or friction
    apart: int = 5  # cycles between the states of a free run that sample its climate

    @property
    def stride(self) -> int:
        """Return the number of time steps in one of the host's, or 1 without a host."""
        return 1 if self.nest is None else self.steps // self.nest.host.steps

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
        step = replace(self._python_step, stream=(seed, purpose, *indices))
        if self.nest is None:
            return replace(self, step=step)
        host = self.nest.host.seeded(seed, f"host's {purpose}", *indices)
        return replace(self, step=step, nest=replace(self.nest, host=host))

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

        For a limited area, `host` is the state that drives it, and both advance together. If the steps end inside one
        of the host's, the host is returned as it was before that one.
        """
        if self.traced:
            state, host, _ = self._run(state, host, steps or self.steps, time, ())
            return state, host
        if is_traced(state, time):
            raise InputError("a model with traced=False cannot run under jit, grad or vmap.")
        hosts = None if host is None else np.asarray(host)[None]
        states, hosts = forecast(self, np.asarray(state)[None], hosts, time=float(time), steps=steps or self.steps)
        return states[0], None if hosts is None else hosts[0]

    def _run(self, state: Tensor, host: Any, steps: int, time: Tensor, hooks: Hooks) -> tuple[Tensor, Any, Hooks]:
        """Advance one state in JAX, with its host and its hooks, and return all three."""
        nest = self.nest
        step_seconds = self.seconds / self.steps
        # An adjoint keeps one state for each step, and recomputes the rest.
        recomputed = partial(jax.checkpoint, prevent_cse=False)

        @recomputed
        def take_step(number: Tensor, carried: Any) -> Any:
            before, host, hooks = carried
            now = time + number * step_seconds
            state = self.stepped(before, now)
            if nest is not None:
                host = forced_host(hooks, number, nest.host.stepped(host, now))
                state += nest.weight * (nest.cut(host) - state)
            state, hooks = hooked(hooks, number, before, state)
            return state, host, hooks

        if nest is None or self.stride == 1:
            return jax.lax.fori_loop(0, steps, take_step, (state, host, hooks))

        def take_host_step(host_number: Tensor, carried: Any, count: int = self.stride) -> Any:
            state, host, earlier, hooks = carried
            first = host_number * self.stride
            host = forced_host(hooks, host_number, nest.host.stepped(host, time + first * step_seconds))
            later = nest.cut(host)

            @recomputed
            def take_inner_step(inner: Tensor, carried: Any) -> Any:
                before, hooks = carried
                state = self.stepped(before, time + (first + inner) * step_seconds)
                state = nest.relaxed(state, earlier, later, (inner + 1) / self.stride)
                return hooked(hooks, first + inner, before, state)

            state, hooks = jax.lax.fori_loop(0, count, take_inner_step, (state, hooks))
            return state, host, later, hooks

        host_steps, steps_left = divmod(steps, self.stride)
        carried = (state, host, nest.cut(host), hooks)
        if host_steps:
            carried = jax.lax.fori_loop(0, host_steps, take_host_step, carried)
        state, host, _, hooks = carried
        if steps_left:
            state, _, _, hooks = take_host_step(host_steps, carried, steps_left)
        return state, host, hooks

    @cached_property
    def _run_many(self) -> Any:
        """Return `_run`, compiled for a batch of states, hosts and hooks that share their steps and time."""
        return jax.jit(jax.vmap(self._run, in_axes=(0, 0, None, None, 0)), static_argnums=2)

    @cached_property
    def _run_one(self) -> Any:
        """Return `_run`, compiled for one state."""
        return jax.jit(self._run, static_argnums=2)

    @cached_property
    def _python_step(self) -> PythonStep:
        """Return a step that is not traced, with the source of its noise."""
        return self.step if isinstance(self.step, PythonStep) else PythonStep(self.step, takes_generator(self.step))


def _of_member(batch: Any, member: int) -> Any:
    """Return one member's part of a pytree whose arrays have an axis of members."""
    return jax.tree.map(lambda values: values[member], batch)


def _stacked(members: list[Any]) -> Any:
    """Join the members' pytrees into one whose arrays have an axis of members."""
    return jax.tree.map(lambda *values: np.stack(values), *members)


def _boundaries(model: Model, hosts: Array, steps: int, time: float, hooks: Hooks) -> tuple[list[Array], Array]:
    """Run the hosts over some of an area's steps. Return them on the area at each of their steps, and their end."""
    nest = model.nest
    assert nest is not None
    by_step = [hosts]
    for first in range(0, steps, model.stride):
        start = time + first * model.seconds / model.steps
        stepped, _ = forecast(nest.host, by_step[-1], time=start, steps=1)
        by_step.append(forced_host(hooks, first // model.stride, stepped))
    return [np.asarray(nest.cut(states)) for states in by_step], by_step[steps // model.stride]


def _run_in_python(
    model: Model, states: Array, hosts: Array | None, steps: int, time: float, hooks: Hooks
) -> tuple[Array, Array | None, Hooks]:
    """Advance copies of states by a step that JAX does not trace: all at once if it is batched, and else one by one."""
    step = model._python_step
    step_seconds = model.seconds / model.steps
    moment = round(time / step_seconds) % 2**64  # which is never negative
    boundaries: list[Array] = []
    if hosts is not None:
        boundaries, hosts = _boundaries(model, hosts, steps, time, hooks)

    def advanced(stepped: Array, boundaries: list[Array], hooks: Hooks, member: int) -> tuple[Array, Hooks]:
        noise = {"rng": step.generator(moment, member)} if step.takes_generator else {}
        for number in range(steps):
            before = stepped.copy() if hooks else stepped  # the step may overwrite its argument
            date = [time + number * step_seconds] if model.dated else []
            stepped = step(stepped, *date, **noise)
            if model.nest and boundaries:
                host_number, inner = divmod(number, model.stride)
                earlier, later = boundaries[host_number : host_number + 2]
                stepped = model.nest.relaxed(stepped, earlier, later, (inner + 1) / model.stride)
            if hooks:
                stepped, hooks = hooked(hooks, number, before, stepped)
        return stepped, hooks

    copies = np.array(states, float)
    # A forecast that blows up is named afterwards.
    with seeding_globals(step.global_seed(moment)), np.errstate(over="ignore", invalid="ignore"):
        if model.batched:
            states, hooks = advanced(copies, boundaries, hooks, 0)
        elif boundaries or hooks:
            members = [
                advanced(state, _of_member(boundaries, member), _of_member(hooks, member), member)
                for member, state in enumerate(copies)
            ]
            states, hooks = _stacked(members)
        else:  # for a small model, pytrees would take longer than the steps
            states = np.stack([advanced(state, [], (), member)[0] for member, state in enumerate(copies)])
    return states, hosts, hooks


def _run_in_threads(model: Model, states: Array, hosts: Array | None, steps: int, time: float, hooks: Hooks) -> Any:
    """Advance states one by one on all cores. The model is compiled once, however many states there are."""
    is_double = jax.config.read("jax_enable_x64")

    def advance_member(member: int) -> Any:
        state, host, member_hooks = _of_member((states, hosts, hooks), member)
        with jax.enable_x64(is_double):  # which a new thread does not inherit
            return jax.device_get(model._run_one(state, host, steps, time, member_hooks))

    first = advance_member(0)  # this compiles the model before the threads start
    with ThreadPoolExecutor(cores()) as pool:
        others = list(pool.map(advance_member, range(1, len(states))))
    return _stacked([first, *others])


def hooked_forecast(
    model: Model, states: Array, hosts: Array | None, time: float, steps: int, hooks: Hooks
) -> tuple[Array, Array | None, Hooks]:
    """Advance several states and their hosts by some steps, and call the hooks after each. Return all three."""
    if not model.traced:
        return _run_in_python(model, states, hosts, steps, float(time), hooks)
    if max(states[0].size, 0 if hosts is None else hosts[0].size) >= _LARGE_STATE:
        return _run_in_threads(model, states, hosts, steps, float(time), hooks)
    states, hosts, hooks = model._run_many(states, hosts, steps, float(time), hooks)
    return np.asarray(states), None if hosts is None else np.asarray(hosts), hooks and jax.device_get(hooks)


def forecast(
    model: Model, states: Array, hosts: Array | None = None, slots: int = 1, time: float = 0.0, steps: int = 0
) -> tuple[Array, Array | None]:
    """Advance several states (n, fields, ny, nx) and their hosts from `time`, and return both.

    They advance by `steps` if that is given, and otherwise by one of the `slots` equal parts of a cycle.
    """
    states, hosts, _ = hooked_forecast(model, states, hosts, time, steps or model.steps // slots, ())
    return states, hosts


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
