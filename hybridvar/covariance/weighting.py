"""Weight a covariance by an array that varies over the state:  √w B √w."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor, is_traced, namespace
from hybridvar.covariance.base import Covariance, HybridCovariance
from hybridvar.covariance.function import require_root
from hybridvar.covariance.scaled import Scaled
from hybridvar.errors import InputError, users_code


def _checked_weight(weight: Tensor) -> Tensor:
    """Return an array of weights as floats. They must be finite and not negative, which tracing may hide."""
    if is_traced(weight):
        return 1.0 * weight
    values = None if isinstance(weight, Covariance | Sequence) else np.asarray(weight)
    if values is None or values.dtype.kind not in "biuf" or not np.all((values >= 0) & (values < np.inf)):
        raise InputError("the weight of a covariance must be one number or an array, finite and not negative.")
    return values.astype(float)


def _state_shape(covariance: Covariance) -> tuple[int, int, int]:
    """Return the shape of a covariance's states. Its terms are checked now, since a wrapper would hide them."""
    control = jax.ShapeDtypeStruct((covariance.size,), jnp.zeros(()).dtype)
    with users_code("the square root fails: "):
        fields, ny, nx = jax.eval_shape(covariance.on_grid, control).shape
    require_root(covariance, (fields, ny, nx))
    return fields, ny, nx


def weighted_by_array(covariance: Covariance, weight: Tensor) -> HybridCovariance:
    """Return √w B √w, for a weight w that broadcasts to a state.

    Where w is 0 the derivative of its root is infinite. It is taken to be 0, so that the others stay finite.
    """
    weight = _checked_weight(weight)
    hybrid = HybridCovariance.holding(covariance)
    shape = _state_shape(hybrid)
    sizes = zip(weight.shape[::-1], shape[::-1], strict=False)
    if weight.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
        raise InputError(
            f"the weight of a covariance must be one number or broadcast to (fields, ny, nx) = {shape}, "
            f"and not be {weight.shape}."
        )
    library = namespace(weight)
    is_zero = weight == 0
    root = library.where(is_zero, 0, library.sqrt(library.where(is_zero, 1, weight)))
    count = root.shape[0] if root.ndim == len(shape) else 1
    maps = library.broadcast_to(root, (count, *shape[1:]))
    map_of_field = np.arange(shape[0]) % count
    return replace(hybrid, parts=tuple(Scaled(part, maps, map_of_field) for part in hybrid.parts))
