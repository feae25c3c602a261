"""The grids, times and gaps of models, as they and their grid tools write them."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.spatial import Delaunay

import hybridvar as hv
from hybridvar.io.fields.contents import Request, contents_of
from hybridvar.io.fields.datasets import by_valid_time, open_fields
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.state import read_fields
from hybridvar.io.times import show_time

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
# Two basins of squares, with a strip of land from 10 to 11 E between them.
NODE_LATITUDE, NODE_LONGITUDE = np.indices((5, 6)).reshape(2, -1) + np.array([[48.0], [8.0]])
SQUARES = np.array([[first, first + 1, first + 7, first + 6] for first in range(24) if first % 6 not in (2, 5)])
TRIANGLES = np.concatenate([SQUARES[:, :3], SQUARES[:, [0, 2, 3]]])


def opened(fields, mesh, folder):
    mesh.to_netcdf(folder / "mesh.nc")
    return open_fields(fields, None, mesh=folder / "mesh.nc")


def sampled(dataset, name, latitude, longitude):
    frame = contents_of(None, dataset, Request(variables=[name])).frame
    place = frame.grid.locate(np.atleast_1d(latitude).ravel(), np.atleast_1d(longitude).ravel())
    return frame.grid.sampled(frame.values(dataset[name]), *place)


def require_two_basins(dataset, name):
    """The field is the longitude. Nothing is interpolated across the land."""
    values = sampled(dataset, name, [50.2, 50.2, 50.2], [9.1, 10.5, 11.9])
    np.testing.assert_allclose(values, [9.1, np.nan, 11.9], atol=0.01)


def in_radians(dim, kind, degrees):
    return dim, np.radians(degrees), {"units": "radian", "standard_name": f"grid_{kind}"}


def test_icons_grid_file_gives_the_cells_and_their_coast(tmp_path):
    latitude, longitude = NODE_LATITUDE[TRIANGLES].mean(axis=1), NODE_LONGITUDE[TRIANGLES].mean(axis=1)
    mesh = xr.Dataset(
        {
            "clon": in_radians("cell", "longitude", longitude),
            "clat": in_radians("cell", "latitude", latitude),
            "vlon": in_radians("vertex", "longitude", NODE_LONGITUDE),
            "vlat": in_radians("vertex", "latitude", NODE_LATITUDE),
            "vertex_of_cell": (("nv", "cell"), TRIANGLES.T + 1),
        }
    )
    require_two_basins(opened(xr.Dataset({"to": ("ncells", longitude)}), mesh, tmp_path), "to")


@pytest.mark.parametrize("beyond", [0, 31])
@pytest.mark.parametrize("apart", [True, False])
def test_mpas_cells_are_joined_as_cells_on_vertex_says(beyond, apart, tmp_path):
    all_triangles = Delaunay(np.column_stack([NODE_LATITUDE, NODE_LONGITUDE])).simplices
    is_on_land = np.abs(NODE_LONGITUDE[all_triangles].mean(axis=1) - 10.5) < 0.5
    cells = all_triangles + 1
    cells[is_on_land, 1] = beyond
    mesh = xr.Dataset(
        {
            "latCell": ("nCells", np.radians(NODE_LATITUDE)),
            "lonCell": ("nCells", np.radians(NODE_LONGITUDE)),
            "cellsOnVertex": (("nVertices", "vertexDegree"), cells),
        }
    )
    fields = xr.Dataset({"ssh": ("nCells", NODE_LONGITUDE)})
    require_two_basins(opened(fields, mesh, tmp_path) if apart else open_fields(fields.merge(mesh), None), "ssh")


@pytest.mark.parametrize("location", ["node", "face"])
@pytest.mark.parametrize("placed_by", ["positions", "grid_mapping", "epsg"])
def test_ugrids_faces_are_used_when_its_nodes_are_projected(placed_by, location):
    crs = pyproj.CRS.from_epsg(32632)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(NODE_LONGITUDE, NODE_LATITUDE)
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    placing = {
        "positions": {"node_lat": ("node", NODE_LATITUDE, NORTH), "node_lon": ("node", NODE_LONGITUDE, EAST)},
        "grid_mapping": {"crs": ((), 0, crs.to_cf())},
        "epsg": {"crs": ((), 0, {"grid_mapping_name": "Unknown projected", "epsg": 32632})},
    }
    dataset = xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "faces": (("face", "corner"), SQUARES, {"cf_role": "face_node_connectivity"}),
            "node_x": ("node", x / 1e3, {"units": "km"}) if placed_by == "epsg" else ("node", x, {"units": "m"}),
            "node_y": ("node", y / 1e3, {"units": "km"}) if placed_by == "epsg" else ("node", y, {"units": "m"}),
            "level": (location, NODE_LONGITUDE if location == "node" else NODE_LONGITUDE[SQUARES].mean(axis=1)),
            **placing[placed_by],
        }
    )
    require_two_basins(open_fields(dataset, None), "level")


def cube():
    a, b = np.meshgrid(*[np.tan(np.radians(np.linspace(-37.5, 37.5, 6)))] * 2)
    one = np.ones_like(a)
    x, y, z = np.stack([(one, a, b), (-a, one, b), (-one, -a, b), (a, -one, b), (a, b, one), (a, b, -one)], axis=1)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_cubed_sphere_is_read_beside_its_dummy_axes_and_a_table_with_one_dimension_twice(in_memory, tmp_path):
    latitude, longitude = cube()
    dims = "nf", "Ydim", "Xdim"
    coords = {"Xdim": ("Xdim", longitude[0, 0], EAST), "Ydim": ("Ydim", latitude[0, :, 0], NORTH)}
    coords |= {"lats": (dims, latitude, NORTH), "lons": (dims, longitude, EAST)}
    source = xr.Dataset(coords=coords).assign(T=(dims, latitude))
    if not in_memory:
        source.to_netcdf(tmp_path / "cube.nc")
        source = tmp_path / "cube.nc"
        with netCDF4.Dataset(source, "a") as file:
            file.createDimension("ncontact", 4)
            file.createVariable("anchor", "i4", ("nf", "ncontact", "ncontact"))[:] = 1
    np.testing.assert_allclose(sampled(open_fields(source, None), "T", latitude, longitude), latitude.ravel())


@pytest.mark.parametrize("kind", ["grid_spec", "supergrid", "ocean_static"])
def test_the_grid_files_of_fv3_and_mom6_place_fields_that_have_only_nominal_axes(kind, tmp_path):
    row, column = np.indices((11, 13)) / 2
    latitude, longitude = 40 + row + 0.03 * column, 10 + 1.3 * column - 0.05 * row
    centres = np.s_[1::2, 1::2]
    if kind == "supergrid":
        mesh = xr.Dataset({"y": (("nyp", "nxp"), latitude), "x": (("nyp", "nxp"), longitude)})
    elif kind == "grid_spec":
        mesh = xr.Dataset(
            {
                "grid_lat": (("grid_y", "grid_x"), latitude[::2, ::2], {"units": "degrees_N"}),
                "grid_lon": (("grid_y", "grid_x"), longitude[::2, ::2], {"units": "degrees_E"}),
                "grid_latt": (("grid_yt", "grid_xt"), latitude[centres], {"units": "degrees_N"}),
                "grid_lont": (("grid_yt", "grid_xt"), longitude[centres], {"units": "degrees_E"}),
            }
        )
    else:
        mesh = xr.Dataset({"geolat": (("yh", "xh"), latitude[centres]), "geolon": (("yh", "xh"), longitude[centres])})
    fields = xr.Dataset(
        {"tos": (("yh", "xh"), longitude[centres]), "uo": (("yh", "xq"), longitude[centres])},
        {"yh": ("yh", np.arange(5.0), NORTH), "xh": ("xh", np.arange(6.0), EAST)},
    )
    values = sampled(opened(fields, mesh, tmp_path), "tos", latitude[centres], longitude[centres])
    np.testing.assert_allclose(values, longitude[centres].ravel())


def test_a_field_lies_at_the_positions_that_it_names():
    latitude, longitude = NODE_LATITUDE.reshape(5, 6), NODE_LONGITUDE.reshape(5, 6)
    dims = "nlat", "nlon"
    coords = {"ULAT": (dims, latitude + 0.5, NORTH), "ULONG": (dims, longitude + 0.5, EAST)}
    coords |= {"TLAT": (dims, latitude, NORTH), "TLONG": (dims, longitude, EAST)}
    dataset = xr.Dataset({"TEMP": (dims, longitude), "UVEL": (dims, longitude + 0.5)}, coords)
    dataset["TEMP"].encoding["coordinates"] = "TLONG TLAT"
    dataset["UVEL"].encoding["coordinates"] = "ULONG ULAT"
    assert [sampled(dataset, name, 50.0, 10.0)[0] for name in dataset] == pytest.approx([10, 10])
    with pytest.warns(hv.HybridvarWarning, match="'UVEL' lies at ULAT and ULONG, but is taken to lie with 'TEMP'"):
        read_fields(None, dataset, Request(variables=["TEMP", "UVEL"]))


def test_the_tiles_of_a_cubed_sphere_are_not_taken_for_members(tmp_path):
    with pytest.raises(hv.InputError, match="tiles of a cubed sphere, and not members"):
        open_ensemble([tmp_path / f"fv_core.res.tile{tile}.nc" for tile in range(1, 7)], None)


@pytest.mark.parametrize(
    ("name", "values", "units", "times"),
    [
        ("time", [20210310.5, 20210310 + 13 / 24], "day as %Y%m%d.%f", ["2021-03-10T12:00", "2021-03-10T13:00"]),
        ("time", [20210230.25, 20210310.9999999], "day as %Y%m%d.%f", ["2021-02-30T06:00", "2021-03-11T00:00"]),
        ("time", [2021031012.5], "hour as %Y%m%d%H.%f", ["2021-03-10T12:30"]),
        ("xtime", [b"2021-03-10_06:00:00".ljust(64)], None, ["2021-03-10T06:00"]),
        ("xtime", [b"0001-01-02_00:00:00"], None, ["0001-01-02T00:00"]),
        ("xtime", [b"0000-01-01_00:00:00"], None, [None]),
        ("time_iso", [b"2021-03-10T06:00:00Z"], None, ["2021-03-10T06:00"]),
    ],
)
def test_a_models_own_form_of_time_is_read_and_kept(name, values, units, times, tmp_path):
    variable = "time", values, {"units": units} if units else {}
    xr.Dataset({name: variable, "tas": (("time", "x"), np.zeros((len(values), 3)))}).to_netcdf(tmp_path / "a.nc")
    valid = list(by_valid_time([tmp_path / "a.nc"]))
    assert [None if time is None else show_time(time) for time in valid] == times
    assert open_fields(tmp_path / "a.nc", valid[-1])[name].item() == values[-1]


def test_a_time_that_is_not_understood_is_named():
    dataset = xr.Dataset(coords={"time": ("time", [202103.5], {"units": "month as %Y%m.%f"})})
    with pytest.warns(hv.HybridvarWarning, match="The unit of 'time', month as %Y%m.%f, is not understood"):
        open_fields(dataset, None)
    with pytest.raises(hv.InputError, match="'xtime' does not hold dates"):
        open_fields(xr.Dataset({"xtime": ("Time", ["soon"])}), None)


@pytest.mark.parametrize(
    ("kind", "stored", "attrs", "gaps"),
    [
        ("i1", [100, -56, -3], {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}, [2]),
        ("i1", [100, -56, -3], {"_Unsigned": "true", "valid_max": np.int8(-6)}, [2]),
        ("i1", [100, -56, -1], {"_Unsigned": "true", "missing_value": np.int8(-1)}, [2]),
        ("i2", [100, 200, -32767], {}, [2]),
        ("u2", [100, 200, 65535], {}, [2]),
        ("i4", [100, 200, -2147483647], {}, [2]),
        ("i2", [32767, 200, -32767], {}, []),  # as NCO packs: the least value is at the default fill
        ("i2", [-32700, 200, -32767], {}, []),
    ],
)
def test_gaps_among_packed_values(kind, stored, attrs, gaps, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        variable = file.createVariable("sst", kind, "x")
        variable.set_auto_maskandscale(False)
        variable.setncatts({"scale_factor": np.float32(1e-3), "add_offset": np.float32(270), **attrs})
        variable[:] = np.array(stored, kind)
    expected = 270 + 1e-3 * (np.array(stored) % 256 if "_Unsigned" in attrs else np.array(stored))
    expected[gaps] = np.nan
    sst = open_fields(tmp_path / "a.nc", None)["sst"]
    np.testing.assert_allclose([sst[point].item() for point in range(3)], expected, rtol=1e-6)
