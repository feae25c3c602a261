"""Make the observations of the building blocks, from a table of reports or from any function of a state."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hybridvar.arrays import Tensor, is_traced
from hybridvar.blocks.arguments import (
    numbers_of,
    require_space,
    state_of,
)
from hybridvar.blocks.datasets import DatasetArrays, layout_of
from hybridvar.blocks.located import Located, ReportSites, warn_of_unused
from hybridvar.blocks.placing import Placement
from hybridvar.errors import InputError, users_code, warn
from hybridvar.geometry import Space
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import Names
from hybridvar.io.observations.joining import against_fields
from hybridvar.io.observations.observables import with_built_in
from hybridvar.io.observations.opening import ReadingOptions, open_table
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observations, Operator


def _errors_by_variable(errors: Mapping[str, float] | None) -> dict[str, float]:
    """Return the errors that take the place of a table's, each a finite number greater than 0."""
    if errors is None:
        return {}
    if not (isinstance(errors, Mapping) and all(isinstance(name, str) for name in errors)):
        raise InputError("errors must be a mapping from the names of variables to numbers.")
    for name, error in errors.items():
        if is_traced(error):
            raise InputError("the errors of locate cannot be traced. Give them to replace(error=…) on its result.")
        number = numbers_of(error, f"the error of '{name}'")
        if number.shape or not 0 < number < np.inf:
            raise InputError(f"the error of '{name}' must be one finite number greater than 0, not {error}.")
    return {name: float(error) for name, error in errors.items()}


def locate(
    space: Space | DatasetArrays,
    table: pd.DataFrame,
    *,
    background: Any = None,
    errors: Mapping[str, float] | None = None,
) -> Located:
    """Place a table of reports in a state, with the built-in operators. No value is checked against a background.

    Levels that follow the terrain need a `background`, whose surface pressure then places them. The result of
    `from_dataset` brings its own, with its mask and orography. `errors` are by variable, in place of the table's.
    """
    layout = layout_of(space)
    observables = with_built_in(layout.space)
    derived = observables.variables[len(layout.space.names) :]
    usage = Usage(_errors_by_variable(errors), derived=derived, operators=observables.derived)
    if isinstance(space, DatasetArrays) and background is None:
        background = space.background
    if is_traced(background):
        raise InputError("the background of locate cannot be traced. Locate the reports once, outside.")
    if background is None and layout.space.vertical.follows_terrain.any():
        raise InputError("the levels follow the terrain, so locate needs a background.")

    rows = against_fields([open_table(table, ReadingOptions())], Names(layout.space, layout.background, derived))
    if background is None:
        state = np.full(layout.space.shape, np.nan)
    else:
        state = np.asarray(state_of(background, "background", layout.space.shape))
    with_state = layout if isinstance(space, DatasetArrays) else layout.at(None, state)
    atmosphere = Atmosphere(with_state, read_orography(layout, None))
    placement = Placement.of(rows, atmosphere, usage, observables, state)
    warn_of_unused(placement.status)
    is_at_the_ground = any(part.derived.quantity and not part.derived.has_levels for part in placement.observer.parts)
    if background is None and "ps" in layout.space.roles and is_at_the_ground:
        warn("locate has no background, so the operators near the ground take the standard atmosphere's pressure.")
    return Located(placement.reports.value, placement.reports.error, ReportSites.of(placement))


def observe(
    space: Space | DatasetArrays, function: Callable[[Tensor], Tensor], value: Tensor, error: Tensor
) -> Located:
    """Return observations of any JAX function of a state (fields, ny, nx), which `solve` linearises.

    `value` and the standard deviation `error` have the shape of its result, or are one number for all. The result may
    have any shape, and the observations are its elements in a row.
    """
    if isinstance(space, DatasetArrays):
        space = space.space
    require_space(space)
    if not callable(function):
        raise InputError(f"observe needs a function of a state, and not a {type(function).__name__}.")
    blank_state = jax.ShapeDtypeStruct(space.shape, jnp.zeros(()).dtype)
    with users_code(f"observe needs a JAX function from a state {space.shape} to an array of real numbers: "):
        result = jax.eval_shape(lambda state: jnp.asarray(function(state)), blank_state)
        if result.dtype.kind != "f" or not result.size:
            raise InputError(f"it gives {result.dtype} of the shape {result.shape}.")
        jax.eval_shape(jax.grad(lambda state: jnp.asarray(function(state)).sum()), blank_state)

    columns = {}
    for name, given in ("value", value), ("error", error):
        numbers = numbers_of(given, name)
        if numbers.shape not in ((), result.shape, (result.size,)):
            raise InputError(
                f"{name} must be one number, or have the function's shape {result.shape}, not {numbers.shape}."
            )
        columns[name] = numbers.ravel() if numbers.shape else numbers

    zeros = np.zeros(result.size)
    reports = Observations.of(np.full(result.size, -1), zeros, zeros + 1, y=zeros, x=zeros, pressure=zeros + np.nan)
    nothing = Operator.of(np.zeros((result.size, 1), int), zeros[:, None])
    flattened = jax.jit(lambda state: jnp.asarray(function(state), state.dtype).ravel())
    sites = ReportSites(space, reports, nothing, reports.status, function=flattened)
    return Located(reports.value, reports.error, sites).replace(**columns)
