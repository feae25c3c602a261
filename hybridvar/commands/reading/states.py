"""Read states from files onto a space that is known already, such as a model's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.errors import InputError
from hybridvar.geometry import Grid, Mesh, Space
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.other_grids import fields_in, on_other_grids
from hybridvar.io.fields.state import read_fields

_SAME_PLACE = 1e-3  # of a grid step
_ROUNDING = 5.0  # m: how far single precision moves a position


def _require_model_grid(file_grid: Grid, model_grid: Grid) -> None:
    """Refuse a file's grid unless it has the model's shape and, if the model's has units, its coordinates."""
    if file_grid.shape != model_grid.shape:
        raise InputError(f"has {file_grid.shape} points in y and x, and the model has {model_grid.shape}.")
    if isinstance(file_grid, Mesh) != isinstance(model_grid, Mesh):
        raise InputError("is on another grid: of the file's and the model's, only one is a mesh.")
    if not model_grid.units or isinstance(model_grid, Mesh):
        return
    for file_axis, model_axis in (file_grid.y, model_grid.y), (file_grid.x, model_grid.x):
        if np.abs(file_axis.coordinates - model_axis.coordinates).max() > _SAME_PLACE * model_axis.step:
            ends = [f"{axis.coordinates[0]:g} to {axis.coordinates[-1]:g}" for axis in (file_axis, model_axis)]
            raise InputError(
                f"is on another grid: an axis goes from {ends[0]}, and the model's from {ends[1]} {model_grid.units}."
            )


def _order_of_points(file_grid: Grid, model_grid: Grid) -> Array | slice:
    """Return the file's index along x of each of the model's points. On a mesh they may be in another order."""
    if not isinstance(file_grid, Mesh) or np.array_equal(file_grid.nodes, model_grid.nodes):
        return slice(None)
    distance, nearest = file_grid.nearest(*model_grid.nodes)
    if distance.max() > max(_SAME_PLACE * model_grid.spacing[0], _ROUNDING):
        raise InputError(f"is on another mesh: a point of the model's is {distance.max():.0f} m from any of its own.")
    return nearest


def rearrangement(file_space: Space, space: Space) -> Callable[[Array], Array]:
    """Return the function that puts a file's states in a model's order. Refuse another grid, level or unit."""
    _require_model_grid(file_space.grid, space.grid)
    fields = np.concatenate([fields_in(file_space, variable, "the model") for variable in space.variables])
    points = _order_of_points(file_space.grid, space.grid)
    return lambda states: states[..., fields, :, :][..., points]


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
    rearranged = rearrangement(layout.space, space)
    return layout, rearranged(state), None if perturbations is None else rearranged(perturbations)
