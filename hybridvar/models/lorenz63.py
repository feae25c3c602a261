"""This is the model of Lorenz (1963), whose three numbers are the points 0, 1 and 2 of the variable `state`.

dx/dt = σ (y − x)        dy/dt = x (ρ − z) − y        dz/dt = x y − β z
"""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
from annotated_types import Ge, Gt

from hybridvar.arrays import Tensor
from hybridvar.geometry import Space, Variable, ring
from hybridvar.models.base import Model, runge_kutta

_HOURS_PER_UNIT = 24  # of the model's time: a convention, by which the usual cycle of 0.25 stands for 6 h
_SETTLING_TIME = 25  # of those units, in which a random state reaches the attractor


@dataclass(frozen=True)
class Lorenz63:
    """A Lorenz63 holds the parameters of Lorenz's model of convection. The defaults follow Sakov et al. (2012)."""

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    time_step: Annotated[float, Gt(0)] = 0.01
    steps: Annotated[int, Ge(1)] = 25  # in a cycle

    def tendency(self, state: Tensor) -> Tensor:
        """Return the rate of change of states whose last axis holds x, y and z."""
        x, y, z = jnp.moveaxis(state, -1, 0)
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], axis=-1)

    def build(self) -> Model:
        """Build the model, which steps by Runge-Kutta and starts from white noise."""
        cycle_time = self.time_step * self.steps
        return Model(
            space=Space(ring(3), [Variable("state")]),
            step=runge_kutta(self.tendency, self.time_step),
            initial=lambda rng: 5 * rng.standard_normal((1, 1, 3)),
            steps=self.steps,
            hours=_HOURS_PER_UNIT * cycle_time,
            settle=round(_SETTLING_TIME / cycle_time),
        )
