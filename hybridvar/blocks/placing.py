"""Place a table of reports in a state, and hold its H as arrays that JAX can trace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.errors import InputError
from hybridvar.filters.tapering import on_levels
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observables, Observations, Observer, Operator, Status, observer
from hybridvar.observations.derived import BUNDLE, Derived, Site
from hybridvar.observations.nominal import localising_labels
from hybridvar.observations.operator import Piece
from hybridvar.observations.quality import reject_unusable
from hybridvar.observations.stencils import Block, Interpolation, StencilInterpolation

GEOGRAPHIC = "latitude", "longitude"
_ON_AXES = "x", "y"


def _by_bundles(function: Callable[[Tensor, Site], Tensor], inputs: Tensor, site: Site) -> Tensor:
    """Apply a function to each footprint, a bundle at a time, so that even its derivative needs little memory."""
    count = len(inputs)
    rows = np.resize(np.arange(count), (-(-count // BUNDLE), min(count, BUNDLE)))  # the last is filled with repeats
    of_bundle = jax.checkpoint(jax.vmap(function))
    results = jax.lax.map(lambda bundle: of_bundle(*bundle), (inputs[rows], site.rows(rows)))
    return results.reshape(-1, *results.shape[2:])[:count]


@pytree
class Group:
    """A Group holds H for the rows of one operator or, without one, for those that are only interpolated."""

    rows: Tensor
    interpolation: Interpolation  # to the inputs of each row
    site: Any  # the `Site` of each row, or None without an operator
    derived: Derived | None = field(metadata=STATIC)
    # If rows share the calls of a function with channels, the interpolation and the site are those of each call. This
    # is then the place of each row in the calls' vectors, end to end.
    output: Tensor | None = None

    def _inputs(self, state: Tensor) -> Tensor:
        """Interpolate one state to the inputs of each row, (rows, inputs)."""
        return self.interpolation(state.ravel()[self.interpolation.elements])

    def __call__(self, state: Tensor) -> Tensor:
        """Return H(x) in these rows, for one state."""
        inputs = self._inputs(state)
        if self.derived is not None and self.output is not None:
            return _by_bundles(self.derived.all_channels, inputs, self.site).ravel()[self.output]
        return inputs[:, 0] if self.derived is None else jax.vmap(self.derived.at)(inputs, self.site)

    @jax.jit
    def slopes(self, state: Tensor, is_used: Tensor) -> Tensor | None:
        """Return any operator's derivative by its inputs at one state, (rows, 1, inputs), or 0 in an unused row.

        If rows share their calls, it is (calls, channels, inputs).
        """
        if self.derived is None:
            return None
        if self.output is not None:
            jacobian = jax.jacrev(self.derived.all_channels)
            return _by_bundles(lambda *call: jnp.nan_to_num(jacobian(*call)), self._inputs(state), self.site)
        slopes = jax.vmap(jax.grad(self.derived.at))(self._inputs(state), self.site)
        return jnp.where(is_used[:, None], slopes, 0)[:, None]


@partial(jax.jit, static_argnames="count")
def modelled(groups: Sequence[Group], states: Tensor, count: int) -> Tensor:
    """Return H of states (n, fields, ny, nx) in all `count` rows, as (n, count). A row of no group is 0."""
    values = jnp.zeros((len(states), count))
    for group in groups:
        values = values.at[:, group.rows].set(jax.vmap(group)(states))
    return values


@dataclass(frozen=True, eq=False)
class Placement:
    """A Placement holds a table of reports, the state in which they are placed, and their H there."""

    table: pd.DataFrame  # one value in each row
    atmosphere: Atmosphere
    usage: Usage
    observables: Observables
    state: Array  # whose surface pressure places the levels; NaN if none was given
    reports: Observations
    correction: Array  # what each value has gained for the height of its station
    observer: Observer
    is_reached: Array  # whether H reaches each row, whatever its value
    status: Array

    @classmethod
    def of(
        cls, table: pd.DataFrame, atmosphere: Atmosphere, usage: Usage, observables: Observables, state: Array
    ) -> "Placement":
        """Place each row of a table, and build H."""
        reports, correction = to_observations(table, atmosphere, usage)
        observe, status = observer(observables, reports, state, atmosphere.layout.mask)
        observe.screen(state, status)
        is_reached = status == Status.USED
        reject_unusable(status, reports)
        return cls(table, atmosphere, usage, observables, state, reports, correction, observe, is_reached, status)

    def require_coordinates(self, names: Sequence[str]) -> None:
        """Refuse new values of these columns of position, unless the grid has them and the table has any other."""
        frame = self.atmosphere.layout.frame
        is_geographic = names[0] in GEOGRAPHIC
        if any((name in GEOGRAPHIC) != is_geographic for name in names):
            raise InputError("give the positions as latitude and longitude or as x and y, not both.")
        if is_geographic and frame.grid.earth is None:
            raise InputError("the grid has no latitudes and longitudes. Give positions as x and y.")
        needed = GEOGRAPHIC if is_geographic else _ON_AXES[: len(frame.directions)]
        if not needed:
            raise InputError("a mesh has no x and y. Give positions as latitude and longitude.")
        if not set(names) <= set(needed):
            raise InputError("a line has no y. Give positions as x.")
        for name in needed:
            if name not in names and name not in self.table:
                raise InputError(f"the table has no column '{name}', so give that together with {names[0]}.")

    def at(self, positions: Mapping[str, Array]) -> "Placement":
        """Place the table again, with these columns of position in place of its own."""
        outranking = () if positions.keys() & set(GEOGRAPHIC) else GEOGRAPHIC
        table = self.table.drop(columns=list(outranking), errors="ignore").assign(**positions)
        placed = Placement.of(table, self.atmosphere, self.usage, self.observables, self.state)
        # A report by height finds its variable only where it has a pressure, and its value is in that one's units.
        is_another = placed.is_reached & (placed.reports.variable != self.reports.variable)
        return replace(
            placed,
            reports=replace(placed.reports, variable=self.reports.variable),
            is_reached=placed.is_reached & ~is_another,
            status=np.where(is_another, Status.UNKNOWN_VARIABLE, placed.status),
        )

    @cached_property
    def groups(self) -> list[Group]:
        """Return H for the rows that it reaches, operator by operator. The channels of a footprint share one call."""
        return self._grouped(shares_calls=True)

    @cached_property
    def groups_by_row(self) -> list[Group]:
        """Return `groups` with an interpolation for each row, so that each can move."""
        return self._grouped(shares_calls=False)

    def _grouped(self, shares_calls: bool) -> list[Group]:
        """Return H for the rows that it reaches, operator by operator."""
        groups = []
        is_direct = self.reports.variable < len(self.observables.space.variables)
        rows = np.flatnonzero(self.is_reached & is_direct)
        if len(rows):
            index, weight = self.observer.direct[rows].stencils()
            groups.append(Group(rows, StencilInterpolation(index[:, None], weight[:, None]), site=None, derived=None))
        for part in self.observer.parts:
            is_reached = self.is_reached[part.rows]
            if is_reached.any() and shares_calls and part.derived.channels:
                reached = part.kept(part.rows, is_reached)
                footprint, site, call = reached.calls
                output = call * len(part.derived.channels) + reached.elements
                groups.append(Group(reached.rows, reached.interpolation[footprint], site, part.derived, output))
            elif is_reached.any():
                interpolation = part.interpolation[part.footprint[is_reached]]
                groups.append(Group(part.rows[is_reached], interpolation, part.site.rows(is_reached), part.derived))
        return groups

    def tangent(self, state: Tensor, groups: Sequence[Group]) -> Operator:
        """Return the tangent of H at one state, in the rows that are used. `groups` are its own, or those moved."""
        is_used = self.status == Status.USED
        row_among_used = np.cumsum(is_used) - 1
        pieces = []
        for unmoved, group in zip(self.groups, groups, strict=True):
            used = np.flatnonzero(is_used[unmoved.rows])
            outputs = used if group.output is None else group.output[used]
            block = Block(group.interpolation, group.slopes(state, is_used[unmoved.rows]))
            pieces.append(Piece(row_among_used[unmoved.rows[used]], block, outputs))
        return Operator.of_pieces(int(is_used.sum()), pieces)

    def for_localising(self) -> Observations:
        """Return all the reports, each with the pressure at which a filter localises it."""
        space = self.observables.space
        reports = on_levels(space, self.reports, self.observer.direct)
        for part in self.observer.parts:
            labels = localising_labels(part, self.reports.pressure[part.rows])
            if labels is None:
                labels = on_levels(space, self.reports[part.rows], part.sum_of_inputs()).pressure
            reports.pressure[part.rows] = labels
        return reports
