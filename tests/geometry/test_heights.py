"""Levels of height and depth, and similarity, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.geometry.vertical import DEPTH
from hybridvar.observations import Observables, Observations, observer
from hybridvar.observations.batch import status_names
from tests import scattered as s

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
NORTH, EAST = (axis.ravel() for axis in np.meshgrid(np.linspace(45, 50, 6), np.linspace(0, 8, 7), indexing="ij"))
NODES, GROUND = s.vectors(NORTH, EAST), np.random.default_rng(5).uniform(0, 900, 42)
A, B = np.array([50.0, 400, 1000, 2000]), np.array([1, 0.8, 0.4, 0])
S, C, BOTTOM = np.array([-0.9, -0.6, -0.3, -0.05]), np.array([-0.8, -0.4, -0.1, -0.01]), 1500 + GROUND


def on_the_grid(values):
    return ("lat", "lon"), values.reshape(6, 7), {"units": "m"}


def levels_of(kind):
    """The variables that place the levels; each value's own position (levels, points); and the reports' column."""
    fixed, following = np.tile(A[:, None], 42), A[:, None] + B[:, None] * GROUND
    if kind == "height":
        return {"lev": ("lev", A / 1e3, {"units": "km", "positive": "up"})}, fixed, "height"
    if kind == "depth":
        return {"lev": ("lev", A, {"units": "m", "positive": "down"})}, fixed, "depth"
    if kind == "negative":
        return {"lev": ("lev", -A, {"units": "m", "positive": "up"})}, fixed, "depth"
    if kind == "hybrid height":
        attrs = {"standard_name": "atmosphere_hybrid_height_coordinate", "formula_terms": "a: lev b: b orog: orog"}
        return {"lev": ("lev", A, attrs | {"units": "m"}), "b": ("lev", B)}, following, "height"
    if kind == "half levels":
        half = np.array([0.0, 200, 700, 1500, 2600])[::-1, None] + np.array([0, 0.2, 0.6, 0.9, 1])[:, None] * GROUND
        return (
            {"HHL": (("half", "lat", "lon"), half.reshape(5, 6, 7), {"units": "m"})},
            (half[1:] + half[:-1]) / 2,
            "height",
        )
    attrs = {"standard_name": "ocean_s_coordinate_g2", "formula_terms": "s: lev C: Cs eta: zeta depth: h depth_c: hc"}
    more = {
        "lev": ("lev", S, attrs),
        "Cs": ("lev", C),
        "h": on_the_grid(BOTTOM),
        "hc": 20.0,
        "zeta": on_the_grid(0 * GROUND + 1),
    }
    return more, -(1 + BOTTOM) * (20 * S[:, None] + BOTTOM * C[:, None]) / (20 + BOTTOM), "depth"


def case(kind, count=20):
    rng, (more, positions, column) = np.random.default_rng(0), levels_of(kind)
    members = 280 + rng.standard_normal((5, 4, 42))
    fields = {"theta": (("member", "lev", "lat", "lon"), members.reshape(5, 4, 6, 7), {"units": "K"})}
    ensemble = xr.Dataset(fields | more | {"orog": on_the_grid(GROUND)}, {"lat": NORTH[::7], "lon": EAST[:7]})
    points, operator = rng.integers(42, size=count), np.zeros((count, 4, 42))
    level = rng.uniform(positions.min(axis=0)[points], positions.max(axis=0)[points])
    for row, point, at_point in zip(operator, points, level, strict=True):
        order = np.argsort(positions[:, point])
        row[order, point] = [np.interp(at_point, positions[order, point], hat) for hat in np.eye(4)]
    operator, innovation = operator.reshape(count, -1), rng.standard_normal(count)
    value = operator @ members.mean(axis=0).ravel() + innovation
    table = s.reports(NORTH[points], EAST[points], value, "theta", **{column: level})
    at_point = (members - members.mean(axis=0)).reshape(5, -1)
    return ensemble, table, at_point, positions.ravel(), operator, innovation


def alike(first, second, length):
    return np.exp(-((np.asarray(first)[:, None] - np.asarray(second)) ** 2) / (2 * length**2))


@pytest.mark.parametrize("kind", ["height", "depth", "negative", "hybrid height", "half levels", "ocean s"])
def test_the_hybrid_and_the_letkf_go_by_each_values_own_height(kind):
    ensemble, table, spec, positions, operator, innovation = case(kind)
    config, nodes = s.hybrid("theta", 150, 250, perturbations={"method": "letkf"}), np.tile(NODES, (4, 1))
    config["static"]["vertical_length"], config["localization"]["vertical_length"] = "500 m", "0.8 km"
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    np.testing.assert_allclose(result.feedback["fg_depar"], innovation, atol=1e-6)
    assert result.feedback["pressure"].isnull().all()
    static = 1.44 * s.correlation(nodes, nodes, 150) * alike(positions, positions, 500)
    covariance = (
        static + s.correlation(nodes, nodes, 250) * alike(positions, positions, 800) * (spec.T @ spec) / 4
    ) / 2
    assert s.misfit(result.increment["theta"], s.update(lambda used: covariance[:, used], operator, innovation)) < 2e-3
    tapers = s.correlation(nodes, s.vectors(table["latitude"], table["longitude"]), 250) * alike(
        positions, table.iloc[:, -1], 800
    )
    assert (
        s.misfit(
            result.members["theta"] - result.analysis["theta"],
            s.local_etkf(spec, spec @ operator.T, innovation, tapers)[1],
        )
        < 1e-5
    )


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_similarity_in_two_fields_multiplies_each_covariance_and_the_taper(method):
    ensemble, table, spec, _, operator, innovation = case("height")
    land = (np.arange(42) % 3 > 0) * 1.0
    ensemble["lsm"] = ("lat", "lon"), land.reshape(6, 7)
    config, nodes = s.hybrid("theta", 150, 250, perturbations={"method": method}), np.tile(NODES, (4, 1))
    config["static"]["vertical_length"] = 0
    config["static"]["variables"]["theta"]["similarity"] = {"orography": "0.3 km"}
    config["localization"]["similarity"] = {"orography": "500 m", "lsm": 0.7}
    config["observations"] = {"quality_control": {"buddy": True}}
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    ground, land = np.tile(GROUND, 4), np.tile(land, 4)
    static = 1.44 * np.kron(np.eye(4), s.correlation(NODES, NODES, 150) * alike(GROUND, GROUND, 300))
    taper = s.correlation(nodes, nodes, 250) * alike(ground, ground, 500) * alike(land, land, 0.7)
    covariance = (static + taper * (spec.T @ spec) / 4) / 2
    assert s.misfit(result.increment["theta"], s.update(lambda used: covariance[:, used], operator, innovation)) < 2e-3
    tapers = taper[:, operator.argmax(axis=1)]
    if method == "letkf":
        renewed = s.local_etkf(spec, spec @ operator.T, innovation, tapers)[1]
        assert s.misfit(result.members["theta"] - result.analysis["theta"], renewed) < 1e-5
        assert hv.check(config, ensemble=ensemble, observations=table).passed
    else:
        alone = {key: section for key, section in config.items() if key not in ("static", "hybrid")} | {
            "method": "enkf"
        }
        increment = hv.analyse(alone, ensemble=ensemble, observations=table).increment["theta"]
        assert (
            s.misfit(increment, s.update(lambda used: (taper * (spec.T @ spec) / 4)[:, used], operator, innovation))
            < 1e-6
        )


def test_reports_beyond_the_levels_or_without_a_position_on_them_get_a_status():
    ensemble = case("depth")[0]
    ensemble["theta"][:, 2:, 0, 0] = 0  # the sea floor, as FESOM stores it
    table = s.reports(
        [45, 45, 46, 46, 46, 46], [0, 0, 4, 4, 4, 4], 281.0, "theta", depth=[300, 700, -10, 2500, np.nan, np.nan]
    )
    table["pressure"] = [*[np.nan] * 5, 85000]
    with pytest.warns(hv.HybridvarWarning, match="taken for land or the sea floor"):
        result = hv.analyse(s.hybrid("theta", perturbations={}), ensemble=ensemble, observations=table)
    statuses = ["used", "masked", "above_top", "below_bottom", "invalid_pressure", "invalid_pressure"]
    assert result.feedback["status"].values.tolist() == statuses
    for dataset in result.analysis, result.increment, result.members:
        np.testing.assert_array_equal(
            dataset["theta"] == 0, (ensemble["theta"][0] == 0).broadcast_like(dataset["theta"])
        )


@pytest.mark.parametrize(
    ("levels", "status"),
    [([5, 15, 25, 35], "used"), ([25, 75, 150, 300], "used"), ([30, 40, 50, 60], "above_top"), (A + 100, "above_top")],
)
def test_a_report_at_the_surface_takes_the_top_level_unless_the_upper_levels_are_left_out(levels, status):
    space = hv.Space(
        hv.latitude_longitude([45.0, 46], [0.0, 1]),
        [hv.Variable("dye", "1", tuple(DEPTH.label(np.array(levels[::-1]))), coordinate=DEPTH)],
    )
    reports = Observations.of(np.zeros(2, int), *np.ones((4, 2)), pressure=DEPTH.label(np.array([0, 2.0])))
    state = np.arange(4.0)[:, None, None] + np.zeros(space.shape)
    observe, statuses = observer(Observables(space), reports, state)
    assert status_names(statuses).tolist() == [status] * 2
    np.testing.assert_array_equal(observe(state), 3 * (status == "used"))


def test_a_height_above_the_ground_and_a_pressure_are_placed_on_heights():
    ensemble = case("height")[0]
    ensemble["pres"] = (1e5 * np.exp(-ensemble["lev"] / 7) + 0 * ensemble["orog"]).assign_attrs(units="Pa")
    at, mean = (45, 0), ensemble["theta"].mean("member")[:, 0, 0].values
    table = pd.concat(
        [
            s.reports([45], [0], 281.0, "theta", **position)
            for position in ({"height_agl": 100}, {"pressure": 1e5 * np.exp(-1 / 7)})
        ]
    )
    feedback = hv.analyse(s.hybrid("theta"), ensemble=ensemble, observations=table).feedback
    np.testing.assert_allclose(281 - feedback["fg_depar"], np.interp([GROUND[0] + 100, 1000], A, mean))
    assert feedback["pressure"][1] == pytest.approx(1e5 * np.exp(-1 / 7))
    ensemble["lev"].attrs["standard_name"] = "height"  # which CF counts from the ground
    feedback = hv.analyse(
        s.hybrid("theta"),
        ensemble=ensemble,
        observations=s.reports([at[0]], [at[1]], 281.0, "theta", height=GROUND[0] + 400),
    )
    assert 281 - feedback.feedback["fg_depar"][0] == pytest.approx(mean[1])


def test_one_observation_at_a_depth_with_a_profile_of_sigma(tmp_path):
    config = s.hybrid("theta", sigma={"50 m": 2, "2 km": 0.5})
    config["static"]["vertical_length"] = "300 m"
    single = hv.single_obs(
        config, variable="theta", lat=47, lon=4, depth="1000 m", weights=[1], ensemble=case("depth")[0], output=tmp_path
    )
    assert single.table["background_error"][0] == pytest.approx(np.interp(1000, [50, 2000], [2, 0.5]))
    column = single.increment["theta"][0].sel(lat=47, lon=4)
    assert column[1] / column[2] == pytest.approx(
        np.exp(-2) * np.interp(400, [50, 2000], [2, 0.5]) / single.table["background_error"][0], 1e-3
    )
    assert "theta at 1000 m" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("localization.vertical_length=0.5", "needs a unit"),
        ("static.variables.theta.sigma={850 hPa: 1}", "give those of a profile in m"),
        ("static.variables.theta.similarity={lsm: 1}", "the fields have no 'lsm'"),
        ("static.variables.theta.similarity={theta: 1}", "one level"),
        ("static.variables.theta.similarity={orography: 3 K}", "cannot convert"),
        ("static.variables.theta.similarity={orography: 1 m}", "Lengthen it"),
        ("localization.similarity={orography: 0 m}", "greater than 0"),
    ],
)
def test_a_setting_that_does_not_fit_is_refused(setting, message):
    ensemble, table, *_ = case("depth")
    with pytest.raises(hv.InputError, match=message):
        hv.analyse(s.hybrid("theta"), ensemble=ensemble, observations=table, settings=[setting])


def test_fesom_gives_the_dense_update_on_its_own_triangles(data):
    mesh, fields = (xr.load_dataset(data / "meshes" / name) for name in ("fesom.mesh.diag.nc", "temp.fesom.1948.nc"))
    nodes, depths, rng = s.vectors(mesh["lat"], mesh["lon"]), fields["nz1"].values, np.random.default_rng(0)
    triangles = mesh["face_nodes"].values.T - 1
    centres = nodes[triangles[rng.choice(len(triangles), 30)]].sum(axis=1)
    places = np.degrees([np.arctan2(centres[:, 2], np.hypot(*centres.T[:2])), np.arctan2(centres[:, 1], centres[:, 0])])
    places = np.hstack([places, [[89.9, 0, 45], [0, 180, 100]]])  # the last is in Mongolia
    horizontal = s.barycentric(nodes, s.vectors(*places[:, :-1]), triangles)
    innovation = rng.standard_normal(len(horizontal))
    table = s.reports(*places, [*(horizontal @ fields["temp"].values[0, 1] + innovation), 5], "temp", depth=7.5)
    config = s.EXACT | {"method": "3dvar", "perturbations": None}
    config["input"] = {
        "background": str(data / "meshes/temp.fesom.1948.nc"),
        "mesh": str(data / "meshes/fesom.mesh.diag.nc"),
    }
    config["static"] = {"variables": {"temp": {"sigma": 1, "length": "800 km"}}, "vertical_length": "200 m"}
    result = hv.analyse(config, observations=table)
    assert result.feedback["status"].values.tolist() == ["used"] * 32 + ["outside_domain"]
    surface = s.update(lambda used: s.correlation(nodes, nodes[used], 800), horizontal, innovation)
    assert (
        s.misfit(result.increment["temp"], alike(depths, [7.5], 200) * surface * (fields["temp"].values[0] != 0)) < 3e-3
    )
