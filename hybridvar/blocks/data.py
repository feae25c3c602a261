"""From datasets and tables to arrays, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import STATIC, Array, Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.values import members_of, nan_unless_positive, numbers_of, require_space, state_of, visible
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Space
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.state import Request, read_fields
from hybridvar.io.names import Names
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.tables import Reading, open_table
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.io.observations.winds import against_fields
from hybridvar.observations import Observations, Operator, Status, interpolation
from hybridvar.observations.batch import status_names
from hybridvar.observations.quality import reject_unusable


@dataclass(frozen=True)
class Fields:
    """Fields hold the arrays of a dataset, and remember how to write arrays back in its form."""

    space: Space
    background: Array  # (fields, ny, nx): the one state, or the members' mean. A masked value is 0.
    members: Array | None  # (K, fields, ny, nx)
    _layout: Layout = field(repr=False)


def from_dataset(dataset: xr.Dataset, variables: Sequence[str] | None = None, *, periodic: bool = False) -> Fields:
    """Return the `space` and the arrays of one time. An ensemble's variables are by default those that vary."""
    if not isinstance(dataset, xr.Dataset | Path):
        raise InputError(f"from_dataset needs an xarray Dataset, and not {type(dataset).__name__}.")
    opened = open_fields(dataset, None)
    names = [variables] if isinstance(variables, str) else variables
    request = Request(names, periodic=periodic, everything=True)
    if opened.sizes.get(member_name(opened), 1) > 1:
        layout, state, perturbations = read_fields(open_ensemble([dataset], None), None, request)
    else:
        layout, state, perturbations = read_fields(None, opened, request)
    members = None if perturbations is None else state + perturbations
    return Fields(layout.space, state, members, layout)


def _layout_of(like: Fields | Space) -> Layout:
    """Return the layout of the dataset that the fields came from, or for a space one with CF's names."""
    if isinstance(like, Fields):
        return like._layout
    require_space(like)
    return Layout.of_model(like)


def _for_members(layout: Layout, count: int) -> Layout:
    """Return a layout for this many members. Unless its ensemble has as many, they do not take that one's labels."""
    if layout.ensemble is None or layout.ensemble.sizes[layout.member] == count:
        return layout
    return replace(layout, ensemble=None)


def to_dataset(like: Fields | Space, states: Tensor) -> xr.Dataset:
    """Return one state, or any number of members, as a dataset.

    It is laid out as the dataset that `like` came from, or else with CF's names.
    """
    layout = _layout_of(like)
    states = numbers_of(states, "states")
    if is_traced(states):
        raise InputError("to_dataset cannot run under jit, grad or vmap. Call it on their result.")
    if states.ndim != 4:
        return layout.state(np.asarray(state_of(states, "states", layout.space.shape), float))
    members = np.asarray(members_of(states, "states", layout.space.shape, fewest=1), float)
    return _for_members(layout, len(members)).members(members)


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites hold what stays the same when the values and errors of the reports change."""

    space: Space
    reports: Observations
    operator: Operator
    status: Array

    def require_usable(self, value: Tensor, error: Tensor) -> None:
        """Refuse a value that is not finite or an error that is not positive, in a row that is used."""
        is_used = self.status == Status.USED
        values = visible(value)
        if values is not None and (is_bad := is_used & ~is_sound(values, axis=())).any():
            row = is_bad.argmax()
            raise InputError(
                f"the value of observation {row} is {values[row]:g}. It must be finite, and within 1e30. To leave a "
                "report out, give locate a table in which its value is missing."
            )
        errors = visible(error)
        if errors is not None and (is_bad := is_used & ~(errors > 0)).any():
            row = is_bad.argmax()
            raise InputError(f"the error of observation {row} is {errors[row]:g}. It must be greater than 0.")


@pytree
class Located:
    """A Located has one entry for each value of a table, in the state's units. To JAX, it is its values and errors."""

    value: Tensor
    error: Tensor
    _sites: Sites = field(metadata=STATIC, repr=False)

    def __call__(self, states: Tensor) -> Tensor:
        """Apply H, from (…, fields, ny, nx) to (…, p). A row that lies outside the state gives 0."""
        states = numbers_of(states, "states")
        shape = self._sites.space.shape
        if states.shape[-3:] != shape:
            raise InputError(f"states must end in (fields, ny, nx) = {shape}, and not be {states.shape}.")
        return self._sites.operator(states)

    def __len__(self) -> int:
        return len(self._sites.status)

    @property
    def status(self) -> list[str]:
        """Return the name of each row's status, such as `used`."""
        return list(map(str, status_names(self._sites.status)))

    def _column(self, numbers: Any, name: str) -> Tensor:
        """Return one number for each row, from as many or from one for all."""
        column = numbers_of(numbers, name)
        if column.shape not in ((), (len(self),)):
            raise InputError(f"{name} must be one number, or one for each of the {len(self)} observations.")
        return column + np.zeros(len(self)) if is_traced(column) else np.asarray(column) + np.zeros(len(self))

    def replace(self, *, value: Tensor | None = None, error: Tensor | None = None) -> "Located":
        """Return the same places, with other values or errors."""
        new_value = self.value if value is None else self._column(value, "value")
        new_error = self.error if error is None else self._column(error, "error")
        self._sites.require_usable(new_value, new_error)
        return replace(self, value=new_value, error=new_error)

    def used(self) -> tuple[Observations, Operator]:
        """Return the reports whose status is `used`, and their H."""
        sites = self._sites
        value = self._column(self.value, "value")
        error = self._column(self.error, "error")
        sites.require_usable(value, error)
        rows = np.flatnonzero(sites.status == Status.USED)
        reports = replace(sites.reports[rows], value=value[rows], error=nan_unless_positive(error[rows]))
        return reports, sites.operator[rows]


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
    space: Space | Fields, table: pd.DataFrame, *, background: Any = None, errors: Mapping[str, float] | None = None
) -> Located:
    """Place a table of reports in a state. No value is checked against a background.

    Levels that follow the terrain need a `background`, whose surface pressure then places them. The result of
    `from_dataset` brings its own, with its mask and orography. `errors` are by variable, in place of the table's.
    """
    layout = _layout_of(space)
    usage = Usage(_errors_by_variable(errors))
    if isinstance(space, Fields) and background is None:
        background = space.background
    if is_traced(background):
        raise InputError("the background of locate cannot be traced. Locate the reports once, outside.")
    if background is None and layout.space.vertical.follows_terrain.any():
        raise InputError("the levels follow the terrain, so locate needs a background.")

    rows = against_fields([open_table(table, Reading())], Names(layout.space, layout.background))
    if background is None:
        state = np.full(layout.space.shape, np.nan)
    else:
        state = np.asarray(state_of(background, "background", layout.space.shape))
    with_state = layout if isinstance(space, Fields) else layout.at(None, state)
    reports = to_observations(rows, Atmosphere(with_state, read_orography(layout, None)), usage)[0]
    operator, status = interpolation(layout.space, reports, state, layout.mask)
    reject_unusable(status, reports)

    unused = status[status != Status.USED]
    if len(unused):
        reasons = ", ".join(status_names(np.unique(unused)))
        warn(f"{len(unused)} observations are not used: {reasons}.")
    return Located(reports.value, reports.error, Sites(layout.space, reports, operator, status))
