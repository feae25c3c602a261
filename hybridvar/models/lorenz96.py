"""This is the model of Lorenz (1996), in which a time of 0.05 stands for 6 h.

dx_i/dt = (x_(i+1) − x_(i−2)) x_(i−1) − x_i + F
"""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Tensor
from hybridvar.geometry import Space, Variable, ring
from hybridvar.models.base import Model, runge_kutta

_HOURS_PER_UNIT = 120  # of the model's time
_SETTLING_TIME = 20  # of those units, in which a random state reaches the attractor


@dataclass(frozen=True)
class Lorenz96:
    """A Lorenz96 holds the parameters of Lorenz's chaotic model on a ring."""

    size: Annotated[int, Ge(4), Le(10_000_000)] = 40
    forcing: float = 8.0
    time_step: Annotated[float, Gt(0)] = 0.05
    steps: Annotated[int, Ge(1)] = 1  # in a cycle

    def tendency(self, x: Tensor) -> Tensor:
        """Return dx/dt of states whose last axis is the ring."""
        ahead = jnp.roll(x, -1, axis=-1)
        two_behind = jnp.roll(x, 2, axis=-1)
        behind = jnp.roll(x, 1, axis=-1)
        return (ahead - two_behind) * behind - x + self.forcing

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
