"""Carry an increment of the wind at MPAS's cells to `u`, the wind across the edges, from which the model goes on."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry import Wind
from hybridvar.geometry.earth import unit_vectors
from hybridvar.io.fields.conventions import in_degrees
from hybridvar.io.fields.meshes import EDGES, fields_of_mesh

_CELLS = "nCells"
_GEOMETRY = ("cellsOnEdge", "angleEdge", "latEdge", "lonEdge", "latCell", "lonCell")


def _east_and_north(geometry: Mapping[str, xr.Variable], place: str) -> tuple[Array, Array]:
    """Return the unit vectors (points, 3) to the east and the north at each 'Cell' or 'Edge', as `place` asks."""
    latitude, longitude = (in_degrees(name, geometry[name]) for name in (f"lat{place}", f"lon{place}"))
    return unit_vectors(np.zeros(1), longitude + 90), unit_vectors(latitude + 90, longitude)


def _geometry(fields: xr.Dataset) -> dict[str, xr.Variable] | None:
    """Return the variables of `_GEOMETRY`, from the fields or from their mesh, or None if any is lacking."""
    variables = {**fields_of_mesh(fields).variables, **fields.variables}
    if not set(_GEOMETRY) <= set(variables):
        return None
    geometry = {}
    for name in _GEOMETRY:
        variable = variables[name]
        repeated_along = variable.dims[: variable.get_axis_num(_CELLS if name.endswith("Cell") else EDGES)]
        geometry[name] = variable.isel(dict.fromkeys(repeated_along, 0))
    return geometry


def _across_edges(components: list[xr.Variable], geometry: Mapping[str, xr.Variable]) -> xr.Variable:
    """Return the component along each edge's normal of the mean of the vectors (east, north) at its cells.

    An edge on the boundary of a limited area has only one cell.
    """
    cells = np.nan_to_num(geometry["cellsOnEdge"].values).astype(int) - 1
    exists = (cells >= 0) & (cells < components[0].sizes[_CELLS])
    cells = np.where(exists, cells, 0)
    share = exists / np.maximum(exists.sum(axis=1, keepdims=True), 1)
    east, north = _east_and_north(geometry, "Edge")
    angle = geometry["angleEdge"].values[:, None]  # from east to the normal
    normal = np.cos(angle) * east + np.sin(angle) * north

    terms = []
    for component, direction in zip(components, _east_and_north(geometry, "Cell"), strict=True):
        for side in range(2):
            weight = share[:, side] * np.einsum("ec,ec->e", direction[cells[:, side]], normal)
            at_cell = component.isel({_CELLS: xr.Variable(EDGES, cells[:, side])})
            terms.append(at_cell.fillna(0) * xr.Variable(EDGES, weight))
    return sum(terms[1:], start=terms[0])


def _wind_at_cells(fields: xr.Dataset, winds: Sequence[Wind]) -> Wind | None:
    """Return the wind that is at the cells and on the levels of MPAS's u, or None if the fields lack either."""
    if "u" not in fields.data_vars or EDGES not in fields["u"].dims:
        return None
    dims = {_CELLS, *fields["u"].dims} - {EDGES}
    held = (wind for wind in winds if wind.u in fields and wind.v in fields)
    return next((wind for wind in held if dims <= set(fields[wind.u].dims)), None)


def _with_change(output: xr.Dataset, changes: list[xr.Variable], fields: xr.Dataset) -> xr.Dataset:
    """Return an output whose u has gained the changes of the cells' two components. `fields` give the geometry."""
    geometry = _geometry(fields)
    if geometry is None:
        warn(
            "'u', the wind across the edges, does not follow the wind at the cells, and MPAS goes on from it. "
            "Give a file with cellsOnEdge and angleEdge as input.mesh."
        )
        return output
    across = output["u"].variable
    moved = (across + _across_edges(changes, geometry)).transpose(..., *across.dims)
    return output.assign(u=xr.Variable(moved.dims, moved.data.astype(across.dtype), across.attrs))


def with_edges(after: xr.Dataset, before: xr.Dataset, winds: Sequence[Wind]) -> xr.Dataset:
    """Return the analysis `after` of the fields `before`, with MPAS's u moved as the wind at the cells was."""
    wind = _wind_at_cells(before, winds)
    if wind is None:
        return after
    return _with_change(after, [after[name].variable - before[name].variable for name in (wind.u, wind.v)], before)


def increment_with_edges(increment: xr.Dataset, background: xr.Dataset, winds: Sequence[Wind]) -> xr.Dataset:
    """Return an increment with that of MPAS's u, which follows from that of the wind at the cells."""
    wind = _wind_at_cells(background, winds)
    if wind is None:
        return increment
    return _with_change(increment, [increment[name].variable for name in (wind.u, wind.v)], background)
