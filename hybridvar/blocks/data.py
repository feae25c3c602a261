"""From datasets and tables to arrays, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.blocks.values import states_of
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
    space: Space
    background: Array  # (fields, ny, nx): the one state, or the members' mean. A masked value is 0.
    members: Array | None  # (K, fields, ny, nx)
    _layout: Layout = field(repr=False)


def from_dataset(dataset: xr.Dataset, variables: Sequence[str] | None = None, *, periodic: bool = False) -> Fields:
    """The `space` and arrays of one time. Of an ensemble, the variables are by default those that vary."""
    opened = open_fields(dataset, None)
    ensemble = open_ensemble([dataset], None) if opened.sizes.get(member_name(opened), 1) > 1 else None
    request = Request([variables] if isinstance(variables, str) else variables, periodic=periodic, everything=True)
    layout, state, perturbations = read_fields(ensemble, None if ensemble else opened, request)
    return Fields(layout.space, state, None if perturbations is None else state + perturbations, layout)


def to_dataset(like: Fields | Space, states: Tensor) -> xr.Dataset:
    """One state, or members, laid out as the dataset that `like` came from, or else with CF's names."""
    layout = like._layout if isinstance(like, Fields) else Layout.of_model(like)
    states = np.asarray(states_of(layout.space, states, "states", has_members=np.ndim(states) == 4), float)
    return layout.members(states) if states.ndim == 4 else layout.state(states)


@dataclass(frozen=True, eq=False)
class Sites:
    """What stays the same when the values and errors change."""

    space: Space
    reports: Observations
    operator: Operator
    status: Array


@pytree
class Located:
    """One entry for each value of the table, in the units of the state. To JAX, it is its values and errors."""

    value: Tensor
    error: Tensor
    _sites: Sites = field(metadata=STATIC, repr=False)

    def __call__(self, states: Tensor) -> Tensor:
        """H, from (…, fields, ny, nx) to (…, p). A row that lies outside the state gives 0."""
        return self._sites.operator(states)

    def __len__(self) -> int:
        return len(self._sites.status)

    @property
    def status(self) -> list[str]:
        return list(map(str, status_names(self._sites.status)))

    def replace(self, *, value: Tensor | None = None, error: Tensor | None = None) -> "Located":
        """The same places, with other values or errors."""
        given = {name: own for name, own in {"value": value, "error": error}.items() if own is not None}
        if wrong := [name for name, own in given.items() if np.shape(own) not in ((), (len(self),))]:
            raise InputError(f"{wrong[0]} must be one number, or one for each of the {len(self)} observations.")
        spread: dict[str, Any] = {name: jnp.asarray(own) + jnp.zeros(len(self)) for name, own in given.items()}
        return replace(self, **spread)

    def used(self) -> tuple[Observations, Operator]:
        """The rows whose status is `used`."""
        sites = self._sites
        rows = np.flatnonzero(sites.status == Status.USED)
        return replace(sites.reports[rows], value=self.value[rows], error=self.error[rows]), sites.operator[rows]


def locate(
    space: Space | Fields, table: pd.DataFrame, *, background: Any = None, errors: Mapping[str, float] | None = None
) -> Located:
    """Place a table of reports in a state. No value is checked against a background.

    Levels that follow the terrain need a `background`, whose surface pressure then places them. The result of
    `from_dataset` brings its own, with its mask and orography. `errors` are by variable, in place of the table's.
    """
    if isinstance(space, Fields):
        layout, background = space._layout, space.background if background is None else background
    else:
        layout = Layout.of_model(space)
    own = layout.space
    if background is None and own.vertical.follows_terrain.any():
        raise InputError("the levels follow the terrain, so locate needs a background.")
    rows = against_fields([open_table(table, Reading())], Names(own, layout.background))
    state = np.full(own.shape, np.nan) if background is None else np.asarray(states_of(own, background, "background"))
    known = layout if isinstance(space, Fields) else layout.at(None, state)
    reports = to_observations(rows, Atmosphere(known, read_orography(layout, None)), Usage(errors or {}))[0]
    operator, status = interpolation(own, reports, state, layout.mask)
    reject_unusable(status, reports)
    if len(left := status[status != Status.USED]):
        reasons = ", ".join(status_names(np.unique(left)))
        warn(f"{len(left)} observations are not used: {reasons}.")
    return Located(reports.value, reports.error, Sites(own, reports, operator, status))
