"""4D-Var's map from the control vector to a trajectory.

    x_0 = x_b + U v        x_i = M(x_(i−1)) + Q^½ η_i        J = ½ vᵀv + ½ ηᵀη + J_o

The strong constraint has no η. An inner loop uses the tangent linear about the latest control vector.
"""

import jax
from jax.tree_util import Partial

from hybridvar.arrays import Tensor, pytree
from hybridvar.covariance import HybridCovariance, Sampler
from hybridvar.covariance.window import Independent
from hybridvar.geometry import Points
from hybridvar.models.dynamics import Dynamics


@pytree
class Propagated:
    background: Tensor  # at the start of the window
    covariance: HybridCovariance
    model_error: Independent | None
    dynamics: Dynamics
    about: Tensor | None = None  # the control vector of the linearisation, which `on_grid` and `at` need

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.covariance.sizes + (() if self.model_error is None else (self.model_error.size,))

    def _sources(self, control: Tensor) -> tuple[Tensor, Tensor | None]:
        own, rest = control[: self.covariance.size], control[self.covariance.size :]
        return self.covariance.on_grid(own), None if self.model_error is None else self.model_error.on_grid(rest)

    def _trajectory(self, increment: Tensor, forcing: Tensor | None) -> Tensor:
        return self.dynamics.trajectory(self.background + increment, forcing).reshape(-1, *increment.shape[1:])

    def _tangent(self, about: tuple[Tensor, Tensor | None], control: Tensor) -> Tensor:
        return jax.jvp(self._trajectory, about, self._sources(control))[1]

    def on_grid(self, control: Tensor) -> Tensor:
        """The increment at every time, by the tangent linear."""
        return self._tangent(self._sources(self.about), control)

    def at(self, points: Points) -> Sampler:
        return Partial(_gathered, self, _sources(self, self.about), points)


_sources = jax.jit(Propagated._sources)


def _gathered(own: Propagated, about: tuple[Tensor, Tensor | None], points: Points, control: Tensor) -> Tensor:
    return own._tangent(about, control)[points.field, points.y, points.x]


@jax.jit
def trajectory(own: Propagated, control: Tensor) -> Tensor:
    """Of the nonlinear model, stacked as (times · fields, ny, nx)."""
    return own._trajectory(*own._sources(control))
