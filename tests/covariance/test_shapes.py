"""The exponential and the SOAR shape, proportional terms and factors on the ensemble weight, against dense updates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.geometry import Correlation, latitude_longitude, plane
from hybridvar.geometry.mesh import mesh
from hybridvar.geometry.rough import affordable_parts
from tests import scattered as s

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
SHAPES = {"exponential": lambda r: np.exp(-r), "soar": lambda r: (1 + r) * np.exp(-r)}
STATIC = s.EXACT | {"method": "3dvar", "perturbations": None}
POINTS = s.patch(256, 45, 0, 10)
NODES = s.vectors(*POINTS)
ROWS = np.arange(0, 256, 4)
AMOUNT = np.maximum(8 * np.sin(POINTS[0]) * np.cos(POINTS[1]), 0)


def chords(first, second):
    return s.RADIUS * np.linalg.norm(first[:, None] - second, axis=-1)


def at_points(name, values, units):
    return s.ensemble_at(*POINTS, 1).isel(member=0).drop_vars("t2m").assign({name: ("cell", values, {"units": units})})


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spacings", [0.3, 2, 17, 90])
@pytest.mark.parametrize(("side", "worst", "far"), [(140, 2e-3, 2e-3), (1000, 0.05, 0.01)])
def test_the_gaussians_sum_to_the_shape_with_all_its_variance(shape, spacings, side, worst, far):
    grid = latitude_longitude(0.01 * np.arange(side), 0.01 * np.arange(side))
    length = spacings * min(grid.spacing)
    parts = affordable_parts(grid, Correlation(length, shape), discard=1e-5)
    distance = min(grid.spacing) * np.arange(2000)
    errors = np.abs(sum(share * part(distance) for share, part in parts) - SHAPES[shape](distance / length))
    assert errors[0] < 1e-12 and errors.max() < worst and errors[distance > length / 3].max() < far
    assert len(parts) <= 16 and all(part.is_gaussian for _, part in parts)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_plane_has_the_shape_itself(shape):
    grid = plane(1e3 * np.arange(9), 2e3 * np.arange(7))
    ((_, correlation),) = affordable_parts(grid, Correlation(3e3, shape), discard=1e-7)
    root = grid.correlation_root(correlation, discard=1e-7)
    first_point = np.asarray(root.amplitude**2 * np.outer(root.basis.y[0], root.basis.x[0]))
    y, x = np.indices(grid.shape)
    expected = SHAPES[shape](np.hypot(y, 2 * x) / 3)
    np.testing.assert_allclose(root.basis.y @ first_point @ root.basis.x.T, expected, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "shape", "bound"), [("sphere", "exponential", 1e-3), ("mesh", "soar", 1e-2)])
def test_a_rough_shape_gives_the_dense_update(kind, shape, bound):
    if kind == "sphere":
        axes = {"latitude": 40.0 + np.arange(12), "longitude": 1.0 * np.arange(15)}
        fields = xr.Dataset({"t2m": (tuple(axes), np.full((12, 15), 280.0), {"units": "K"})}, axes)
        latitude, longitude = (axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij"))
    else:
        latitude, longitude = s.patch(46**2, 45, 0, 10)
        fields = xr.full_like(s.ensemble_at(latitude, longitude, 1).isel(member=0), 280.0)
    rng, nodes = np.random.default_rng(0), s.vectors(latitude, longitude)
    rows, innovation = rng.choice(len(nodes), 20, replace=False), rng.standard_normal(20)
    config = STATIC | {"static": {"shape": shape, "variables": {"t2m": {"sigma": 1.5, "length": "250 km"}}}}
    config |= {"solver": {"tolerance": 1e-4}}
    table = s.reports(latitude[rows], longitude[rows], 280 + innovation)
    result = hv.analyse(config, background=fields, observations=table)
    crossed = 2.25 * SHAPES[shape](chords(nodes, nodes[rows]) / 250)
    expected = crossed @ np.linalg.solve(crossed[rows] + 0.49 * np.eye(20), innovation)
    assert s.misfit(result.increment["t2m"], expected) < bound


def test_round_the_globe_the_long_gaussians_share_a_root_and_give_the_dense_update():
    rng = np.random.default_rng(0)
    rings = np.linspace(-88, 88, 45)
    counts = np.ceil(90 * np.cos(np.radians(rings))).astype(int)
    latitude = rings.repeat(counts)
    longitude = np.concatenate([np.arange(count) * 360 / count for count in counts])
    parts = affordable_parts(mesh(latitude, longitude), Correlation(2e6, "exponential"), discard=1e-5)
    assert [part.length > 450e3 for _, part in parts].count(True) == 1

    fields = xr.full_like(s.ensemble_at(latitude, longitude, 1).isel(member=0), 280.0)
    nodes = s.vectors(latitude, longitude)
    rows, innovation = rng.choice(len(nodes), 20, replace=False), rng.standard_normal(20)
    config = STATIC | {"static": {"shape": "exponential", "variables": {"t2m": {"sigma": 1.5, "length": "2000 km"}}}}
    table = s.reports(latitude[rows], longitude[rows], 280 + innovation)
    result = hv.analyse(config | {"solver": {"tolerance": 1e-3}}, background=fields, observations=table)
    crossed = 2.25 * SHAPES["exponential"](chords(nodes, nodes[rows]) / 2000)
    expected = crossed @ np.linalg.solve(crossed[rows] + 0.49 * np.eye(20), innovation)
    assert s.misfit(result.increment["t2m"], expected) < 5e-3


def rain_config():
    terms = [
        {"sigma": 0.6, "length": "80 km"},
        {"sigma": 0.4, "length": "200 km", "shape": "soar", "proportional": True},
    ]
    config = STATIC | {"static": {"shape": "exponential", "variables": {"tp": terms}}}
    return config | {
        "transform": {"tp": {"box_cox": 0.5}},
        "observations": {"quality_control": False, "errors": {"tp": 0.7}},
    }


def gauges():
    return s.reports(POINTS[0][ROWS], POINTS[1][ROWS], 1.7 * AMOUNT[ROWS] + ROWS % 3, "tp").drop(columns="error")


def test_a_proportional_term_gives_the_dense_update_of_the_transformed_values():
    result = hv.analyse(rain_config(), background=at_points("tp", AMOUNT, "mm"), observations=gauges())
    amount, distance = 2 * np.sqrt(AMOUNT), chords(NODES, NODES)
    covariance = 0.36 * np.exp(-distance / 80) + 0.16 * np.outer(amount, amount) * SHAPES["soar"](distance / 200)
    innovation = 2 * np.sqrt(gauges()["value"].to_numpy()) - amount[ROWS]
    analysis = amount + s.update(lambda used: covariance[:, used], np.eye(256)[ROWS], innovation)
    assert s.misfit(result.analysis["tp"], np.maximum(analysis / 2, 0) ** 2) < 1e-3


@pytest.mark.long
def test_a_proportional_term_is_the_same_when_streamed(tmp_path):
    members = AMOUNT * np.random.default_rng(0).uniform(0.5, 1.5, (3, 256))
    at_points("tp", AMOUNT, "mm").assign(tp=(("member", "cell"), members, {"units": "mm"})).to_netcdf(
        tmp_path / "in.nc"
    )
    config = rain_config() | {"input": {"ensemble": str(tmp_path / "in.nc")}, "perturbations": {"method": "none"}}
    held = hv.analyse(config, observations=gauges())
    streamed = hv.analyse(config | {"streaming": True}, observations=gauges(), output=tmp_path / "out", report=False)
    assert s.misfit(streamed.analysis["tp"], held.analysis["tp"]) < 1e-4


def test_a_factor_scales_the_ensemble_weight_of_its_variable():
    ensemble = s.ensemble_at(*POINTS)
    table = s.reports(POINTS[0][ROWS], POINTS[1][ROWS], 281.0)
    config = s.hybrid(hybrid={"static_weight": 0.5, "ensemble_weight": 2, "ensemble_factors": {"t2m": 0.25}})
    result = hv.analyse(config, ensemble=ensemble, observations=table)
    members = ensemble["t2m"].values
    expected = s.update(s.blended(NODES, members), np.eye(256)[ROWS], 281 - members.mean(axis=0)[ROWS])
    assert s.misfit(result.increment["t2m"], expected) < 1e-3


def test_what_a_proportional_term_cannot_do_is_refused():
    config = {"model": "lorenz96", "method": "3dvar", "cycling": {"cycles": 2}}
    config |= {"observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 1}}}}}
    config |= {"static": {"variables": {"state": {"sigma": 1, "length": 2, "proportional": True}}}}
    with pytest.raises(hv.InputError, match="proportional follows the background of one analysis of files"):
        hv.run(config)
    config = rain_config() | {"tuning": {"parameters": ["static.scale"]}}
    with pytest.raises(hv.InputError, match="or in a fit by likelihood"):
        hv.tune(config, background=at_points("tp", AMOUNT, "mm"), observations=gauges())


def test_a_term_in_proportion_to_the_anomaly_gives_the_dense_update_and_ignores_what_is_masked():
    axis = 10.0 * np.arange(8)
    background = 280 + np.random.default_rng(1).standard_normal((8, 8))
    background[:2, :3] = np.nan
    coordinates = {name: (name, axis, {"units": "km"}) for name in "yx"}
    fields = xr.Dataset({"t2m": (("y", "x"), background, {"units": "K"})}, coordinates)
    y, x = np.reshape(np.meshgrid(axis, axis, indexing="ij"), (2, -1))
    rows = np.array([29, 36, 45, 53])
    table = pd.DataFrame({"variable": "t2m", "x": x[rows], "y": y[rows], "value": 280.5, "error": 0.7})
    config = STATIC | {"static": {"variables": {"t2m": {"sigma": 0.8, "length": "30 km", "proportional": "anomaly"}}}}
    result = hv.analyse(config, background=fields, observations=table)
    anomaly = np.nan_to_num(background - np.nanmean(background)).ravel()
    distance = np.hypot(np.subtract.outer(y, y), np.subtract.outer(x, x))
    covariance = 0.64 * np.outer(anomaly, anomaly) * np.exp(-((distance / 30) ** 2) / 2)
    expected = s.update(lambda used: covariance[:, used], np.eye(64)[rows], 280.5 - background.ravel()[rows])
    assert s.misfit(result.increment["t2m"].fillna(0).values.ravel(), expected) < 1e-3
