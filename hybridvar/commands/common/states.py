"""States in files that are to lie on a space that is known already."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.common.inputs import Inputs
from hybridvar.errors import InputError
from hybridvar.geometry import Space, Variable
from hybridvar.io.fields.conventions import same_units
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.state import read_fields


def _fields(own: Space, wanted: Variable) -> Array:
    """Where each of a variable's levels is in another space."""
    found = own.variable(wanted.name)
    if found.units and wanted.units and not same_units(found.units, wanted.units):
        raise InputError(f"'{wanted.name}' is in {found.units}, and the model's is in {wanted.units}.")
    if found.levels == wanted.levels == 1:
        return own.indices(wanted.name)
    order = np.argsort(found.pressure)
    if (
        found.levels != wanted.levels
        or bool(found.sigma) != bool(wanted.sigma)
        or not np.allclose(np.array(found.pressure)[order], np.sort(wanted.pressure), rtol=1e-5)
    ):
        raise InputError(f"'{wanted.name}' is not on the model's {wanted.levels} levels.")
    return own.indices(wanted.name)[order[np.argsort(np.argsort(wanted.pressure))]]


def read_onto(space: Space, inputs: Inputs) -> tuple[Layout, Array, Array | None]:
    """The layout of the fields under `input`, and their background and centred perturbations on this space."""
    periodic = space.grid.x.periodic and space.grid.earth is None
    request = replace(inputs.request([], static=False), variables=space.names, periodic=periodic)
    layout, state, perturbations = read_fields(*inputs.open(), request)
    own, grid = layout.space.grid, space.grid
    if own.shape != grid.shape:
        raise InputError(f"has {own.shape} points in y and x, and the model has {grid.shape}.")
    for found, wanted in (own.y, grid.y), (own.x, grid.x):
        if grid.units and np.abs(found.coordinates - wanted.coordinates).max() > 1e-3 * wanted.step:
            ends = [f"{axis.coordinates[0]:g} to {axis.coordinates[-1]:g}" for axis in (found, wanted)]
            raise InputError(
                f"is on another grid: an axis goes from {ends[0]}, and the model's from {ends[1]} {grid.units}."
            )
    fields = np.concatenate([_fields(layout.space, variable) for variable in space.variables])
    return layout, state[fields], None if perturbations is None else perturbations[:, fields]
