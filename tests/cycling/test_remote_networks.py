"""Networks of remote reports in a twin experiment: their geometry, their columns, their errors and their biases."""

import jax.numpy as jnp
import numpy as np
import pytest
from pyproj import Geod

import hybridvar as hv
from hybridvar import InputError
from hybridvar.arrays import double_precision
from hybridvar.config import load
from hybridvar.factories.experiment import build_experiment
from hybridvar.observations.platforms import Orbit, Radars

SPHERE = Geod(a=6371e3, b=6371e3)
ORBIT = {"altitude": 833e3, "inclination": 98.7, "longitude": 30.0, "scan_positions": 30, "window": 21600.0}
LEVELS = tuple(np.geomspace(95000, 500, 16))
GRID = hv.latitude_longitude(np.linspace(-90, 90, 13), np.arange(0, 360, 20))
SPACE = hv.Space(
    GRID,
    [hv.Variable("u", "m s-1", LEVELS), hv.Variable("v", "m s-1", LEVELS), hv.Variable("t", "K", LEVELS)],
    [hv.Wind("u", "v")],
    roles={"t": "t"},
)
WARMTH = 20 * np.cos(np.radians(GRID.earth.latitude)) ** 2
STATE = np.concatenate(
    [np.full((16, 13, 18), 10.0), np.zeros((16, 13, 18)), np.broadcast_to(240 + WARMTH, (16, 13, 18))]
)
MODEL = hv.Model(SPACE, lambda state: jnp.roll(state, 1, -1), lambda rng: STATE + rng.standard_normal(SPACE.shape))
TB = "brightness_temperature"
AMSUA = {
    "placement": "orbit",
    "count": 400,
    "columns": {"instrument": "amsua", "channel": [7, 8]},
    "errors": {TB: 1e-6},
}


def config_of(networks, cycling=(), **observations):
    static = {"variables": {name: {"sigma": 0.3, "length": "2500 km"} for name in "uvt"}}
    return {
        "model": MODEL,
        "method": "3dvar",
        "static": static,
        "cycling": {"cycles": 1, **dict(cycling)},
        "observations": {"networks": networks, **observations},
    }


def twin_of(networks, **keys):
    return build_experiment(load(config_of(networks, **keys))).twin


def reports_of(network, cycle=1, **keys):
    with double_precision():
        return twin_of({"network": network}, **keys).observe(cycle, [STATE, STATE]).observations


def test_the_track_has_the_period_and_the_drift_of_a_sun_synchronous_orbit():
    orbit = Orbit(**ORBIT, scan_angle=0.0)
    assert orbit.period / 60 == pytest.approx(101.4, abs=0.1)  # as Kepler's law gives for 7,204 km
    tracks = [orbit.footprints(21600, cycle, np.random.default_rng(0)) for cycle in (1, 2)]
    latitude = np.concatenate([track.latitude for track in tracks])
    longitude = np.concatenate([track.longitude for track in tracks])
    assert latitude.max() == pytest.approx(180 - 98.7, abs=1e-3)
    northward = np.flatnonzero((latitude[:-1] < 0) & (latitude[1:] >= 0))  # in seconds
    assert len(northward) == 7
    np.testing.assert_allclose((longitude[northward] + northward / 240) % 360, 30, atol=0.05)  # one local time


def test_a_footprint_lies_where_its_line_of_sight_meets_the_ground():
    nadir, looks = (
        Orbit(**ORBIT, scan_angle=angle).footprints(500, 3, np.random.default_rng(0)) for angle in (0, 48.33)
    )
    bearing, _, distance = SPHERE.inv(nadir.longitude, nadir.latitude, looks.longitude, looks.latitude)
    arc = distance / 6371e3
    scan_angle = np.degrees(np.arctan2(6371 * np.sin(arc), 6371 + 833 - 6371 * np.cos(arc)))
    np.testing.assert_allclose(abs(looks.columns["scan_angle"]), scan_angle, atol=1e-6)
    np.testing.assert_allclose(looks.columns["zenith_angle"], scan_angle + np.degrees(arc), atol=1e-6)
    np.testing.assert_allclose(looks.columns["scan_angle"], (looks.columns["scan_position"] - 15.5) * 10 / 3, atol=0.01)
    heading, _, _ = SPHERE.inv(nadir.longitude[:-1], nadir.latitude[:-1], nadir.longitude[1:], nadir.latitude[1:])
    assert (np.sin(np.radians(bearing[:-1] - heading)) * np.sign(looks.columns["scan_angle"][:-1]) > 0.9).all()


def test_gates_lie_along_the_beams_of_each_antenna():
    gates = Radars(sites=2, range=1e5, elevations=(2.0,)).gates(801, [50, -20], [10, 100], np.random.default_rng(0))
    first = gates.latitude > 0
    assert first.sum() == 401
    _, back, distance = SPHERE.inv(np.full(401, 10), np.full(401, 50), gates.longitude[first], gates.latitude[first])
    assert distance.max() < 1e5 and np.median(distance) == pytest.approx(1e5 / np.sqrt(2), 0.05)
    height = distance * np.tan(np.radians(2)) + distance**2 / (2 * 4 / 3 * 6371e3)
    np.testing.assert_allclose(gates.columns["height"][first], height, rtol=0.01)
    assert np.cos(np.radians(gates.columns["azimuth"][first] - back)).max() < -0.9999


def test_a_radar_sees_the_wind_along_its_beam_and_a_profiler_at_its_heights():
    radar = {"placement": "radar", "count": 60, "y": [0.6, 0.8], "errors": {"radial_wind": 1e-9}}
    reports = reports_of(radar | {"radar": {"sites": 2, "elevations": [2, 4]}})
    azimuth, elevation = (np.radians(reports.columns[name]) for name in ("azimuth", "elevation_angle"))
    assert len(reports) > 50
    np.testing.assert_allclose(reports.value, 10 * np.sin(azimuth) * np.cos(elevation), atol=1e-6)
    reports = reports_of({"count": 2, "columns": {"height": ["5574 m", "11 km"]}, "errors": {"u": [1, 3]}})
    np.testing.assert_allclose(reports.pressure, [5e4, 5e4, 22632, 22632], rtol=1e-3)  # of the standard atmosphere
    assert reports.error.tolist() == [1, 1, 3, 3]


@pytest.mark.long
def test_radiances_carry_the_planted_biases_and_the_listed_errors():
    plain = reports_of(AMSUA)
    is_second = plain.columns["channel"] == 8
    assert len(plain) == 800 and is_second.sum() == 400

    def change(**keys):
        return reports_of(AMSUA | keys).value - plain.value

    np.testing.assert_allclose(change(bias={TB: [0.5, -1]}), np.where(is_second, -1, 0.5), atol=1e-9)
    warmth = GRID.sampled(WARMTH, plain.y, plain.x) - GRID.mean(WARMTH)
    np.testing.assert_allclose(change(air_mass_bias={TB: 0.1}), 0.1 * warmth, atol=1e-9)

    def scan_biases(cycle):
        biased, reports = (reports_of(AMSUA | keys, cycle) for keys in ({"site_bias": {TB: 0.4}}, {}))
        offsets = np.round(biased.value - reports.value, 8)
        return set(zip(reports.columns["channel"], reports.columns["scan_position"], offsets, strict=True))

    assert len(scan_biases(1)) == 60 and scan_biases(1) == scan_biases(2)
    assert np.std([offset for *_, offset in scan_biases(1)]) == pytest.approx(0.4, 0.25)

    noisy = reports_of(AMSUA | {"errors": {TB: [0.2, 2]}}, error_factors={"network": 3})
    np.testing.assert_allclose(noisy.error, np.where(is_second, 6, 0.6))
    assert np.std((noisy.value - plain.value) / np.where(is_second, 2, 0.2)) == pytest.approx(1, 0.1)


@pytest.mark.long
def test_what_an_operator_cannot_model_is_not_reported_and_is_named():
    with pytest.warns(hv.HybridvarWarning, match="'network' are not made.*above_top"):
        reports = reports_of(AMSUA | {"columns": {"instrument": "amsua", "channel": [7, 14]}})
    assert set(reports.columns["channel"]) == {7}


def test_an_orbit_sets_the_slots_and_keeps_to_its_area():
    (network,) = twin_of({"amsua": AMSUA | {"y": [0, 0.5]}}).networks
    visits = network.visits(GRID, slots=4, seed=0, cycle=1)
    assert (visits.slot == 1 + visits.site // 100).all() and 150 < len(visits.y) < 250 and visits.y.max() <= 6


@pytest.mark.long
def test_every_kind_goes_through_a_run_that_learns_the_biases_and_scores_its_regions():
    ray = {"impact_parameter": ["6381 km", "6386 km"], "radius_of_curvature": "6371 km", "geoid_undulation": 0}
    networks = {
        "sonde": {"count": 100, "errors": {"t": 0.3}},
        "amsua": AMSUA | {"errors": {TB: 0.1}, "bias": {TB: [1, -2]}},
        "bending": {"placement": "moving", "count": 20, "columns": ray, "errors": {"bending_angle": [6e-5, 3e-5]}},
        "refraction": {
            "placement": "moving",
            "count": 20,
            "columns": {"height": "9 km"},
            "errors": {"refractivity": 1},
        },
        "delay": {"count": 20, "columns": {"elevation": 0}, "errors": {"zenith_total_delay": 0.01}},
        "radar": {"placement": "radar", "count": 20, "y": [0.6, 0.8], "errors": {"radial_wind": 2}},
    }
    regions = {"south": {"y": [0, 0.45]}, "rest": {"y": [0.45, 1]}}
    cycling = {"cycles": 3, "spin_up": 2, "initial_error": 0.1, "regions": regions}
    result = hv.run(config_of(networks, cycling, bias={"by": "channel"}))
    departures = result.summary["departures"]
    assert len(departures) == len(networks)
    assert departures[f"amsua {TB}"]["background_rms"] < 0.2  # of 1.6 K

    south = GRID.area[:6].sum()
    by_region = result.summary["rmse_by_region"]
    whole = np.sqrt(south * by_region["south"]["t"] ** 2 + (1 - south) * by_region["rest"]["t"] ** 2)
    assert whole == pytest.approx(result.summary["rmse"]["analysis"]["t"]) != by_region["south"]["t"]
    checks = hv.check(config_of({name: networks[name] for name in ("sonde", "radar")})).table
    assert checks["passed"].all() and "radial_wind" in checks.to_string()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"channel": 7}}, "takes the column 'instrument'"),
        ({"placement": "moving"}, "takes the column 'zenith_angle'"),
        ({"columns": {"instrument": "amsua", "channel": 7, "emisivity": 1}}, "no operator.*emissivity"),
        ({"columns": {"instrument": "amsua", "channel": 7, "zenith_angle": 0}}, "gives that column itself"),
        ({"columns": {"instrument": "amsua", "channel": [7, 99]}}, "has no channel 99"),
        ({"columns": {"instrument": "amsua", "channel": [7, "eight"]}}, "both numbers and texts"),
        ({"columns": {"instrument": ["amsua"], "channel": [7, 8]}}, "columns.instrument has 1 values"),
        ({"columns": {"channel": []}}, "give a number"),
        ({"errors": {TB: [1, 2, 3]}}, "has 3 values"),
        ({"errors": {TB: [1, 0]}}, "greater than 0"),
        ({"orbit": {"scan_angle": 70}}, "the Earth ends 62.2° from the nadir"),
        ({"orbit": {"altitude": 830}}, "unit"),
        ({"radar": {"sites": 2}}, "needs 'placement: radar'"),
        ({"when": "end"}, "decides the time"),
        ({"air_mass_bias": {"t": 1}}, "'t' has a bias"),
    ],
)
def test_a_network_that_cannot_be_simulated_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        twin_of({"amsua": AMSUA | keys})


def test_an_orbit_needs_the_earth_and_a_region_some_points():
    orbit = {"placement": "orbit", "count": 5, "errors": {"state": 1}}
    with pytest.raises(InputError, match="latitudes and longitudes"):
        build_experiment(load(config_of({"orbit": orbit}) | {"model": "lorenz96"}))
    with pytest.raises(InputError, match=r"regions\.thin: holds no point"):
        twin_of({"amsua": AMSUA}, cycling={"regions": {"thin": {"y": [0.01, 0.02]}}})
