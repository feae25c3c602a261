"""Attach the positions and triangles of a mesh to its fields as coordinates, from their own file or from another."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.fields.conventions import auxiliary_names, member_name
from hybridvar.io.fields.mesh_points import MeshPoints, describes_cells, listed_points, points_in
from hybridvar.io.fields.projection import blank_positions

# These are keys in the encoding of the latitudes, which so go wherever those go and into no file.
TRIANGLES = "triangles"
_MESH_FIELDS = "mesh_fields"

EDGES = "nEdges"  # the dimension of MPAS's edges
_CHANGING = "Time"  # the dimension of those variables of MPAS that are no part of its mesh
_GREATEST_MISPLACEMENT = 1e-4  # in radii of the earth, between the positions that two files give to one point

_Dims = tuple[Hashable, ...]


@dataclass(frozen=True)
class _Unread:
    """An _Unread holds variables that are still on the disk, and that no copy of a dataset needs to copy."""

    variables: Mapping[Hashable, xr.Variable]

    def __deepcopy__(self, memo: object) -> "_Unread":
        """Return the same object."""
        return self


def _dimensions_of_size(array: xr.DataArray, points: MeshPoints) -> _Dims:
    """Return the dimensions of a field that are as long as those of a set of points, or () if it has none.

    A list of points may be anywhere among them, and rows and columns must come last.
    """
    shape = list(points.sizes.values())
    member_dim = member_name(array.to_dataset(name="array"))
    dims = [dim for dim in array.dims if dim != member_dim]
    if len(shape) == 1:
        dims = [dim for dim in dims if [array.sizes[dim]] == shape]
    last_dims = tuple(dims[-len(shape) :])
    return last_dims if [array.sizes[dim] for dim in last_dims] == shape else ()


def _points_by_dimensions(dataset: xr.Dataset, point_sets: list[MeshPoints], by_size: bool) -> dict[_Dims, MeshPoints]:
    """Return the sets of points on which some field lies, by that field's horizontal dimensions.

    The dimensions must agree in name and length. Two files may call them by different names, so for the fields and the
    sets that are then left, `by_size` lets the lengths alone decide.
    """
    not_fields = auxiliary_names(dataset)
    fields = [array for name, array in dataset.data_vars.items() if name not in not_fields]
    points_by_dims: dict[_Dims, MeshPoints] = {}
    for points in point_sets:
        if any(points.sizes.items() <= array.sizes.items() for array in fields):
            points_by_dims[tuple(points.sizes)] = points
    for points in point_sets if by_size else ():
        unplaced = [array for array in fields if not any(set(dims) <= set(array.dims) for dims in points_by_dims)]
        dims = next(filter(None, (_dimensions_of_size(array, points) for array in unplaced)), None)
        if dims and tuple(points.sizes) not in points_by_dims:
            points_by_dims[dims] = points
    return points_by_dims


def _require_same_positions(existing: MeshPoints, points: MeshPoints) -> None:
    """Refuse a mesh whose points are not where the fields' own are, as far as the fields give positions."""
    misplacement = np.abs(existing.unit_vectors() - points.unit_vectors()).max(axis=-1)
    if misplacement.ndim == 2:
        misplacement = misplacement[~blank_positions(*existing.degrees)]
    if np.any(misplacement > _GREATEST_MISPLACEMENT):
        raise InputError("input.mesh: its positions are not those that the fields have themselves.")


def _fields_of_mesh(mesh: xr.Dataset, points: MeshPoints, dims: _Dims, dataset: xr.Dataset) -> _Unread:
    """Return the variables that a mesh's file has at these points, on the dimensions `dims` of a dataset of fields.

    Any other dimension is renamed if the dataset has one of that name and another length.
    """
    new_names = dict(zip(points.sizes, dims, strict=True))
    for dim, size in mesh.sizes.items():
        if dataset.sizes.get(dim, size) != size:
            new_names.setdefault(dim, f"{dim}_of_mesh")
    variables = {}
    for name, array in mesh.data_vars.items():
        if points.sizes.items() <= array.sizes.items() and _CHANGING not in array.dims:
            variable = array.variable.squeeze()
            variable.dims = tuple(new_names.get(dim, dim) for dim in variable.dims)
            variable.encoding = {}
            variables[name] = variable
    return _Unread(variables)


def _with_points(dataset: xr.Dataset, dims: _Dims, points: MeshPoints, mesh: xr.Dataset | None) -> xr.Dataset:
    """Return the dataset with the points as its coordinates along `dims`. Any that it has must agree, and are kept."""
    positions = {
        name: xr.Variable(dims, position.values, position.attrs) for name, position in points.positions.items()
    }
    existing = next((listed for listed in listed_points(dataset) if tuple(listed.sizes) == dims), None)
    if existing is not None:
        _require_same_positions(existing, points)
        positions = {name: position.copy(deep=False) for name, position in existing.positions.items()}
    latitude = next(iter(positions.values()))
    if points.triangles is not None:
        latitude.encoding = {**latitude.encoding, TRIANGLES: points.triangles}
    if mesh is not None:
        latitude.encoding = {**latitude.encoding, _MESH_FIELDS: _fields_of_mesh(mesh, points, dims, dataset)}
    return dataset.assign_coords(positions)


def on_its_mesh(dataset: xr.Dataset, mesh: xr.Dataset | None, strict: bool = True) -> xr.Dataset:
    """Return the fields with the positions and triangles of `mesh` or, without one, of the mesh in their own file.

    Positions that the fields have already are kept, and must be those of the mesh. A mesh that fits no field is
    refused if `strict`, and else ignored.
    """
    if mesh is None and not describes_cells(dataset):
        return dataset
    point_sets = points_in(dataset if mesh is None else mesh)
    if mesh is not None and not point_sets:
        point_sets = [points for points in points_in(dataset) if points.sizes.items() <= mesh.sizes.items()]
        if not point_sets:
            raise InputError("input.mesh: holds no latitudes and longitudes.")

    points_by_dims = _points_by_dimensions(dataset, point_sets, by_size=mesh is not None)
    if mesh is not None and not points_by_dims:
        if not strict:
            return on_its_mesh(dataset, None)
        counts = " or ".join(" × ".join(map(str, points.sizes.values())) for points in point_sets)
        raise InputError(f"input.mesh: has {counts} points, and no field has as many. Is it the fields' own mesh?")
    for dims, points in points_by_dims.items():
        dataset = _with_points(dataset, dims, points, mesh)
    return dataset


def fields_of_mesh(dataset: xr.Dataset) -> xr.Dataset:
    """Return the fields that `input.mesh` has at a dataset's points and that the dataset lacks, still unread."""
    variables: dict[Hashable, xr.Variable] = {}
    for coord in dataset.coords.values():
        if _MESH_FIELDS in coord.encoding:
            variables |= coord.encoding[_MESH_FIELDS].variables
    return xr.Dataset({name: variable for name, variable in variables.items() if name not in dataset.variables})
