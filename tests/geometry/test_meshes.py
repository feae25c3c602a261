"""Points of any kind, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.geometry import mesh_roots
from tests import scattered as s
from tests.cases import Case
from tests.marks import long

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
POLAR = np.array([90, -90, 88.5, -87, 10, -20, 45, 60]), np.array([0, 30, 200, 10, 180, -179.9, 359.9, 0.1])


def case(points, places, members=5, triangles=None):
    ensemble, nodes = s.ensemble_at(*points, members), s.vectors(*points)
    operator = s.barycentric(nodes, s.vectors(*places), triangles)
    innovation = np.random.default_rng(1).standard_normal(len(operator))
    table = s.reports(*places, operator @ ensemble["t2m"].values.mean(axis=0) + innovation)
    return ensemble, table, nodes, operator, innovation


def inside(count=25):
    north, east = np.random.default_rng(2).uniform(1, 19, (2, count))
    return 50 + north, 170 + east


@pytest.mark.parametrize(
    ("points", "places", "lengths", "shape"),
    [
        (s.spiral(900), POLAR, (900, 4000), "gaussian"),
        (s.spiral(900), POLAR, (900, 1500), "gaspari_cohn"),
        (s.patch(), inside(), (150, 400), "gaussian"),
        (s.patch(size=0.02), (np.array([50.005, 50.012]), np.array([170.01, 170.004])), (0.3, 0.8), "gaussian"),
        # Far too short for a spectral grid over the globe: two dense clusters, one of them around the pole.
        (
            np.hstack(
                [
                    s.patch(100, 10, 179.5, 1),
                    [90 - np.sqrt(np.arange(144)) / 12, np.arange(144) * 137.5 % 360],
                    s.patch(4, -60, 0, 0.1),
                ]
            ),
            (np.array([10.5, 10.3, 89.9, 89.6]), np.array([180.0, 179.8, 5, 100])),
            (20, 40),
            "gaussian",
        ),
    ],
    ids=["globe", "compact", "date line", "2 km wide", "convolution"],
)
def test_the_increment_is_the_dense_update(points, places, lengths, shape, monkeypatch):
    monkeypatch.setattr(mesh_roots, "FEW_POINTS", 0)  # as if there were many points
    ensemble, table, nodes, operator, innovation = case(points, places)
    config = s.hybrid("t2m", *lengths)
    config["localization"]["shape"] = shape
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    np.testing.assert_allclose(result.feedback["fg_depar"], innovation, atol=1e-4)
    expected = s.update(s.blended(nodes, ensemble["t2m"].values, *lengths, shape=shape), operator, innovation)
    assert s.misfit(result.increment["t2m"], expected) < 4e-3
    assert result.analysis["t2m"].dims == ("cell",)
    np.testing.assert_array_equal(result.analysis["lon"], ensemble["lon"])


@pytest.mark.parametrize("kind", ["sphere", *long("regional")])
def test_a_regular_grid_as_a_shuffled_list_gets_its_usual_analysis(kind):
    gridded = Case(kind)
    y, x = np.random.default_rng(0).integers([[1], [0]], [[8], [12]], (2, len(gridded.table)))
    table, config = (
        gridded.table.assign(**gridded.domain.place(y, x)),
        gridded.config(perturbations={"method": "letkf"}),
    )
    usual = hv.analyse(config, ensemble=gridded.ensemble, observations=table)

    def listed(dataset):
        stacked = dataset.stack(point=gridded.domain.dims).reset_index("point")
        return stacked.isel(point=np.random.default_rng(1).permutation(stacked.sizes["point"]))

    on_points = hv.analyse(config, ensemble=listed(gridded.ensemble), observations=table)
    for name in gridded.names:
        assert s.misfit(on_points.increment[name], listed(usual.increment)[name]) < 4e-3
        assert s.misfit(on_points.members[name], listed(usual.members)[name]) < 4e-3


def test_the_letkf_is_the_dense_one_and_the_order_of_the_points_is_nothing():
    ensemble, table, nodes, operator, innovation = case(s.patch(), inside())
    config = s.EXACT | {"method": "letkf", "localization": {"length": "120 km"}, "perturbations": {}}
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    anomalies = ensemble["t2m"].values - ensemble["t2m"].values.mean(axis=0)
    increment, renewed = s.local_etkf(
        anomalies, anomalies @ operator.T, innovation, s.correlation(nodes, s.vectors(*inside()), 120)
    )
    assert s.misfit(result.increment["t2m"], increment) < 1e-5
    assert s.misfit(result.members["t2m"] - result.analysis["t2m"], renewed) < 1e-5
    again = hv.analyse(config, ensemble=ensemble.isel(cell=slice(None, None, -1)), observations=table[::-1])
    np.testing.assert_allclose(again.members["t2m"][:, ::-1], result.members["t2m"], atol=1e-9)


def test_a_hole_the_outside_and_a_mask_each_give_their_status():
    north, east = s.patch(900, 0, 0, 29)
    kept = np.hypot(north - 15, east - 15) > 5
    ensemble = s.ensemble_at(north[kept], east[kept])
    lonely = np.hypot(north - 5, east - 5)[kept].argmin()
    around = np.hypot(north - 5, east - 5)[kept] < 3
    ensemble["t2m"][:, around & (np.arange(kept.sum()) != lonely)] = np.nan
    at = ensemble["lat"].values[lonely], ensemble["lon"].values[lonely]
    places = [(15, 15), (40, 15), (-15, 195), at, (at[0] + 0.2, at[1]), (25, 25), (np.nan, 3)]
    result = hv.analyse(s.hybrid(), ensemble=ensemble, observations=s.reports(*np.array(places).T, 281.0))
    assert result.feedback["status"].values.tolist() == [
        *["outside_domain"] * 3,
        "used",
        "masked",
        "used",
        "invalid_position",
    ]
    assert result.feedback["fg_depar"][3] == pytest.approx(281 - ensemble["t2m"][:, lonely].mean())
    np.testing.assert_array_equal(result.analysis["t2m"].isnull(), ensemble["t2m"][0].isnull())


@pytest.mark.parametrize("count", [2, 3])
def test_points_on_one_line_take_the_reports_that_are_on_them(count):
    ensemble = s.ensemble_at(np.zeros(count), np.arange(count) * 1.0)
    result = hv.analyse(s.hybrid(weight=1), ensemble=ensemble, observations=s.reports([0, 0.5], [1, 0.5], 283.0))
    assert result.feedback["status"].values.tolist() == ["used", "outside_domain"]
    assert result.increment["t2m"][1] == pytest.approx(result.feedback["fg_depar"].item(0) * 1.44 / (1.44 + 0.49), 1e-4)


def ugrid():
    """Squares, less one, with the data on their corners."""
    north, east = np.indices((6, 6)).reshape(2, -1) * 1.0
    first = np.array([6 * j + i for j in range(5) for i in range(5) if (j, i) != (2, 2)])
    faces = np.stack([first, first + 1, first + 7, first + 6, -10 + 0 * first]) + 1
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y", "face_dimension": "face"}
    mesh = xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "faces"}),
            "faces": (("corner", "face"), faces, {"cf_role": "face_node_connectivity", "start_index": 1}),
            "node_y": ("node", north, {"units": "degrees_north"}),
            "node_x": ("node", east, {"units": "degrees_east"}),
        }
    )
    return mesh, s.ensemble_at(north, east).drop_vars(["lat", "lon"]).rename(cell="node")


@pytest.mark.parametrize("apart", [True, False])
def test_the_cells_of_a_file_decide_what_is_inside(apart, tmp_path):
    mesh, ensemble = ugrid()
    mesh.to_netcdf(tmp_path / "mesh.nc")
    for number in range(5):
        member = ensemble.isel(member=number)
        (member.rename(node="ncells") if apart else member.merge(mesh)).to_netcdf(tmp_path / f"member{number}.nc")
    keys = {"ensemble": str(tmp_path / "member*.nc")} | ({"mesh": str(tmp_path / "mesh.nc")} if apart else {})
    table = s.reports([2.5, 0.25], [2.5, 0.75], 281.0)
    result = hv.analyse(
        s.hybrid(input=keys, perturbations={}), observations=table, output=tmp_path / "out", report=False
    )
    assert result.feedback["status"].values.tolist() == ["outside_domain", "used"]
    expected = ensemble["t2m"].values.mean(axis=0)[[0, 1, 7]] @ [0.25, 0.5, 0.25]
    assert 281 - result.feedback["fg_depar"][1] == pytest.approx(expected, abs=1e-3)
    for name in ("analysis", "increment", "members") * (not apart):
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out" / f"{name}.nc")["faces"], mesh["faces"])


def test_values_on_faces_lie_at_their_centres_and_another_mesh_is_refused(tmp_path):
    mesh, _ = ugrid()
    mesh.to_netcdf(tmp_path / "mesh.nc")
    config, table = s.hybrid(input={"mesh": str(tmp_path / "mesh.nc")}), s.reports([0.5], [1.5], 281.0)
    ensemble = s.ensemble_at(np.zeros(24), np.zeros(24)).drop_vars(["lat", "lon"])
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    assert result.feedback["fg_depar"][0] == pytest.approx(281 - ensemble["t2m"][:, 1].mean())
    with pytest.raises(hv.InputError, match=r"input\.mesh: has 36 or 24 points"):
        hv.analyse(config, ensemble=ensemble.isel(cell=slice(20)), observations=table)
    with pytest.raises(hv.InputError, match="its positions are not those"):
        hv.analyse(config, ensemble=s.ensemble_at(*s.patch(36)), observations=table)


@pytest.mark.parametrize(("names", "units"), [(("clat", "clon"), "radian"), (("latCell", "lonCell"), None)])
def test_positions_in_radians(names, units):
    ensemble, table, *_ = case(s.patch(), inside())
    attrs = {"units": units} if units else {}
    given = {
        name: ("cell", np.radians(ensemble[coordinate].values), attrs)
        for name, coordinate in zip(names, ("lat", "lon"), strict=True)
    }
    results = [
        hv.analyse(s.hybrid(), ensemble=members, observations=table)
        for members in (ensemble, ensemble.drop_vars(["lat", "lon"]).assign(given))
    ]
    assert s.misfit(*(outcome.increment["t2m"] for outcome in results)) < 1e-4


def test_a_cubed_sphere_keeps_its_three_dimensions():
    ensemble, table, *_ = case(s.spiral(384), POLAR)
    tiled = ensemble.coarsen(cell=64).construct(cell=("tile", "own")).coarsen(own=8).construct(own=("j", "i"))
    listed, on_tiles = (
        hv.analyse(s.hybrid(static=1500, localization=3000), ensemble=members, observations=table)
        for members in (ensemble, tiled)
    )
    assert on_tiles.increment["t2m"].dims == ("tile", "j", "i")
    assert s.misfit(on_tiles.increment["t2m"], listed.increment["t2m"].values) < 1e-9


def test_a_wind_across_the_pole_has_no_innovation():
    north, east = s.spiral(4000)
    fields = s.ensemble_at(north, east).isel(member=0)

    def wind(latitude, longitude):
        return {
            "u": -10 * np.sin(np.radians(longitude)),
            "v": -10 * np.sin(np.radians(latitude)) * np.cos(np.radians(longitude)),
        }

    fields = fields.assign(
        {name: ("cell", component, {"units": "m/s"}) for name, component in wind(north, east).items()}
    )
    places = np.array([89.8, 89.0, -89.5, 90]), np.array([10.0, 200, 77, 45])
    table = pd.concat([s.reports(*places, component, name) for name, component in wind(*places).items()])
    static = {"variables": {name: {"sigma": 1, "length": "900 km"} for name in "uv"}}
    result = hv.analyse({"method": "3dvar", "static": static}, background=fields, observations=table)
    assert np.abs(result.feedback["fg_depar"]).max() < 0.02


def test_hybrid_levels_on_a_mesh_take_each_members_own_surface_pressure():
    ensemble = s.ensemble_at(*s.patch(49))
    levels = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: PS"}
    ensemble["PS"] = (100 * ensemble["t2m"] + 7e4).assign_attrs(units="Pa")
    ensemble["t"] = ensemble["t2m"].expand_dims(lev=[0.5, 0.9], axis=1)
    members = [
        ensemble.drop_vars("t2m").isel(member=k).assign_coords(lev=("lev", [0.5, 0.9], levels)) for k in range(5)
    ]
    result = hv.analyse(
        s.hybrid("t", perturbations={}), ensemble=members, observations=s.reports([60], [180], 282.0, "t", pressure=7e4)
    )
    assert result.summary["observations"]["used"] == 1
    assert result.summary["spread"]["background"]["PS"] == pytest.approx(100, rel=0.15)


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("localization.winds=potentials", "localization.winds: potentials"),
        ("localization.zero_mean=true", "zero_mean"),
        ("static.balance=geostrophic", "balance"),
        ("perturbations={method: letkf, stride: 2}", "perturbations.stride"),
        ("diagnostics=true", "diagnostics"),
    ],
)
def test_what_needs_a_regular_grid_is_refused_by_name(setting, named, tmp_path):
    ensemble = s.ensemble_at(*s.patch(49))
    ensemble = ensemble.assign({name: ensemble["t2m"].assign_attrs(units="m/s") for name in "uv"})
    with pytest.raises(hv.InputError, match=f"{named} needs a regular grid"):
        hv.analyse(
            s.hybrid(),
            ensemble=ensemble,
            observations=s.reports([60], [180], 282.0),
            settings=[setting],
            output=tmp_path,
        )


@pytest.mark.long
def test_every_command_runs_on_a_mesh(tmp_path, command, monkeypatch):
    monkeypatch.setattr(mesh_roots, "FEW_POINTS", 0)
    ensemble, table, *_ = case(s.patch(), inside(60))
    ensemble.to_netcdf("members.nc"), table.to_csv("reports.csv", index=False)
    (tmp_path / "own.yaml").write_text(command("inspect", "members.nc", "reports.csv", "--config").stdout)
    settings = [
        "observations.quality_control.buddy=true",
        "observations.thinning.length=30 km",
        "perturbations.additive=0.1",
    ]
    assert hv.analyse("own.yaml", settings=[*settings, "perturbations.inflation=local"], output="out").summary[
        "converged"
    ]
    assert (tmp_path / "out" / "report.html").read_text().count("<img") >= 3
    assert hv.check("own.yaml").passed
    one = hv.single_obs("own.yaml", variable="t2m", lat=60, lon=180, weights="1,1/2,0", output="one")
    np.testing.assert_allclose(one.table["obtained"], one.table["expected"], rtol=1e-3)
    tuned = hv.tune("own.yaml", settings=["tuning.parameters=[static.scale, localization.length]"])
    assert 0 < tuned.best["static.scale"] < 3
    with pytest.raises(hv.InputError, match="calibrate needs a regular grid"):
        hv.calibrate({}, ensemble=ensemble)
    fields = hv.from_dataset(ensemble)
    np.testing.assert_allclose(hv.to_dataset(fields, fields.members)["t2m"], ensemble["t2m"])
    assert hv.locate(fields.space, table)(fields.background) == pytest.approx(
        hv.locate(fields, table)(fields.background)
    )


def test_the_mask_may_differ_through_a_window():
    ensemble = (
        s.ensemble_at(*s.patch(49))
        .expand_dims(time=np.array(["2020-01-01T00", "2020-01-01T03"], "datetime64[ns]"))
        .copy(deep=True)
    )
    ensemble["t2m"][0, :, 10], ensemble["t2m"][1, :, 20] = np.nan, np.nan
    at = [10, 10, 20, 20]
    table = s.reports(ensemble["lat"][at], ensemble["lon"][at], 281.0, time=ensemble["time"].values[[0, 1, 0, 1]])
    result = hv.analyse(s.hybrid(method="4denvar"), ensemble=ensemble, observations=table)
    assert result.feedback["status"].values.tolist() == ["masked", "used", "used", "masked"]
    np.testing.assert_array_equal(result.window["t2m"].isnull(), ensemble["t2m"][:, 0].isnull())


@pytest.mark.parametrize(
    ("file", "name", "lengths"),
    [
        ("uwme/season.nc", "t2m", (50, 150)),
        *long(("grids/t2m_grib.grib", "t2m", (300, 600))),
        *long(("meshes/camse_unstructured_grid.nc", "T850", (400, 800))),
    ],
)
def test_real_files_give_the_dense_update(data, file, name, lengths):
    keys = {"engine": "cfgrib", "indexpath": ""} if file.endswith("grib") else {}
    fields = xr.load_dataset(data / file, **keys)
    fields = fields.set_coords(
        [coordinate for coordinate in ("lat", "lon", "latitude", "longitude") if coordinate in fields]
    )
    north, east = (
        fields[coordinate].values for coordinate in (("lat", "lon") if "lat" in fields else ("latitude", "longitude"))
    )
    nodes, rng = s.vectors(north, east), np.random.default_rng(0)
    if "member" in fields.dims:
        fields = fields.isel(time=3)
        rows = np.flatnonzero(fields[name][0].notnull())[::3]
        places, operator = (north[rows], east[rows]), np.eye(len(north))[rows]
    else:
        noise = xr.DataArray(rng.standard_normal((5, len(north))), dims=("member", *fields[name].dims))
        fields[name] = (noise + fields[name]).assign_attrs(fields[name].attrs)
        places = np.hstack([POLAR, [rng.uniform(40, 60, 20), rng.uniform(170, 190, 20)]])
        near = np.flatnonzero((nodes @ s.vectors(*places).T).max(axis=1) > np.cos(0.1))
        operator = np.zeros((places.shape[1], len(nodes)))
        operator[:, near] = s.barycentric(nodes[near], s.vectors(*places))
        places, operator = places[:, 2:], operator[2:]  # around a pole, any of many triangles would do
    members, innovation = np.nan_to_num(fields[name].values.astype(float)), rng.standard_normal(len(operator))
    table = s.reports(*places, operator @ members.mean(axis=0) + innovation, name)
    result = hv.analyse(s.hybrid(name, *lengths), ensemble=fields, observations=table)
    assert result.summary["observations"]["used"] == len(table)
    expected = s.update(s.blended(nodes, members, *lengths), operator, result.feedback["fg_depar"].values)
    assert s.misfit(result.increment[name], expected) < 5e-3


@pytest.mark.long
def test_a_reduced_gaussian_grid_runs_from_inspect_and_comes_back_as_grib(data, tmp_path):
    files = data / "grids/t2m_grib.grib", data / "observations/obs_3day.bufr"
    (tmp_path / "own.yaml").write_text(hv.inspect(files).configuration)
    result = hv.analyse(tmp_path / "own.yaml", settings=["grib_output=true"], output=tmp_path / "out")
    used = result.summary["departures"]["used"]["t2m"]
    assert used["count"] > 1400
    assert used["analysis"]["rms"] < 0.9 * used["background"]["rms"] < 2.62
    written = xr.load_dataset(tmp_path / "out/analysis.grib", engine="cfgrib", indexpath="")
    assert written["t2m"].attrs["GRIB_gridType"] == "reduced_gg"
    np.testing.assert_allclose(written["t2m"], result.analysis["t2m"], atol=2e-3)


@pytest.mark.parametrize("fault", ["no reports", "identical members", "bad rows", "dry", "precise", "twice"])
def test_awkward_input_has_its_usual_outcome_on_a_mesh(fault):
    ensemble, table, nodes, operator, innovation = case(s.patch(), inside())
    config = s.hybrid(perturbations={}, observations={})
    if fault == "identical members":
        ensemble["t2m"][:] = ensemble["t2m"].mean("member")
    elif fault == "dry":
        config["bounds"], table["value"] = {"t2m": {"minimum": 279.9}}, 277.0
    elif fault == "bad rows":
        table.loc[0, "value"], table.loc[1, "error"], table.loc[2, "latitude"] = np.nan, 0, 95
    elif fault == "precise":
        table.loc[0, "error"] = 0.7 / 200
    elif fault == "twice":
        table["station"] = table.index.astype(str)
        table = pd.concat([table, table[:1].assign(latitude=table["latitude"][0] + 0.0012)])
    result = hv.analyse(config, ensemble=ensemble, observations=table[: 0 if fault == "no reports" else None])
    counts = result.summary["observations"]
    assert np.isfinite(result.members["t2m"]).all()
    if fault == "no reports":
        assert not result.increment["t2m"].any()
    elif fault == "identical members":
        assert (
            s.misfit(result.increment["t2m"], s.update(s.blended(nodes, ensemble["t2m"].values), operator, innovation))
            < 4e-3
        )
    elif fault == "dry":
        assert result.members["t2m"].min() == result.analysis["t2m"].min() == 279.9
    elif fault == "bad rows":
        assert [counts[status] for status in ("missing_value", "invalid_error", "invalid_position")] == [1, 1, 1]
    elif fault == "precise":
        assert result.summary["converged"] and abs(result.feedback["an_depar"][0]) < 1e-3
    else:
        assert counts["duplicate"] == 1


def test_inspect_tells_a_field_on_a_mesh_from_a_table_and_from_its_mesh(tmp_path):
    field = s.ensemble_at(*s.patch(49)).isel(member=0)
    field.to_netcdf(tmp_path / "whole.nc")
    field.drop_vars(["lat", "lon"]).to_netcdf(tmp_path / "bare.nc")
    field.drop_vars("t2m").rename(cell="n").to_netcdf(tmp_path / "mesh.nc")
    assert hv.inspect(tmp_path / "whole.nc").summary["facts"]["grid"].startswith("49 points")
    keys = yaml.safe_load(hv.inspect([tmp_path / "mesh.nc", tmp_path / "bare.nc"]).configuration)["input"]
    assert keys == {"background": str(tmp_path / "bare.nc"), "mesh": str(tmp_path / "mesh.nc")}
