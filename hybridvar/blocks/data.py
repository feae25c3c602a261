"""From datasets and tables to arrays, and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import STATIC, Array, Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.functions import Tangent
from hybridvar.blocks.moving import Moved, moved_to
from hybridvar.blocks.placing import GEOGRAPHIC, Group, Placement, modelled
from hybridvar.blocks.values import (
    correlation_of,
    members_of,
    nan_unless_positive,
    numbers_of,
    require_space,
    state_of,
    visible,
)
from hybridvar.errors import InputError, quietly, users_code, warn
from hybridvar.geometry import Space
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.state import Request, read_fields
from hybridvar.io.names import Names
from hybridvar.io.observations.observables import with_built_in
from hybridvar.io.observations.tables import Reading, open_table
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.io.observations.winds import against_fields
from hybridvar.observations import Observations, Operator, Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.correlations import CorrelationMatrix


@dataclass(frozen=True)
class DatasetArrays:
    """DatasetArrays hold the arrays of a dataset, and remember how to write arrays back in its form."""

    space: Space
    background: Array  # (fields, ny, nx): the one state, or the members' mean. A masked value is 0.
    members: Array | None  # (K, fields, ny, nx)
    _layout: Layout = field(repr=False)


def from_dataset(
    dataset: xr.Dataset, variables: Sequence[str] | None = None, *, periodic: bool = False
) -> DatasetArrays:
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
    return DatasetArrays(layout.space, state, members, layout)


def _layout_of(like: DatasetArrays | Space) -> Layout:
    """Return the layout of the dataset that the fields came from, or for a space one with CF's names."""
    if isinstance(like, DatasetArrays):
        return like._layout
    require_space(like)
    return Layout.of_model(like)


def _for_members(layout: Layout, count: int) -> Layout:
    """Return a layout for this many members. Unless its ensemble has as many, they do not take that one's labels."""
    if layout.ensemble is None or layout.ensemble.sizes[layout.member] == count:
        return layout
    return replace(layout, ensemble=None)


def to_dataset(like: DatasetArrays | Space, states: Tensor) -> xr.Dataset:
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
class ReportSites:
    """ReportSites hold what stays the same when the values and errors of the reports change."""

    space: Space
    reports: Observations  # with the pressures at which a filter localises them
    operator: Operator  # H in the rows that are only interpolated, and 0 in the others
    status: Array
    placement: Placement | None = None  # if they come from `locate`
    function: Callable[[Tensor], Tensor] | None = None  # if they come from `observe`: H, from one state to (p,)

    @classmethod
    def of(cls, placement: Placement) -> "ReportSites":
        """Return the sites of a table that has been placed."""
        space = placement.observables.space
        return cls(space, placement.for_localising(), placement.observer.direct, placement.status, placement)

    @property
    def used_rows(self) -> Array:
        """Return the rows whose status is `used`."""
        return np.flatnonzero(self.status == Status.USED)

    def require_usable(self, value: Tensor, error: Tensor) -> None:
        """Refuse a value that is not finite or an error that is not positive, in a row that is used."""
        is_used = self.status == Status.USED
        values = visible(value)
        if values is not None and (is_bad := is_used & ~is_sound(values, axis=())).any():
            row = is_bad.argmax()
            advice = (
                "" if self.function else " To leave a report out, give locate a table in which its value is missing."
            )
            raise InputError(
                f"the value of observation {row} is {values[row]:g}. It must be finite, and within 1e30.{advice}"
            )
        errors = visible(error)
        if errors is not None and (is_bad := is_used & ~(errors > 0)).any():
            row = is_bad.argmax()
            raise InputError(f"the error of observation {row} is {errors[row]:g}. It must be greater than 0.")


@pytree
class Located:
    """A Located has one entry for each observed value, in the state's units.

    To JAX, it is its values and errors, and its positions if those have been traced.
    """

    value: Tensor
    error: Tensor
    _sites: ReportSites = field(metadata=STATIC, repr=False)
    _moved: Moved | None = field(default=None, repr=False)  # which then overrules the positions of `_sites`
    correlation: Tensor | None = field(default=None, repr=False)  # of the errors, (p, p), if they have one

    @property
    def is_linear(self) -> bool:
        """Tell whether H is known to be linear, because it only interpolates."""
        placement = self._sites.placement
        return placement is not None and not placement.observer.parts

    @property
    def _is_one_stencil(self) -> bool:
        """Tell whether the operator of the sites is the whole of H."""
        return self.is_linear and self._moved is None

    @property
    def _groups(self) -> list[Group]:
        """Return H for reports that come from a table, operator by operator."""
        assert self._sites.placement is not None
        return (self._moved or self._sites.placement).groups

    def __call__(self, states: Tensor) -> Tensor:
        """Apply H, from (…, fields, ny, nx) to (…, p). A row that lies outside the state gives 0."""
        states = numbers_of(states, "states")
        shape = self._sites.space.shape
        if states.shape[-3:] != shape:
            raise InputError(f"states must end in (fields, ny, nx) = {shape}, and not be {states.shape}.")
        if self._is_one_stencil:
            return self._sites.operator(states)
        batch = jnp.asarray(states, float).reshape(-1, *shape)
        function = self._sites.function
        if function is None:
            values = modelled(self._groups, batch, len(self))
        else:
            values = function(batch[0]) if len(batch) == 1 else jax.lax.map(function, batch)
        return values.reshape(*states.shape[:-3], len(self))

    def of_used(self, states: Tensor, name: str) -> Tensor:
        """Apply H in the rows that are used, and refuse a result that is not finite. `name` describes the states."""
        rows = self._sites.used_rows
        if self._is_one_stencil:
            return self._sites.operator[rows](states)
        values = self(states)[..., rows]
        seen = visible(values)
        if seen is not None and (has_failed := ~is_sound(seen.reshape(-1, len(rows)), axis=(0,))).any():
            raise InputError(f"the operator of observation {rows[has_failed.argmax()]} has no finite value for {name}.")
        return values

    def tangent(self, state: Tensor) -> Operator | Tangent:
        """Return the derivative of H at one state, in the rows that are used."""
        sites = self._sites
        rows = sites.used_rows
        if self._is_one_stencil:
            return sites.operator[rows]
        state = jnp.asarray(state, float)
        if sites.function is not None:
            return Tangent(state, sites.function)
        assert sites.placement is not None
        return sites.placement.tangent(state, self._groups)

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

    def _at(self, positions: Mapping[str, Tensor]) -> "Located":
        """Return the observations with these columns of position. A value follows its correction for the ground."""
        placement = self._sites.placement
        if placement is None:
            raise InputError("the observations of observe have no positions to replace. Let its function take them.")
        if self._moved is not None:
            is_geographic = next(iter(positions)) in GEOGRAPHIC
            earlier = self._moved.positions
            positions = {name: earlier[name] for name in earlier if (name in GEOGRAPHIC) == is_geographic} | dict(
                positions
            )
        placement.require_coordinates(list(positions))
        uncorrected = self.value - (self._moved or placement).correction
        if is_traced(*positions.values()):
            moved = moved_to(placement, positions)
            return replace(self, value=uncorrected + moved.correction, _moved=moved)
        with quietly():  # `locate` has said it all
            placed = placement.at({name: np.asarray(values, float) for name, values in positions.items()})
        _warn_of_unused(placed.status[placement.status == Status.USED])
        return replace(self, value=uncorrected + placed.correction, _sites=ReportSites.of(placed), _moved=None)

    def replace(
        self,
        *,
        value: Tensor | None = None,
        error: Tensor | None = None,
        x: Tensor | None = None,
        y: Tensor | None = None,
        latitude: Tensor | None = None,
        longitude: Tensor | None = None,
        correlation: Tensor | None = None,
    ) -> "Located":
        """Return the observations with other values, errors or positions. A position is in the units of the table.

        `correlation` is the matrix of the correlations between the errors of all the rows.
        """
        if correlation is not None:
            correlated = replace(self, correlation=correlation_of(correlation, len(self)))
            return correlated.replace(value=value, error=error, x=x, y=y, latitude=latitude, longitude=longitude)
        given = {"x": x, "y": y, "latitude": latitude, "longitude": longitude}
        positions = {name: self._column(values, name) for name, values in given.items() if values is not None}
        if positions:
            return self._at(positions).replace(value=value, error=error)
        new_value = self.value if value is None else self._column(value, "value")
        new_error = self.error if error is None else self._column(error, "error")
        self._sites.require_usable(new_value, new_error)
        return replace(self, value=new_value, error=new_error)

    def used(self) -> tuple[Observations, Operator]:
        """Return the reports whose status is `used`, and the part of their H that only interpolates."""
        sites = self._sites
        value = self._column(self.value, "value")
        error = self._column(self.error, "error")
        sites.require_usable(value, error)
        rows = sites.used_rows
        reports = replace(sites.reports[rows], value=value[rows], error=nan_unless_positive(error[rows]))
        if self.correlation is not None:
            matrix: Any = CorrelationMatrix(self.correlation)[rows]
            reports = replace(reports, correlations=matrix)
        return reports, sites.operator[rows]


def _warn_of_unused(status: Array) -> None:
    """Warn of the reports that are not used, with their reasons."""
    unused = status[status != Status.USED]
    if len(unused):
        reasons = ", ".join(status_names(np.unique(unused)))
        warn(f"{len(unused)} observations are not used: {reasons}.")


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
    layout = _layout_of(space)
    observables = with_built_in(layout.space)
    derived = observables.variables[len(layout.space.names) :]
    usage = Usage(_errors_by_variable(errors), derived=derived, operators=observables.derived)
    if isinstance(space, DatasetArrays) and background is None:
        background = space.background
    if is_traced(background):
        raise InputError("the background of locate cannot be traced. Locate the reports once, outside.")
    if background is None and layout.space.vertical.follows_terrain.any():
        raise InputError("the levels follow the terrain, so locate needs a background.")

    rows = against_fields([open_table(table, Reading())], Names(layout.space, layout.background, derived))
    if background is None:
        state = np.full(layout.space.shape, np.nan)
    else:
        state = np.asarray(state_of(background, "background", layout.space.shape))
    with_state = layout if isinstance(space, DatasetArrays) else layout.at(None, state)
    atmosphere = Atmosphere(with_state, read_orography(layout, None))
    placement = Placement.of(rows, atmosphere, usage, observables, state)
    _warn_of_unused(placement.status)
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
