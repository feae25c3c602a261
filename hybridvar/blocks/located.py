"""Hold the observations that the building blocks take, with their H, in a form that JAX can trace."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, is_sound, is_traced, pytree
from hybridvar.blocks.arguments import (
    correlation_matrix_of,
    nan_unless_positive,
    numbers_of,
    visible,
)
from hybridvar.blocks.moving import Moved, moved_to
from hybridvar.blocks.placing import GEOGRAPHIC, Group, Placement, modelled
from hybridvar.blocks.tangents import Tangent
from hybridvar.errors import InputError, quietly, warn
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Operator, Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.correlations import CorrelationMatrix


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
            leaving_out = " To leave a report out, give locate a table in which its value is missing."
            advice = "" if self.function else leaving_out
            raise InputError(
                f"the value of observation {row} is {values[row]:g}. It must be finite, and within 1e30.{advice}"
            )
        errors = visible(error)
        if errors is not None and (is_bad := is_used & ~(errors > 0)).any():
            row = is_bad.argmax()
            raise InputError(f"the error of observation {row} is {errors[row]:g}. It must be greater than 0.")


@pytree
class Located:
    """Located observations have one entry for each observed value, in the state's units.

    To JAX, they are their values and errors, and their positions if those have been traced.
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
            of_same_kind = {name: earlier[name] for name in earlier if (name in GEOGRAPHIC) == is_geographic}
            positions = {**of_same_kind, **positions}
        placement.require_coordinates(list(positions))
        uncorrected = self.value - (self._moved or placement).correction
        if is_traced(*positions.values()):
            moved = moved_to(placement, positions)
            return replace(self, value=uncorrected + moved.correction, _moved=moved)
        with quietly():  # `locate` has said it all
            placed = placement.at({name: np.asarray(values, float) for name, values in positions.items()})
        warn_of_unused(placed.status[placement.status == Status.USED])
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
            correlated = replace(self, correlation=correlation_matrix_of(correlation, len(self)))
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


def warn_of_unused(status: Array) -> None:
    """Warn of the reports that are not used, with their reasons."""
    unused = status[status != Status.USED]
    if len(unused):
        reasons = ", ".join(status_names(np.unique(unused)))
        warn(f"{len(unused)} observations are not used: {reasons}.")


def space_of(observations: object) -> Space:
    """Return the space in which the observations were located."""
    if not isinstance(observations, Located):
        raise InputError(
            f"the observations must come from locate or observe, and not be a {type(observations).__name__}."
        )
    return observations._sites.space
