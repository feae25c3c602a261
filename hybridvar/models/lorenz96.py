"""Lorenz (1996):  dx_i/dt = (x_(i+1) − x_(i−2)) x_(i−1) − x_i + F.  A time of 0.05 stands for 6 h."""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Tensor
from hybridvar.geometry import Space, Variable, ring
from hybridvar.models.base import Model, runge_kutta


@dataclass(frozen=True)
class Lorenz96:
    size: Annotated[int, Ge(4), Le(10_000_000)] = 40
    forcing: float = 8.0
    time_step: Annotated[float, Gt(0)] = 0.05
    steps: Annotated[int, Ge(1)] = 1  # in a cycle

    def tendency(self, x: Tensor) -> Tensor:
        return (jnp.roll(x, -1, axis=-1) - jnp.roll(x, 2, axis=-1)) * jnp.roll(x, 1, axis=-1) - x + self.forcing

    def build(self) -> Model:
        interval = self.time_step * self.steps
        return Model(
            Space(ring(self.size), [Variable("state")]),
            runge_kutta(self.tendency, self.time_step),
            lambda rng: self.forcing + rng.standard_normal((1, 1, self.size)),
            self.steps,
            hours=120 * interval,
            settle=round(20 / interval),
        )
