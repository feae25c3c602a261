"""With `hybrid.function`, the user's code makes maps of the static σ and of the static weight from each forecast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.scheme import Blend
from hybridvar.config import Config
from hybridvar.errors import InputError, concerning
from hybridvar.factories.user_code import called, checked_arguments, user_function


def _as_map(values: Any, name: str, shape: tuple[int, ...], most: float) -> Array:
    """Return what the function gave as one value for each element of a state. Refuse any outside 0 to `most`."""
    try:
        on_grid = np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"its {name} must be numbers that broadcast to (fields, ny, nx) = {shape}.") from None
    if not np.all(np.isfinite(on_grid) & (on_grid >= 0) & (on_grid <= most)):
        allowed = f"from 0 to {most:g}" if np.isfinite(most) else "finite and not negative"
        raise InputError(f"its {name} must be {allowed}, and is from {on_grid.min():.3g} to {on_grid.max():.3g}.")
    return on_grid


def _checked_maps(function: Callable[[Array, Array], Any], background: Array, members: Array) -> tuple[Array, Array]:
    """Call the user's function, and return its factor on σ and its static weight."""
    with concerning("hybrid.function"):
        maps = called(function, background.copy(), members)
        if not (isinstance(maps, tuple | list) and len(maps) == 2):
            raise InputError("must return a pair: the factor on the static σ, and the static weight.")
        factor = _as_map(maps[0], "factor on σ", background.shape, most=np.inf)
        return factor, _as_map(maps[1], "static weight", background.shape, most=1)


def blend_of(config: Config) -> Blend | None:
    """Load the function that `hybrid.function` names, if there is one and the method is a hybrid."""
    keys = config.hybrid
    if not (keys.function and config.traits.covariance == "hybrid"):
        return None
    with concerning("hybrid.function"):
        function = user_function(keys.function, keys.folder)
        arguments = checked_arguments(function, keys.parameters, passed=2)
    return partial(_checked_maps, partial(function, **arguments))
