"""Turn an xarray Dataset into a space and arrays, and turn arrays back into a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, Tensor, is_traced
from hybridvar.blocks.arguments import (
    members_of,
    numbers_of,
    require_space,
    state_of,
)
from hybridvar.errors import InputError
from hybridvar.geometry import Space
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.state import read_fields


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


def layout_of(like: DatasetArrays | Space) -> Layout:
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
    layout = layout_of(like)
    states = numbers_of(states, "states")
    if is_traced(states):
        raise InputError("to_dataset cannot run under jit, grad or vmap. Call it on their result.")
    if states.ndim != 4:
        return layout.state(np.asarray(state_of(states, "states", layout.space.shape), float))
    members = np.asarray(members_of(states, "states", layout.space.shape, fewest=1), float)
    return _for_members(layout, len(members)).members(members)
