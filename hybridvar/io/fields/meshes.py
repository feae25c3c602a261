"""The positions and triangles of a mesh, from the fields' own file or from another, as coordinates of the fields."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry.earth import degrees, unit_vectors
from hybridvar.geometry.triangles import fans
from hybridvar.io.fields.conventions import attribute, describing, in_degrees, is_position, member_name

TRIANGLES = "triangles"  # a key in the encoding of the latitudes, which so goes wherever they go and into no file
_KINDS = "latitude", "longitude"


@dataclass
class _Points:
    positions: dict[Hashable, xr.Variable]  # the latitudes, and then the longitudes
    triangles: Array | None = None

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(next(iter(self.positions.values())).sizes)


def _listed(mesh: xr.Dataset) -> list[_Points]:
    found = {}
    for dims in dict.fromkeys(own.squeeze().dims for own in mesh.coords.values() if own.size > 1):
        alike = {name: own.variable.squeeze() for name, own in mesh.coords.items() if own.squeeze().dims == dims}
        names = [next((name for name, own in alike.items() if is_position(name, own, kind)), None) for kind in _KINDS]
        if all(names):
            found[dims] = _Points({name: alike[name] for name in names})
    return list(found.values())


def _cells(mesh: xr.Dataset, name: str, count: int, first: int, along: str = "") -> tuple[Hashable, Array]:
    """A table of connections: its dimension, and for each entry the points from 0, with −1 for none."""
    table = mesh[name].isel(dict.fromkeys(mesh[name].dims[:-2], 0))
    if table.ndim != 2:
        raise InputError(f"the mesh's '{name}' must have two dimensions.")
    table = table.transpose(along, ...) if along in table.dims else table
    first = int(table.attrs.get("start_index", first))
    cells = np.nan_to_num(table.values.astype(float), nan=-1).astype(np.int64) - first
    if cells.max() >= count:
        raise InputError(f"the mesh's '{name}' names a point beyond its {count}. Is its start_index right?")
    return table.dims[0], np.maximum(cells, -1)


def _centres(nodes: _Points, dim: Hashable, cells: Array) -> _Points:
    vectors = unit_vectors(*(in_degrees(name, own) for name, own in nodes.positions.items()))
    centres = degrees(np.sum(vectors[cells] * (cells >= 0)[..., None], axis=1))
    parts = zip(_KINDS, ("degrees_north", "degrees_east"), centres, strict=True)
    return _Points(
        {f"{dim}_{kind}": xr.Variable([dim], own, {"standard_name": kind, "units": unit}) for kind, unit, own in parts}
    )


def _points_in(mesh: xr.Dataset) -> list[_Points]:
    """With the triangles of UGRID's nodes and of MPAS's cells, and with the centres of UGRID's faces and edges."""
    found = _listed(mesh)
    for topology in (own for own in mesh.variables.values() if attribute(own, "cf_role") == "mesh_topology"):
        named = set(attribute(topology, "node_coordinates").split())
        nodes = next((own for own in found if named & set(own.positions)), None)
        for kind in "face", "edge":
            if nodes and (name := attribute(topology, f"{kind}_node_connectivity")) in mesh.variables:
                dim, cells = _cells(mesh, name, sum(nodes.sizes.values()), 0, attribute(topology, f"{kind}_dimension"))
                nodes.triangles = fans(cells) if kind == "face" else nodes.triangles
                found += [] if any(dim in own.sizes for own in found) else [_centres(nodes, dim, cells)]
    for own in found:
        if "cellsOnVertex" in mesh.variables and list(own.sizes) == ["nCells"]:
            own.triangles = fans(_cells(mesh, "cellsOnVertex", own.sizes["nCells"], 1)[1])
    return found


def _dimensions(points: _Points, array: xr.DataArray, by_size: bool) -> tuple[Hashable, ...] | None:
    """Those of a field that the points lie along. Two files may call them by different names."""
    sizes = points.sizes
    if not by_size:
        return tuple(sizes) if all(array.sizes.get(dim) == size for dim, size in sizes.items()) else None
    member = member_name(array.to_dataset(name="array"))
    fitting = [dim for dim, size in array.sizes.items() if [size] == list(sizes.values()) and dim != member]
    return (fitting[-1],) if fitting else None


def on_its_mesh(dataset: xr.Dataset, mesh: xr.Dataset | None, strict: bool = True) -> xr.Dataset:
    """Positions that the fields have already are kept, and must be those of the mesh."""
    has_cells = "cellsOnVertex" in dataset.variables or any(
        "cf_role" in own.attrs for own in dataset.variables.values()
    )
    if mesh is None and not has_cells:
        return dataset
    candidates, fixed, placed = _points_in(dataset if mesh is None else mesh), describing(dataset), {}
    if mesh is not None and not candidates:
        raise InputError("input.mesh: holds no latitudes and longitudes.")
    for array in (own for name, own in dataset.data_vars.items() if name not in fixed):
        for by_size in False, True:
            if found := [(dims, own) for own in candidates if (dims := _dimensions(own, array, by_size))]:
                placed[found[0][0]] = found[0][1]
                break
            if mesh is None:
                break
    if mesh is not None and not placed and not strict:
        return on_its_mesh(dataset, None)
    if mesh is not None and not placed:
        held = " or ".join(" × ".join(map(str, own.sizes.values())) for own in candidates)
        raise InputError(f"input.mesh: has {held} points, and no field has as many. Is it the fields' own mesh?")
    for dims, points in placed.items():
        given = {name: xr.Variable(dims, own.values, own.attrs) for name, own in points.positions.items()}
        if own := next((own.positions for own in _listed(dataset) if tuple(own.sizes) == dims), None):
            both = [unit_vectors(*(in_degrees(*each) for each in positions.items())) for positions in (own, given)]
            if np.abs(both[0] - both[1]).max() > 1e-4:
                raise InputError("input.mesh: its positions are not those that the fields have themselves.")
            given = {name: values.copy(deep=False) for name, values in own.items()}
        if points.triangles is not None:
            latitude = next(iter(given.values()))
            latitude.encoding = {**latitude.encoding, TRIANGLES: points.triangles}
        dataset = dataset.assign_coords(given)
    return dataset
