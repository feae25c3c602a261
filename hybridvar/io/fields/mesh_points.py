"""Read the sets of points of a mesh, and the triangles between them, as each model and its grid tools write them."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry.earth import degrees, unit_vectors
from hybridvar.geometry.triangles import between_centres, fans
from hybridvar.io.fields.conventions import attribute, in_degrees, is_position
from hybridvar.io.fields.projection import unprojected
from hybridvar.units import scale_of

# The tables of cells outside UGRID, with the dimension of the points that they number from 1, and that of the cells.
_CELL_TABLES = {
    "cellsOnVertex": ("nCells", "nVertices"),  # MPAS
    "vertex_of_cell": ("vertex", "cell"),  # ICON
    "nv": ("node", "nele"),  # FVCOM
    "triag_nodes": ("ncells", "ntriags"),  # FESOM's grid description for CDO
}
_SUPERGRID = ("nyp", "nxp")  # the dimensions of FMS's grid files, which hold corners, sides and centres alike


@dataclass
class MeshPoints:
    """MeshPoints holds one set of a mesh's points, such as its nodes or the centres of its cells."""

    positions: dict[Hashable, xr.Variable]  # by name: the latitudes, and then the longitudes
    cells: Array | None = None  # (cells, corners), from 0 and with −1 for none
    corner_points: "MeshPoints | None" = (
        None  # those that `cells` numbers, if these are the centres and not the corners
    )

    @classmethod
    def at(cls, prefix: object, dims: tuple[Hashable, ...], latitude: Array, longitude: Array) -> "MeshPoints":
        """Return points for which a file lists no positions. Their names start with `prefix`."""
        north = xr.Variable(dims, latitude, {"standard_name": "latitude", "units": "degrees_north"})
        east = xr.Variable(dims, longitude, {"standard_name": "longitude", "units": "degrees_east"})
        return cls({f"{prefix}_latitude": north, f"{prefix}_longitude": east})

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Return the dimensions along which the points lie, with their lengths."""
        latitude = next(iter(self.positions.values()))
        return dict(latitude.sizes)

    @property
    def degrees(self) -> list[Array]:
        """Return the latitudes and the longitudes, in degrees."""
        return [in_degrees(name, position) for name, position in self.positions.items()]

    def unit_vectors(self) -> Array:
        """Return the points as vectors (…, 3) on the unit sphere."""
        return unit_vectors(*self.degrees)

    @cached_property
    def triangles(self) -> Array | None:
        """Return the corners (triangles, 3) of the triangles between these points, or None if the cells give none."""
        if self.cells is None:
            return None
        if self.corner_points is None:
            corners = fans(self.cells)
        else:
            corners = between_centres(self.corner_points.unit_vectors(), self.cells, self.unit_vectors())
        return corners if len(corners) else None


def _position_name(coords: Mapping[Hashable, xr.Variable], kind: str) -> Hashable | None:
    """Return the name of the first coordinate that is a 'latitude' or a 'longitude', as `kind` asks."""
    return next((name for name, coord in coords.items() if is_position(name, coord, kind)), None)


def listed_points(mesh: xr.Dataset) -> list[MeshPoints]:
    """Return each set of points for which a dataset has a latitude and a longitude on the same dimensions."""
    point_sets = []
    for dims in dict.fromkeys(coord.squeeze().dims for coord in mesh.coords.values() if coord.size > 1):
        coords = {name: coord.variable.squeeze() for name, coord in mesh.coords.items() if coord.squeeze().dims == dims}
        names = [_position_name(coords, "latitude"), _position_name(coords, "longitude")]
        if all(names):
            point_sets.append(MeshPoints({name: coords[name] for name in names}))
    return point_sets


def _along(point_sets: list[MeshPoints], dim: Hashable) -> MeshPoints | None:
    """Return the set of points that lies along this one dimension, or None if there is none."""
    return next((points for points in point_sets if list(points.sizes) == [dim]), None)


def _read_cells(table: xr.DataArray, start_index: int, cell_dim: str) -> tuple[Hashable, Array]:
    """Return the dimension of a table of cells, and each cell's points (cells, corners) from 0, with −1 for none.

    The file numbers its points from `start_index`, unless the table says otherwise. The cells lie along `cell_dim` if
    the table has that, and else along its first dimension.
    """
    table = table.isel(dict.fromkeys(table.dims[:-2], 0))
    if table.ndim != 2:
        raise InputError(f"the mesh's '{table.name}' must have two dimensions.")
    if cell_dim in table.dims:
        table = table.transpose(cell_dim, ...)
    start_index = int(table.attrs.get("start_index", start_index))
    cells = np.nan_to_num(table.values.astype(float), nan=-1).astype(np.int64) - start_index
    return table.dims[0], np.maximum(cells, -1)


def _require_numbers_of(nodes: MeshPoints, cells: Array, table_name: str) -> None:
    """Refuse cells that name more points than there are."""
    count = sum(nodes.sizes.values())
    if cells.max() >= count:
        raise InputError(f"the mesh's '{table_name}' names a point beyond its {count}. Is its start_index right?")


def _centres(nodes: MeshPoints, dim: Hashable, cells: Array) -> MeshPoints:
    """Return the centres, along `dim`, of cells that are given by the numbers (cells, corners) of their nodes."""
    is_corner = (cells >= 0)[..., None]
    return MeshPoints.at(dim, (dim,), *degrees(np.sum(nodes.unit_vectors()[cells] * is_corner, axis=1)))


def _join(nodes: MeshPoints, centres: MeshPoints | None, cells: Array) -> None:
    """Give the cells to the nodes that are their corners, and to their centres."""
    nodes.cells = cells
    if centres is not None:
        centres.cells = cells
        centres.corner_points = nodes


def _unprojected_nodes(mesh: xr.Dataset, coordinates: list[xr.DataArray]) -> MeshPoints | None:
    """Return the nodes at the projected x and y that a topology names, or None if the file states no projection."""
    named = [attribute(variable, "grid_mapping") for variable in (*coordinates, *mesh.data_vars.values())]
    stating = [name for name, variable in mesh.variables.items() if "grid_mapping_name" in variable.attrs]
    mapping = next((name for name in (*named, *stating) if name in mesh.variables), None)
    if mapping is None or len(coordinates) < 2:
        return None
    x, y = sorted(coordinates[:2], key=lambda axis: attribute(axis, "standard_name") == "projection_y_coordinate")
    metres = scale_of(attribute(x, "units"), "m")
    with concerning(f"the mesh's '{mapping}'"):
        return MeshPoints.at(x.dims[0], x.dims, *unprojected(mesh[mapping].attrs, y.values, x.values, metres))


def _add_ugrid_topology(mesh: xr.Dataset, topology: xr.DataArray, point_sets: list[MeshPoints]) -> None:
    """Give a UGRID mesh's nodes and faces their cells, and add to `point_sets` those that the file does not list."""
    names = re.findall(r"[^\s,'\[\]]+", attribute(topology, "node_coordinates"))
    coordinates = [mesh[name].squeeze() for name in names if name in mesh.variables]
    if not coordinates or coordinates[0].ndim != 1:
        if attribute(topology, "face_node_connectivity") in mesh.variables:
            warn(
                f"The topology '{topology.name}' names no node_coordinates that the file has, so its faces are unused."
            )
        return
    nodes = _along(point_sets, coordinates[0].dims[0])
    if nodes is None:
        nodes = _unprojected_nodes(mesh, coordinates)
        if nodes is None:
            return
        point_sets.append(nodes)
    for kind in ("face", "edge"):
        table_name = attribute(topology, f"{kind}_node_connectivity")
        if table_name not in mesh.variables:
            continue
        dim, cells = _read_cells(mesh[table_name], start_index=0, cell_dim=attribute(topology, f"{kind}_dimension"))
        _require_numbers_of(nodes, cells, table_name)
        if _along(point_sets, dim) is None:
            point_sets.append(_centres(nodes, dim, cells))
        if kind == "face":
            _join(nodes, _along(point_sets, dim), cells)


def _cell_tables(dataset: xr.Dataset) -> list[str]:
    """Return the names of those of `_CELL_TABLES` that a dataset holds."""
    return [name for name in _CELL_TABLES if name in dataset.variables and dataset[name].ndim > 1]


def describes_cells(dataset: xr.Dataset) -> bool:
    """Return whether a dataset holds the cells of a mesh."""
    is_ugrid = any("cf_role" in variable.attrs for variable in dataset.variables.values())
    return is_ugrid or bool(_cell_tables(dataset))


def points_in(mesh: xr.Dataset) -> list[MeshPoints]:
    """Return every set of points in a mesh's file, with the cells that the file gives them."""
    point_sets = listed_points(mesh)
    if all(name in mesh.variables and mesh[name].dims == _SUPERGRID for name in "yx"):
        point_sets.append(
            MeshPoints.at("centre", _SUPERGRID, mesh["y"].values[1::2, 1::2], mesh["x"].values[1::2, 1::2])
        )
    for name, variable in mesh.variables.items():
        if attribute(variable, "cf_role") == "mesh_topology":
            _add_ugrid_topology(mesh, mesh[name], point_sets)
    for name in _cell_tables(mesh):
        node_dim, cell_dim = _CELL_TABLES[name]
        nodes = _along(point_sets, node_dim)
        if nodes is not None and nodes.cells is None:
            dim, cells = _read_cells(mesh[name], start_index=1, cell_dim=cell_dim)
            cells[cells == nodes.sizes[node_dim]] = -1  # MPAS's number for a cell beyond a limited area
            _require_numbers_of(nodes, cells, name)
            _join(nodes, _along(point_sets, dim), cells)
    return point_sets
