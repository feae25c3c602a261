"""These are the two models of Lorenz (1996), in which a time of 0.05 stands for 6 h. The first is

    dx_i/dt = (x_(i+1) − x_(i−2)) x_(i−1) − x_i + F

The second gives each slow x_i some fast y_j, which form one ring of their own:

    dx_i/dt = (x_(i+1) − x_(i−2)) x_(i−1) − x_i + F − (h c/b) Σ y_j
    dy_j/dt = c b (y_(j−1) − y_(j+2)) y_(j+1) − c y_j + (h c/b) x_i
"""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space, Variable, ring
from hybridvar.models.base import Model, runge_kutta

_HOURS_PER_UNIT = 120  # of the model's time
_SETTLING_TIME = 20  # of those units, in which a random state reaches the attractor


def _advection(x: Tensor, direction: int = 1) -> Tensor:
    """Return (x_(i+1) − x_(i−2)) x_(i−1) along the last axis or, with a `direction` of −1, its mirror image."""
    ahead = jnp.roll(x, -direction, axis=-1)
    two_behind = jnp.roll(x, 2 * direction, axis=-1)
    behind = jnp.roll(x, direction, axis=-1)
    return (ahead - two_behind) * behind


@dataclass(frozen=True)
class Lorenz96:
    """A Lorenz96 holds the parameters of Lorenz's chaotic model on a ring."""

    size: Annotated[int, Ge(4), Le(10_000_000)] = 40
    forcing: float = 8.0
    time_step: Annotated[float, Gt(0)] = 0.05
    steps: Annotated[int, Ge(1)] = 1  # in a cycle

    def tendency(self, x: Tensor) -> Tensor:
        """Return dx/dt of states whose last axis is the ring."""
        return _advection(x) - x + self.forcing

    def build(self) -> Model:
        """Build the model, which steps by Runge-Kutta and starts from x = F with white noise."""
        cycle_time = self.time_step * self.steps
        return Model(
            space=Space(ring(self.size), [Variable("state")]),
            step=runge_kutta(self.tendency, self.time_step),
            initial=lambda rng: self.forcing + rng.standard_normal((1, 1, self.size)),
            steps=self.steps,
            hours=_HOURS_PER_UNIT * cycle_time,
            settle=round(_SETTLING_TIME / cycle_time),
        )


@dataclass(frozen=True)
class Lorenz96TwoScale:
    """A Lorenz96TwoScale holds the parameters of Lorenz's model with slow and fast variables.

    The fast variables of a point are the levels of `fast`, which have their numbers from 1 as labels.
    """

    size: Annotated[int, Ge(4), Le(1_000_000)] = 36
    fast_per_slow: Annotated[int, Ge(1), Le(1000)] = 10
    forcing: float = 10.0
    coupling: float = 1.0  # h
    amplitude_ratio: Annotated[float, Gt(0)] = 10.0  # b
    time_ratio: Annotated[float, Gt(0)] = 10.0  # c
    time_step: Annotated[float, Gt(0)] = 0.005
    steps: Annotated[int, Ge(1)] = 10  # in a cycle

    def tendency(self, state: Tensor) -> Tensor:
        """Return the rate of change of one state (1 + fast_per_slow, 1, size)."""
        slow = state[:1]
        fast = state[1:]
        exchange = self.coupling * self.time_ratio / self.amplitude_ratio
        fast_advection = _advection(fast.T.ravel(), direction=-1).reshape(fast.T.shape).T
        slow_tendency = _advection(slow) - slow + self.forcing - exchange * fast.sum(axis=0)
        fast_tendency = self.time_ratio * (self.amplitude_ratio * fast_advection - fast) + exchange * slow
        return jnp.concatenate([slow_tendency, fast_tendency])

    def initial(self, rng: np.random.Generator) -> Array:
        """Draw white noise, which is smaller in the fast variables."""
        state = rng.standard_normal((1 + self.fast_per_slow, 1, self.size))
        state[1:] /= self.amplitude_ratio
        return state

    def build(self) -> Model:
        """Build the model, which steps by Runge-Kutta."""
        cycle_time = self.time_step * self.steps
        labels = tuple(map(float, range(1, self.fast_per_slow + 1)))
        return Model(
            space=Space(ring(self.size), [Variable("slow"), Variable("fast", pressure=labels)]),
            step=runge_kutta(self.tendency, self.time_step),
            initial=self.initial,
            steps=self.steps,
            hours=_HOURS_PER_UNIT * cycle_time,
            settle=round(_SETTLING_TIME / cycle_time),
        )
