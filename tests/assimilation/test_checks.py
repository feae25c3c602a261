"""The checks by variable, showers, and the robust buddy check."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.assimilation.checks.outliers import Thresholds, outliers, peers_of
from hybridvar.errors import InputError
from tests.cases import Case

AXIS = 10.0 * np.arange(21)  # km
STATIC = {"t2m": {"sigma": 1, "length": "40 km"}, "tp": {"sigma": 0.2, "length": "20 km"}}


def analyse(table, checks, **keys):
    """Analyse reports against a dry background of 280 K."""
    fields = {"t2m": (280.0, "K"), "tp": (0.0, "mm")}
    background = xr.Dataset(
        {name: (("y", "x"), np.full((21, 21), value), {"units": units}) for name, (value, units) in fields.items()},
        {name: (name, AXIS, {"units": "km"}) for name in "yx"},
    )
    observations = {"quality_control": checks} | keys.pop("observations", {})
    config = {"method": "3dvar", "static": {"variables": STATIC}, "observations": observations} | keys
    return hv.analyse(config, background=background, observations=table)


def statuses(table, checks, **keys):
    feedback = analyse(table, checks, **keys).feedback
    return feedback["screening" if "screening" in feedback else "status"].values.tolist()


def reports(variable, value, x, y=100.0, **columns):
    return pd.DataFrame({"variable": variable, "value": value, "error": 0.2, "x": x, "y": y} | columns)


def gauges():
    """Gauges 10 km apart, all dry but for a shower of up to 30 mm, and one far from it that reports 80 mm."""
    y, x = (axis.ravel() for axis in np.meshgrid(AXIS[3:15], AXIS[3:15]))
    rain = np.round(30 * np.exp(-((x - 60) ** 2 + (y - 60) ** 2) / 150), 1)
    rain[(x == 120) & (y == 120)] = 80
    return reports("tp", rain, x, y)


def test_each_variable_has_its_own_keys_and_else_the_general_ones():
    table = reports(["t2m", "t2m", "t2m", "tp", "tp"], [284.0, 287, 284, 0, 0], [20, 180, 20, 50, 50])
    assert sorted(statuses(table, {})) == ["background_check", "duplicate", "duplicate", "used", "used"]
    loose = {"variables": {"T2M": {"threshold": 8, "duplicates": False}}}
    assert sorted(statuses(table, loose)) == ["duplicate"] + 4 * ["used"]
    only = {"background": False, "duplicates": False, "variables": {"t2m": {"background": True, "threshold": 3}}}
    assert statuses(table, only) == 3 * ["background_check"] + 2 * ["used"]


@pytest.mark.parametrize("transform", [{}, pytest.param({"tp": {"box_cox": 0.5}}, marks=pytest.mark.long)])
def test_a_range_is_in_the_original_units_and_includes_its_ends(transform):
    table = reports(["tp", "tp", "t2m", "t2m", "t2m"], [30, 30.1, 278.15, 278.1, 283], [20, 50, 80, 110, 140])
    checks = {"variables": {"tp": {"range": [0, "3 cm"]}, "t2m": {"range": ["5 degC", None]}}}
    assert statuses(table, checks, transform=transform) == ["used", "out_of_range", "used", "out_of_range", "used"]


def test_isolation_counts_other_stations_of_any_type_that_are_in_use():
    rows = [
        ("A", "private", 20, "used"),
        ("B", "synop", 25, "used"),
        ("C", "PRIVATE", 60, "isolated"),  # a station is no neighbour of itself
        ("C", "PRIVATE", 62, "isolated"),
        ("D", "synop", 100, "used"),
        ("E", "private", 140, "isolated"),  # whose neighbour is withheld
        ("withheld", "private", 145, "withheld"),
        ("G", "private", 180, "isolated"),  # whose neighbour is wrong
        ("wrong", "synop", 185, "background_check"),
    ]
    station, kind, x, expected = map(list, zip(*rows, strict=True))
    table = reports("t2m", [280.0] * 8 + [300], x, station=station, type=kind)
    checks = {"variables": {"t2m": {"isolation": {"length": "10 km", "neighbours": 1, "types": ["private"]}}}}
    assert statuses(table, checks, observations={"withhold": {"station": "withheld"}}) == expected


def test_a_name_or_a_type_that_matches_nothing_is_named():
    checks = {"variables": {"t2n": {"threshold": 3}, "t2m": {"isolation": {"length": "10 km", "types": "privat"}}}}
    warnings = " ".join(analyse(reports("t2m", [280.0], [20], type="private"), checks).summary["warnings"])
    assert "'t2n' is not an analysed variable" in warnings and "has the type 'privat'" in warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"range": [3]}, "lowest and the highest"),
        ({"range": [3, 1]}, "lowest value first"),
        ({"range": [0, "3 K"]}, "tp.range.*cannot convert"),
        ({"buddy_above": 2}, "give variables.tp.buddy too"),
    ],
)
def test_senseless_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        analyse(gauges(), {"variables": {"tp": keys}})


@pytest.mark.long
@pytest.mark.parametrize("transform", [{}, {"tp": {"box_cox": 0.5}}])
@pytest.mark.parametrize(
    ("checks", "reason"),
    [({}, "background_check"), ({"background": False, "buddy": True, "buddy_robust": True}, "buddy_check")],
)
def test_a_shower_that_only_the_gauges_saw_is_kept_and_a_false_one_is_not(checks, reason, transform):
    table = gauges()
    assert statuses(table, checks, transform=transform) == np.where(table["value"] == 80, reason, "used").tolist()


def test_a_lone_gauge_may_have_the_more_rain_the_further_the_next_is():
    table = reports("tp", [20.0, 0, 0, 20, 20], [0, 30, 190, 200, 200], station=list("ABCDD"))
    assert statuses(table, {}) == ["used", "used", "used", "background_check", "background_check"]


@pytest.mark.long
@pytest.mark.skipif("HYBRIDVAR_DATA" not in os.environ, reason="needs the real data")
@pytest.mark.parametrize("transform", [{}, {"tp": {"box_cox": 0.5}}])
def test_the_wettest_real_gauges_survive(transform):
    folder = Path(os.environ["HYBRIDVAR_DATA"], "rain")
    config = {
        "method": "3dvar",
        "input": {"background": str(folder / "italy_radar.nc"), "time": "2022-09-17T09:00"},
        "transform": transform,
        "static": {"variables": {"tp": {"sigma": 0.5, "length": "30 km"}}},
        "observations": {"errors": {"tp": 0.2}, "quality_control": {"buddy": True}},
        "solver": {"max_iterations": 1},
    }
    table = pd.read_csv(folder / "italy_gauges.csv").query("time == '2022-09-17T09:00'")
    status = hv.analyse(config, observations=table).feedback["status"].values
    assert set(status[np.argsort(table["value"].to_numpy())[-25:]]) == {"used"}


def town(seed, count=300):
    """Return places in km, the covariance of their innovations, and a draw from it."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 30, (count, 2))
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 40) + 0.25 * np.eye(count)
    return places, covariance, np.linalg.cholesky(covariance) @ rng.standard_normal(count)


def robustly(places, below, above):
    count = len(places)
    peers = peers_of(places, None, np.zeros(count, int), np.ones(count, bool))
    return Thresholds(np.full(count, below), np.full(count, above), peers)


@pytest.mark.parametrize("misjudged", [0.1, 1, 3])
def test_the_robust_check_finds_warm_neighbours_whatever_the_assumed_variance(misjudged):
    places, covariance, innovation = town(0)
    is_sunny = np.zeros(len(places), bool)
    for centre in places[:4]:
        is_sunny[np.argsort(np.linalg.norm(places - centre, axis=1))[:6]] = True
    failed = outliers(misjudged * covariance, innovation + 4 * is_sunny, robustly(places, 4.0, 3.0))
    assert failed[is_sunny].all() and failed[~is_sunny].mean() < 0.01


def test_a_good_report_among_bad_ones_returns_once_they_are_gone():
    """The first, which is the most precise, is the furthest from the others until the four warm ones have left."""
    covariance = 4 + np.diag([0.05, 0.2, 0.2, 0.2, 0.2, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25, 0.25])
    innovation = np.array([-0.5, 4, 4, 4, 4, 0, 0, 0, 0, 0, 0, 0, 0])
    threshold = np.full(13, 4.0)
    unscaled = peers_of(np.zeros((13, 2)), None, np.zeros(13, int), np.zeros(13, bool))
    plain = outliers(covariance, innovation, Thresholds(threshold, threshold))
    robust = outliers(covariance, innovation, Thresholds(threshold, threshold, unscaled))
    assert np.flatnonzero(plain).tolist() == [0, 1, 2, 3, 4]
    assert np.flatnonzero(robust).tolist() == [1, 2, 3, 4]


def test_the_buddy_check_may_be_stricter_above_and_for_one_variable():
    value = np.full(21, 280.0)
    value[[5, 15]] += [1, -1]
    table = reports("t2m", value, AXIS)
    status = statuses(table, {"variables": {"t2m": {"buddy": 6, "buddy_above": 3}}})
    assert np.flatnonzero(np.array(status) != "used").tolist() == [5]
    assert set(statuses(table, {"buddy": 3, "variables": {"t2m": {"buddy": False}}})) == {"used"}


@pytest.mark.long
@pytest.mark.parametrize(
    "keys", ["{range: [-100, 6]}", "{background: true, threshold: 1}", "{isolation: {length: 0.2, types: sparse}}"]
)
def test_a_twin_makes_the_checks_although_its_cycles_could_be_compiled(keys):
    networks = "{all: {placement: grid, errors: {state: 1}}, sparse: {placement: fixed, count: 30, errors: {state: 1}}}"
    settings = ["cycling.cycles=4", "cycling.spin_up=0", f"observations.networks={networks}"]
    settings.append(f"observations.quality_control.variables.state={keys}")
    result = hv.run(yaml.safe_load(hv.example("lorenz96_etkf")), settings=settings, report=False)
    assert result.history["rejected"].sum() > 0


@pytest.mark.long
def test_streaming_and_auto_make_the_same_checks(tmp_path):
    case = Case()
    highest = case.table.query("variable == 't'")["value"].quantile(0.8)
    keys = (
        f"{{range: [null, {highest}], buddy: 1.5, buddy_robust: true, isolation: {{length: 9000 km, neighbours: 2}}}}"
    )
    settings = ["input.variables=[t, rh, sst]", f"observations.quality_control.variables.t={keys}"]
    status = case.analyse(settings=settings).feedback["status"].values
    streamed = case.analyse(settings=[*settings, "streaming=true"], output=tmp_path, report=False)
    assert "out_of_range" in status and streamed.feedback["status"].values.tolist() == status.tolist()
    fitted = case.analyse(settings=[*settings, "static=auto"]).feedback["status"].values
    assert np.array_equal(fitted == "out_of_range", status == "out_of_range")
