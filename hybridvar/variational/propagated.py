"""4D-Var's map from the control vector to a trajectory.

    x_0 = x_b + U v        x_i = M(x_(i−1)) + Q^½ η_i        J = ½ vᵀv + ½ ηᵀη + J_o

The strong constraint has no η. An inner loop uses the tangent linear about the latest control vector.
"""

from dataclasses import replace

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.covariance import HybridCovariance, Sampler, Stencils
from hybridvar.covariance.from_root import observed_root, times_transpose
from hybridvar.covariance.window import Independent
from hybridvar.geometry import Points
from hybridvar.models.dynamics import Dynamics

_Inputs = tuple[Tensor, Tensor | None]  # of the model: the first increment U v, and any model error Q^½ η


@pytree
class Propagated:
    """A Propagated maps the control vector (v, η) to the increments of a whole window, through the model."""

    background: Tensor  # at the start of the window
    covariance: HybridCovariance
    model_error: Independent | None
    dynamics: Dynamics
    about: Tensor | None = None  # the control vector of the linearisation, which `on_grid` and `at` need

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the sizes of the parts of the control vector: those of v, and then any η."""
        if self.model_error is None:
            return self.covariance.sizes
        return (*self.covariance.sizes, self.model_error.size)

    def _model_inputs(self, control: Tensor) -> _Inputs:
        """Return the increment at the start of the window, and any model error after each slot."""
        increment = self.covariance.on_grid(control[: self.covariance.size])
        if self.model_error is None:
            return increment, None
        return increment, self.model_error.on_grid(control[self.covariance.size :])

    def _trajectory(self, increment: Tensor, forcing: Tensor | None) -> Tensor:
        """Run the model from the background plus an increment, and stack its states as (times · fields, ny, nx)."""
        states = self.dynamics.trajectory(self.background + increment, forcing)
        return states.reshape(-1, *increment.shape[1:])

    def _tangent(self, about: _Inputs, control: Tensor) -> Tensor:
        """Return the change in the trajectory that a control vector makes, to first order about these inputs."""
        return jax.jvp(self._trajectory, about, self._model_inputs(control))[1]

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the increment at every time, by the tangent linear."""
        return self._tangent(self._model_inputs(self.about), control)

    def at(self, points: Points) -> Sampler:
        """Return the linear map from the control vector to the increment at these points of the stacked states."""
        return Partial(_tangent_at, self, _compiled_model_inputs(self, self.about), points)

    def among(self, stencils: Stencils) -> Array:
        """Return H M B Mᵀ Hᵀ about the background, with any model error. It takes one adjoint for each row."""
        size = sum(self.sizes)
        about_background = replace(self, about=np.zeros(size))
        padded = times_transpose(observed_root(about_background.at, stencils), size)
        return np.asarray(padded)[: stencils.count, : stencils.count]


_compiled_model_inputs = jax.jit(Propagated._model_inputs)


def _tangent_at(propagated: Propagated, about: _Inputs, points: Points, control: Tensor) -> Tensor:
    """Run the tangent linear on the whole grid, and pick these points from it."""
    return propagated._tangent(about, control)[points.field, points.y, points.x]


@jax.jit
def trajectory(propagated: Propagated, control: Tensor) -> Tensor:
    """Return the nonlinear model's trajectory for a control vector, stacked as (times · fields, ny, nx)."""
    return propagated._trajectory(*propagated._model_inputs(control))
