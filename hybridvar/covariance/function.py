"""A covariance from any square root of the user's."""

from collections.abc import Callable
from dataclasses import field

import jax
import numpy as np

from hybridvar.arrays import STATIC, Tensor, pytree
from hybridvar.covariance.base import Covariance, HybridCovariance
from hybridvar.errors import InputError, users_code


@pytree
class FunctionCovariance(Covariance):
    function: Callable[[Tensor], Tensor]
    length: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.length

    def on_grid(self, control: Tensor) -> Tensor:
        return self.function(control)


def require_root(covariance: object, shape: tuple[int, int, int]) -> Covariance:
    """Refuses what is no covariance of this state. JAX can transpose only a function that is linear."""
    if not isinstance(covariance, Covariance):
        raise InputError(f"a covariance is needed, such as square_root gives, and not {type(covariance).__name__}.")
    control = jax.ShapeDtypeStruct((covariance.size,), jax.numpy.zeros(()).dtype)
    with users_code("the square root fails: "):
        found = jax.eval_shape(covariance.on_grid, control)
    if getattr(found, "shape", None) != shape:
        raise InputError(f"the covariance gives states of {np.shape(found)}, and not (fields, ny, nx) = {shape}.")
    for part in getattr(covariance, "parts", [covariance]):
        if isinstance(covariance, HybridCovariance):  # or a term with fewer fields would be broadcast
            require_root(part, shape)
        elif isinstance(part, FunctionCovariance):
            try:
                jax.eval_shape(jax.linear_transpose(part.function, control.update(shape=(part.size,))), found)
            except Exception as error:
                raise InputError("the square root must be a linear function of the control vector.") from error
    return covariance
