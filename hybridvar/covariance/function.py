"""Make a covariance from any square root that the user gives, and check that it is one."""

from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, HybridCovariance
from hybridvar.errors import InputError, users_code


@pytree
class FunctionCovariance(Covariance):
    """A FunctionCovariance has for its square root a linear JAX function from a control vector to a state."""

    function: Callable[[Tensor], Tensor]
    length: int = field(metadata=STATIC)  # of the control vector

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        return self.length

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the function of the control vector."""
        return self.function(control)


def require_root(covariance: object, shape: tuple[int, int, int]) -> Covariance:
    """Return the covariance, or refuse it unless it maps a control vector linearly to states of this shape."""
    if not isinstance(covariance, Covariance):
        raise InputError(f"a covariance is needed, such as square_root gives, and not {type(covariance).__name__}.")
    control = jax.ShapeDtypeStruct((covariance.size,), jnp.zeros(()).dtype)
    with users_code("the square root fails: "):
        state = jax.eval_shape(covariance.on_grid, control)
    if getattr(state, "shape", None) != shape:
        raise InputError(f"the covariance gives states of {np.shape(state)}, and not (fields, ny, nx) = {shape}.")
    if isinstance(covariance, HybridCovariance):
        for part in covariance.parts:  # a term with fewer fields would have been broadcast
            require_root(part, shape)
    elif isinstance(covariance, FunctionCovariance):
        try:  # JAX can transpose only a function that is linear
            jax.eval_shape(jax.linear_transpose(covariance.function, control), state)
        except Exception as error:
            raise InputError("the square root must be a linear function of the control vector.") from error
    return covariance
