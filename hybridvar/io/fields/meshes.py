"""Attach the positions and triangles of a mesh to its fields as coordinates, from their own file or from another."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.earth import degrees, unit_vectors
from hybridvar.geometry.triangles import fans
from hybridvar.io.fields.conventions import attribute, describing, in_degrees, is_position, member_name

TRIANGLES = "triangles"  # a key in the encoding of the latitudes, which so goes wherever they go and into no file
_GREATEST_MISPLACEMENT = 1e-4  # in radii of the earth, between the positions that two files give to one point


@dataclass
class _Points:
    """A _Points holds one set of a mesh's points, such as its nodes or the centres of its cells."""

    positions: dict[Hashable, xr.Variable]  # by name: the latitudes, and then the longitudes
    triangles: Array | None = None

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions along which the points lie, with their lengths."""
        latitude = next(iter(self.positions.values()))
        return dict(latitude.sizes)

    def unit_vectors(self) -> Array:
        """Return the points as vectors (…, 3) on the unit sphere."""
        latitude, longitude = (in_degrees(name, position) for name, position in self.positions.items())
        return unit_vectors(latitude, longitude)


def _position_name(coords: Mapping[Hashable, xr.Variable], kind: str) -> Hashable | None:
    """Return the name of the first coordinate that is a 'latitude' or a 'longitude', as `kind` asks."""
    return next((name for name, coord in coords.items() if is_position(name, coord, kind)), None)


def _listed_points(mesh: xr.Dataset) -> list[_Points]:
    """Return each set of points for which a dataset has a latitude and a longitude on the same dimensions."""
    point_sets = []
    for dims in dict.fromkeys(coord.squeeze().dims for coord in mesh.coords.values() if coord.size > 1):
        coords = {name: coord.variable.squeeze() for name, coord in mesh.coords.items() if coord.squeeze().dims == dims}
        names = [_position_name(coords, "latitude"), _position_name(coords, "longitude")]
        if all(names):
            point_sets.append(_Points({name: coords[name] for name in names}))
    return point_sets


def _connectivity(
    mesh: xr.Dataset, name: str, point_count: int, start_index: int, cell_dim: str = ""
) -> tuple[Hashable, Array]:
    """Return the dimension of a table of cells, and each cell's points (cells, corners) from 0, with −1 for none.

    The file numbers its points from `start_index`, unless the table says otherwise. The cells lie along `cell_dim` if
    the table has that, and else along its first dimension.
    """
    extra_dims = mesh[name].dims[:-2]
    table = mesh[name].isel(dict.fromkeys(extra_dims, 0))
    if table.ndim != 2:
        raise InputError(f"the mesh's '{name}' must have two dimensions.")
    if cell_dim in table.dims:
        table = table.transpose(cell_dim, ...)
    start_index = int(table.attrs.get("start_index", start_index))
    cells = np.nan_to_num(table.values.astype(float), nan=-1).astype(np.int64) - start_index
    if cells.max() >= point_count:
        raise InputError(f"the mesh's '{name}' names a point beyond its {point_count}. Is its start_index right?")
    return table.dims[0], np.maximum(cells, -1)


def _centres(nodes: _Points, dim: Hashable, cells: Array) -> _Points:
    """Return the centres, along `dim`, of cells that are given by the numbers (cells, corners) of their nodes."""
    is_corner = (cells >= 0)[..., None]
    latitude, longitude = degrees(np.sum(nodes.unit_vectors()[cells] * is_corner, axis=1))
    return _Points(
        {
            f"{dim}_latitude": xr.Variable([dim], latitude, {"standard_name": "latitude", "units": "degrees_north"}),
            f"{dim}_longitude": xr.Variable([dim], longitude, {"standard_name": "longitude", "units": "degrees_east"}),
        }
    )


def _add_ugrid_topology(mesh: xr.Dataset, topology: xr.Variable, point_sets: list[_Points]) -> None:
    """Give a UGRID mesh's nodes their triangles, and add the centres of its faces and edges to `point_sets`.

    Centres that the file lists itself are left as they are.
    """
    node_names = set(attribute(topology, "node_coordinates").split())
    nodes = next((points for points in point_sets if node_names & set(points.positions)), None)
    if nodes is None:
        return
    for kind in ("face", "edge"):
        table_name = attribute(topology, f"{kind}_node_connectivity")
        if table_name not in mesh.variables:
            continue
        dim, cells = _connectivity(
            mesh,
            table_name,
            point_count=sum(nodes.sizes.values()),
            start_index=0,
            cell_dim=attribute(topology, f"{kind}_dimension"),
        )
        if kind == "face":
            nodes.triangles = fans(cells)
        if not any(dim in points.sizes for points in point_sets):
            point_sets.append(_centres(nodes, dim, cells))


def _points_in(mesh: xr.Dataset) -> list[_Points]:
    """Return every set of points in a mesh's file, among them the centres of UGRID's faces and edges.

    UGRID's nodes and MPAS's cells come with their triangles.
    """
    point_sets = _listed_points(mesh)
    for variable in mesh.variables.values():
        if attribute(variable, "cf_role") == "mesh_topology":
            _add_ugrid_topology(mesh, variable, point_sets)
    for points in point_sets:
        if "cellsOnVertex" in mesh.variables and list(points.sizes) == ["nCells"]:
            _, cells = _connectivity(mesh, "cellsOnVertex", point_count=points.sizes["nCells"], start_index=1)
            points.triangles = fans(cells)
    return point_sets


def _points_of_field(
    array: xr.DataArray, point_sets: list[_Points], by_size: bool
) -> tuple[tuple[Hashable, ...], _Points] | None:
    """Return a field's horizontal dimensions with the first set of points that lies along them, or None.

    The dimensions must agree in name and length. Two files may call a list of points by different names, so if none
    agrees, `by_size` lets the length alone decide.
    """
    for points in point_sets:
        if all(array.sizes.get(dim) == size for dim, size in points.sizes.items()):
            return tuple(points.sizes), points
    if not by_size:
        return None
    member_dim = member_name(array.to_dataset(name="array"))
    for points in point_sets:
        shape = list(points.sizes.values())
        fitting = [dim for dim, size in array.sizes.items() if [size] == shape and dim != member_dim]
        if fitting:
            return (fitting[-1],), points
    return None


def _with_points(dataset: xr.Dataset, dims: tuple[Hashable, ...], points: _Points) -> xr.Dataset:
    """Return the dataset with the points as its coordinates along `dims`. Any that it has must agree, and are kept."""
    positions = {
        name: xr.Variable(dims, position.values, position.attrs) for name, position in points.positions.items()
    }
    existing = next((listed for listed in _listed_points(dataset) if tuple(listed.sizes) == dims), None)
    if existing is not None:
        if np.abs(existing.unit_vectors() - points.unit_vectors()).max() > _GREATEST_MISPLACEMENT:
            raise InputError("input.mesh: its positions are not those that the fields have themselves.")
        positions = {name: position.copy(deep=False) for name, position in existing.positions.items()}
    if points.triangles is not None:
        latitude = next(iter(positions.values()))
        latitude.encoding = {**latitude.encoding, TRIANGLES: points.triangles}
    return dataset.assign_coords(positions)


def _describes_cells(dataset: xr.Dataset) -> bool:
    """Return whether a dataset holds the cells of an MPAS or a UGRID mesh."""
    is_ugrid = any("cf_role" in variable.attrs for variable in dataset.variables.values())
    return is_ugrid or "cellsOnVertex" in dataset.variables


def on_its_mesh(dataset: xr.Dataset, mesh: xr.Dataset | None, strict: bool = True) -> xr.Dataset:
    """Return the fields with the positions and triangles of `mesh` or, without one, of the mesh in their own file.

    Positions that the fields have already are kept, and must be those of the mesh. A mesh that fits no field is
    refused if `strict`, and else ignored.
    """
    if mesh is None and not _describes_cells(dataset):
        return dataset
    point_sets = _points_in(dataset if mesh is None else mesh)
    if mesh is not None and not point_sets:
        raise InputError("input.mesh: holds no latitudes and longitudes.")

    not_fields = describing(dataset)
    points_by_dims = {}
    for name, array in dataset.data_vars.items():
        if name in not_fields:
            continue
        if placement := _points_of_field(array, point_sets, by_size=mesh is not None):
            dims, points = placement
            points_by_dims[dims] = points

    if mesh is not None and not points_by_dims:
        if not strict:
            return on_its_mesh(dataset, None)
        counts = " or ".join(" × ".join(map(str, points.sizes.values())) for points in point_sets)
        raise InputError(f"input.mesh: has {counts} points, and no field has as many. Is it the fields' own mesh?")
    for dims, points in points_by_dims.items():
        dataset = _with_points(dataset, dims, points)
    return dataset
