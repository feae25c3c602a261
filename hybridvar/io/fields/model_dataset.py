"""Lay out a model's state, which came from no file, as a dataset with CF's names and attributes."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.geometry import REFERENCE_PRESSURE, Mesh, Space, Variable
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT, PRESSURE
from hybridvar.io.fields.frame import Direction, Frame, Scattered
from hybridvar.io.fields.levels import HYBRID

_LEVEL_ATTRIBUTES = {
    PRESSURE: {"units": "Pa"},
    DEPTH: {"units": "m", "positive": "down", "standard_name": "depth"},
    HEIGHT: {"units": "m", "positive": "up", "standard_name": "altitude"},
    ABOVE_GROUND: {"units": "m", "positive": "up", "standard_name": "height"},
}


def _wind_attributes(space: Space, name: str) -> dict[str, str]:
    """Return the standard name that says which way a wind's component points, if the grid leaves that in doubt."""
    for wind in space.winds if space.grid.is_turned else ():
        standard_names = ("x_wind", "y_wind") if wind.grid_relative else ("eastward_wind", "northward_wind")
        if name in (wind.u, wind.v):
            return {"standard_name": standard_names[name == wind.v]}
    return {}


def _add_levels(dataset: xr.Dataset, dim: str, variable: Variable, space: Space) -> None:
    """Add a variable's levels to a dataset as the coordinate `dim`, with CF's formula if they are sigma or hybrid."""
    labels = np.array(variable.pressure)
    dataset.coords[dim] = (dim, variable.coordinate.value(labels), _LEVEL_ATTRIBUTES[variable.coordinate])
    if variable.sigma:
        terms = f"ap: {dim}_ap b: {dim}_b ps: {space.roles['ps']}"
        dataset[dim].attrs |= {"standard_name": HYBRID, "formula_terms": terms}
        dataset[f"{dim}_ap"] = (dim, labels - REFERENCE_PRESSURE * np.array(variable.sigma), {"units": "Pa"})
        dataset[f"{dim}_b"] = (dim, list(variable.sigma))


def _empty_dataset(space: Space) -> tuple[xr.Dataset, Frame]:
    """Return a dataset that has only the horizontal coordinates of a space's grid, and its frame."""
    grid = space.grid
    north = {"units": "degrees_north"}
    east = {"units": "degrees_east"}
    if isinstance(grid, Mesh):
        positions = {"latitude": ("point", grid.nodes[0], north), "longitude": ("point", grid.nodes[1], east)}
        frame = Scattered(grid, directions=(), sizes={"point": grid.x.size}, order=np.arange(grid.x.size))
        return xr.Dataset(coords=positions), frame

    if grid.units == "degrees" and grid.is_turned:
        axes = {
            "rlat": (grid.y.coordinates, {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": (grid.x.coordinates, {"standard_name": "grid_longitude", "units": "degrees"}),
        }
    elif grid.units == "degrees":
        axes = {"latitude": (grid.y.coordinates, north), "longitude": (grid.x.coordinates, east)}
    else:
        scale = 1e-3 if grid.units else 1.0
        attrs = {"units": "km"} if grid.units else {}
        sides = {"y": grid.y, "x": grid.x} if grid.y.size > 1 else {"x": grid.x}
        axes = {name: (axis.coordinates * scale, attrs) for name, axis in sides.items()}
    coords = {}
    for name, (values, attrs) in axes.items():
        dim = f"{name}_axis" if name in space.names else name  # a variable may be called x
        coords[dim] = (dim, values, attrs)
    dataset = xr.Dataset(coords=coords)
    if grid.earth and "latitude" not in axes:
        dataset.coords["latitude"] = (tuple(coords), grid.earth.latitude, north)
        dataset.coords["longitude"] = (tuple(coords), grid.earth.longitude, east)
    return dataset, Frame(grid, tuple(Direction.of(dataset[dim]) for dim in coords))


def model_dataset(space: Space, orography: Array | None) -> tuple[xr.Dataset, Frame, dict[str, Hashable]]:
    """Return a dataset of zeros for a space, its frame, and the level dimension of each variable that has several."""
    dataset, frame = _empty_dataset(space)
    vertical: dict[str, Hashable] = {}
    dim_by_levels: dict[tuple[float, ...], str] = {}
    for variable in space.variables:
        dims = frame.dimensions
        if variable.levels > 1:
            if variable.pressure not in dim_by_levels:  # the names run pressure, pressure1, pressure2 and so on
                first_word = variable.coordinate.name.split()[0]
                dim_by_levels[variable.pressure] = f"{first_word}{len(dim_by_levels) or ''}"
            level_dim = dim_by_levels[variable.pressure]
            _add_levels(dataset, level_dim, variable, space)
            vertical[variable.name] = level_dim
            dims = (level_dim, *dims)
        attrs = {"units": variable.units} if variable.units else {}
        attrs |= _wind_attributes(space, variable.name)
        dataset[variable.name] = (dims, np.zeros([dataset.sizes[dim] for dim in dims]), attrs)
    if orography is not None:
        ground = frame.to_file(np.asarray(orography, float))
        name = "model_orography" if "orography" in dataset else "orography"
        dataset[name] = (frame.dimensions, ground, {"standard_name": "surface_altitude", "units": "m"})
    return dataset, frame, vertical
