"""These hooks force a forecast, sum it up, or measure its tendency, step by step. They work in NumPy and in JAX."""

from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace, pytree


class Hook(Protocol):
    """A Hook follows a forecast through its time steps, and may change the state after each.

    It is a pytree, and its arrays have an axis of states in front wherever the states do.
    """

    def __call__(self, number: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Self]:
        """Return the state to go on from after the step of this number, and the hook with what it has gathered."""


Hooks = tuple[Any, ...]  # each is a `Hook`, and they are called in this order


def for_each(states: Array, values: Array) -> Array:
    """Repeat an array of a hook for each of the states."""
    return np.broadcast_to(values, (len(states), *np.shape(values)))


def _at_step(by_step: Tensor, number: Tensor) -> Tensor:
    """Return one step's number out of (…, steps), shaped to multiply states (…, fields, ny, nx)."""
    return by_step[..., number, None, None, None]


@pytree
class Forcing:
    """A Forcing adds a share of an increment after each step, as far as the state's bounds allow."""

    increment: Tensor  # (…, fields, ny, nx)
    shares: Tensor  # (…, steps)
    lower: Tensor  # (…, fields, 1, 1)
    upper: Tensor

    @classmethod
    def of(cls, increments: Array, states: Array, shares: Array, bounds: tuple[Array, Array]) -> Self:
        """Return the hook that adds increments to the first of these states. The `bounds` are by field."""
        for_all = np.zeros(states.shape)
        for_all[: len(increments)] = increments
        lower, upper = (for_each(states, bound[:, None, None]) for bound in bounds)
        return cls(for_all, for_each(states, shares), lower, upper)

    def __call__(self, number: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Self]:
        """Return the forced state. A value that the model itself has taken beyond a bound goes no further."""
        library = namespace(after)
        forced = after + _at_step(self.shares, number) * self.increment
        return library.clip(forced, library.minimum(self.lower, after), library.maximum(self.upper, after)), self


@pytree
class HostForcing(Forcing):
    """A HostForcing forces the host of a limited area in the area's place, after each of the host's steps."""


@pytree
class WeightedSum:
    """A WeightedSum adds up the state after each step, times that step's weight."""

    total: Tensor  # (…, fields, ny, nx)
    weights: Tensor  # (…, steps)

    def __call__(self, number: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Self]:
        """Return the state as it is, and the sum with it."""
        return after, replace(self, total=self.total + _at_step(self.weights, number) * after)


@pytree
class AbsoluteChange:
    """An AbsoluteChange records, for each step, a weighted sum of how much the state's values change in it."""

    by_step: Tensor  # (…, steps), which starts as zeros
    weights: Tensor  # (…, fields, ny, nx)

    def __call__(self, number: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Self]:
        """Return the state as it is, and the record with this step's change."""
        library = namespace(after)
        change = library.sum(self.weights * library.abs(after - before), axis=(-3, -2, -1))
        is_this_step = library.arange(self.by_step.shape[-1]) == number
        return after, replace(self, by_step=library.where(is_this_step, change[..., None], self.by_step))


def hooked(hooks: Hooks, number: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor, Hooks]:
    """Call each hook after a time step. Return the state that they leave, and the hooks for the next step."""
    following = []
    for hook in hooks:
        if not isinstance(hook, HostForcing):
            after, hook = hook(number, before, after)
        following.append(hook)
    return after, tuple(following)


def forced_host(hooks: Hooks, number: Tensor, host: Tensor) -> Tensor:
    """Return a host with what any of the hooks add to it after its time step of this number."""
    for hook in hooks:
        if isinstance(hook, HostForcing):
            host, _ = hook(number, host, host)
    return host
