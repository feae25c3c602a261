"""Read states from files onto a space that is known already, such as a model's."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.errors import InputError
from hybridvar.geometry import Grid, Space
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.other_grids import fields_in, on_other_grids
from hybridvar.io.fields.state import read_fields

_SAME_PLACE = 1e-3  # of a grid step


def _require_model_grid(file_grid: Grid, model_grid: Grid) -> None:
    """Refuse a file's grid unless it has the model's shape and, if the model's has units, its coordinates."""
    if file_grid.shape != model_grid.shape:
        raise InputError(f"has {file_grid.shape} points in y and x, and the model has {model_grid.shape}.")
    if not model_grid.units:
        return
    for file_axis, model_axis in (file_grid.y, model_grid.y), (file_grid.x, model_grid.x):
        if np.abs(file_axis.coordinates - model_axis.coordinates).max() > _SAME_PLACE * model_axis.step:
            ends = [f"{axis.coordinates[0]:g} to {axis.coordinates[-1]:g}" for axis in (file_axis, model_axis)]
            raise InputError(
                f"is on another grid: an axis goes from {ends[0]}, and the model's from {ends[1]} {model_grid.units}."
            )


def read_onto(space: Space, inputs: Inputs) -> tuple[Layout, Array, Array | None]:
    """Read the fields under `input`. Return their layout, and their background and perturbations in `space`'s order.

    They are in the original units, as a model takes them.
    """
    periodic = space.grid.x.periodic and space.grid.earth is None
    request = replace(inputs.request([], static=False), variables=space.names, periodic=periodic, transforms={})
    ensemble, background = inputs.open()
    if ensemble and background is not None and on_other_grids(ensemble.dataset, background):
        raise InputError("the background is on another grid than the ensemble, which a model's state cannot take.")
    layout, state, perturbations = read_fields(ensemble, background, request)
    _require_model_grid(layout.space.grid, space.grid)
    fields = np.concatenate([fields_in(layout.space, variable, "the model") for variable in space.variables])
    return layout, state[fields], None if perturbations is None else perturbations[:, fields]
