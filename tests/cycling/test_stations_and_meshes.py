"""Stations at given places, and a model on a mesh."""

import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from tests.cycling.laboratory import CONFIG, SPACE, model, run
from tests.scattered import barycentric, correlation, local_etkf, spiral, vectors

KEEP = "cycling.keep=[truth, background, analysis, members]"
LATITUDE, LONGITUDE = spiral(60)
ON_MESH = hv.Space(hv.mesh(LATITUDE, LONGITUDE), [hv.Variable("state")])
PLANE = hv.Space(hv.plane(1e3 * np.arange(3), 1e3 * np.arange(12)), [hv.Variable("state")])


def with_network(error=0.3, **keys):
    network = {"errors": {"state": error}, **keys}
    return CONFIG | {"observations": {"networks": {"mine": network}, "quality_control": False}}


def rolled(state):
    return state[..., np.arange(state.shape[-1]) - 1]


@pytest.mark.long
def test_the_analysis_meets_the_truth_at_exact_stations_on_a_ring():
    kept = run(KEEP, "cycling.cycles=1", config=with_network(1e-6, sites={"x": np.array([2, 11.25])})).trajectory
    error = (kept["state_analysis"] - kept["state_truth"]).values[1]
    np.testing.assert_allclose([error[2], 0.75 * error[11] + 0.25 * error[0]], 0, atol=1e-5)
    assert np.sum(np.abs(error) > 1e-3) > 8


@pytest.mark.long
def test_the_analysis_meets_the_truth_at_an_exact_station_on_a_plane():
    config = with_network(1e-6, sites={"x": [7], "y": [1]})
    kept = run(KEEP, "cycling.cycles=1", config=config, model=model(rolled, PLANE)).trajectory
    error = abs(kept["state_analysis"] - kept["state_truth"])[1]
    assert error.sel(x=7, y=1) == error.min() < 1e-5


@pytest.mark.parametrize(
    ("space", "network", "message"),
    [
        (PLANE, {"sites": {"x": [1, 1200], "y": [1, 1]}}, "leaves out 1 of them.* x 1200, y 1"),
        (SPACE, {"sites": {"x": range(15)}}, "leaves out 2 of them.* x 13"),
        (PLANE, {"sites": {"x": [1]}}, "takes x and y"),
        (PLANE, {"sites": {"x": [1], "y": [1, 2]}}, "equally long"),
        (PLANE, {"sites": {"x": [1], "y": [1]}, "count": 3}, "leave out 'count'"),
        (ON_MESH, {"sites": {"x": [1]}}, "takes latitude and longitude"),
        (ON_MESH, {"count": 3, "x": [0, 0.5]}, "a part of the domain needs a regular grid"),
    ],
)
def test_places_that_do_not_fit_are_refused(space, network, message):
    with pytest.raises(hv.InputError, match=message):
        run(config=with_network(**network), model=model(rolled, space))


@pytest.mark.long
def test_a_model_on_a_mesh_makes_the_dense_update_from_a_shuffled_ensemble(tmp_path):
    rng = np.random.default_rng(0)
    first = rng.standard_normal((6, *ON_MESH.shape))
    hv.to_dataset(ON_MESH, first).isel(point=rng.permutation(60)).to_netcdf(tmp_path / "first.nc")
    north, east = np.array([10.0, -45, 70]), np.array([20.0, -100, 181])
    config = with_network(1e-4, sites={"latitude": north, "longitude": east}) | {
        "input": {"ensemble": tmp_path / "first.nc"}
    }
    settings = KEEP, "cycling.cycles=1"
    result = run(*settings, config=config, model=model(rolled, ON_MESH), output=tmp_path / "out", report=True)
    kept = result.trajectory.isel(cycle=1)
    forecasts = rolled(rolled(first))[:, 0, 0]
    perturbations = forecasts - forecasts.mean(axis=0)
    operator = barycentric(vectors(LATITUDE, LONGITUDE), vectors(north, east))
    innovation = operator @ (kept["state_truth"].values - forecasts.mean(axis=0))
    increment, _ = local_etkf(perturbations, perturbations @ operator.T, innovation, np.ones((60, 3)), error=1e-4)
    np.testing.assert_allclose(result.increment["state"], increment, atol=2e-3)
    stored = run(*settings, f"truth.file={tmp_path}/out/trajectory.nc", config=config, model=model(rolled, ON_MESH))
    xr.testing.assert_allclose(stored.history, result.history)


@pytest.mark.long
def test_a_hybrid_on_a_mesh_makes_the_dense_update_from_every_second_point():
    hybrid = "method=hybrid", "static.variables.state={sigma: 0.2, length: 2000 km}", "localization.length=4000 km"
    settings = *hybrid, "hybrid.static_weight=0.3", "cycling.background=mean", "solver.tolerance=1e-8"
    config = with_network(1e-3, placement="grid", stride=2)
    result = run(KEEP, *settings, "cycling.cycles=1", config=config, model=model(rolled, ON_MESH))
    forecasts = rolled(rolled(result.trajectory["state_members"].values[0]))
    points = vectors(LATITUDE, LONGITUDE)
    covariance = 0.3 * 0.2**2 * correlation(points, points, 2000)
    covariance += 0.7 * np.cov(forecasts.T) * correlation(points, points, 4000)
    innovation = (result.trajectory["state_truth"].values[1] - forecasts.mean(axis=0))[::2]
    increment = covariance[:, ::2] @ np.linalg.solve(covariance[::2, ::2], innovation)
    np.testing.assert_allclose(result.increment["state"], increment, atol=5e-3)
    assert np.abs(increment[1::2]).max() > 0.05
