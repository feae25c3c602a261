"""The biases of radiances: by scan position, scan angle and air mass, against the dense update and planted ones."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import hybridvar
from hybridvar.observations.bias_predictors import thickness_anomalies
from hybridvar.units import standard_pressure
from tests.assimilation.test_bias import stored
from tests.cases import Case, misfit
from tests.small import EAST, NORTH, analyse, field, fields, rows, statuses

HPA = np.array([1000.0, 700, 300, 200, 50, 10, 5, 1])
WARMTH = np.outer(NORTH - 60, np.ones(len(EAST))) * 5  # K, of the whole column
STATE = fields(
    {"level": ("level", HPA, {"units": "hPa"})},
    t=field(250 + WARMTH + 0 * HPA[:, None, None], "K", "level", spread=1e-3),
    tb=field(250, "K", spread=1e-5),
)


def test_offsets_by_scan_position_are_the_dense_update_with_the_state(tmp_path):
    case = Case(count=60)
    rng = np.random.default_rng(0)
    table = case.table.assign(instrument="mhs", channel=3, satellite=rng.choice(["a", "b"], 60))
    table["scan_position"] = rng.choice([1, 2, np.nan], 60)
    members = {}
    for (satellite, variable), group in table.groupby(["satellite", "variable"]):
        members[f"mhs {satellite} 3", variable] = group.index
        for position, at_position in group.groupby("scan_position"):
            members[f"mhs {satellite} 3 at {position:g}", variable] = at_position.index
    operator = np.column_stack([case.H, *(table.index.isin(group) for group in members.values())])
    variances = [1 / np.mean(case.error[group] ** -2.0) for group in members.values()]
    crossed = scipy.linalg.block_diag(case.hybrid_covariance(), np.diag(variances)) @ operator.T
    expected = crossed @ np.linalg.solve(operator @ crossed + np.diag(case.error**2), case.innovation)
    config = case.config(observations={"bias": {"by": "channel", "predictors": ["scan_position"]}})
    result = case.analyse(config, observations=table, output=tmp_path, report=False)
    assert stored(tmp_path).keys() == members.keys()
    assert misfit(np.ravel([stored(tmp_path)[key] for key in members]), expected[case.H.shape[1] :]) < 1e-3
    assert misfit(result.feedback["an_depar"], case.innovation - operator @ expected) < 1e-3


def test_the_standard_atmosphere_has_layers_of_the_standard_thickness():
    heights = [0, 11e3, 20e3, 32e3, 47e3, 51e3]
    pressures = [101325, 22632, 5474.9, 868.02, 110.91, 66.939]
    assert standard_pressure(np.array(heights[:3])) == pytest.approx(pressures[:3], rel=1e-3)

    def temperatures(y, x, wanted):
        return np.interp(-np.log(wanted), -np.log(pressures), [288.15, 216.65, 216.65, 228.65, 270.65, 270.65])[None]

    assert thickness_anomalies(temperatures, np.zeros(1), np.zeros(1))[0] == pytest.approx(np.zeros(4), abs=0.1)


def scanned(seed):
    """Return precise reports of two channels, whose bias is many times their error, and depends on angle and air."""
    rng = np.random.default_rng(seed)
    latitude, longitude = np.repeat(rng.uniform([58, 20], [61, 24], (400, 2)), 2, axis=0).T
    angle = np.repeat(rng.uniform(-48, 48, 400), 2)
    channel = np.resize([5, 6], 800)
    bias = np.where(channel == 5, 1.5, -1) + 0.2 * (angle / 48) ** 2 + 0.1 * (latitude - 60)
    columns = {"latitude": latitude, "longitude": longitude, "scan_angle": angle, "channel": channel}
    return rows("tb", 250 + bias, error=0.1, instrument="amsua", satellite="noaa19", **columns)


@pytest.mark.parametrize("streaming", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_large_bias_is_learnt_from_the_scan_angle_and_the_background_and_then_checked(tmp_path, streaming):
    bias = {"by": "channel", "predictors": ["scan_angle", "thickness"]}
    first = analyse(STATE, scanned(0), {"bias": bias}, tmp_path, streaming=streaming)
    assert set(statuses(first)) == {"used"} and set(first.feedback["type"].values) == {"amsua"}
    assert list(first.summary["departures"]["used"]["tb"]["channels"]) == ["amsua noaa19 5", "amsua noaa19 6"]
    assert len(json.loads((tmp_path / "bias.json").read_text())["terms"]) == 9

    carried = {"bias": bias | {"file": tmp_path / "bias.json"}}
    later = scanned(1)
    later.loc[later["channel"] == 6, "value"] += 1  # a fault, which must not be taken for a bias now
    second = analyse(STATE, later, carried)
    assert statuses(second) == ["used", "background_check"] * 400
    assert np.abs(second.feedback["fg_depar"][::2]).max() < 0.02
    of_another = analyse(STATE, later.assign(satellite="metopb"), carried)
    np.testing.assert_allclose(of_another.feedback["fg_depar"], later["value"] - 250, atol=1e-6)


def test_stations_are_corrected_beside_channels_without_their_predictors(tmp_path):
    stations = rows("tb", np.full(2000, 251.0), station="A", type="gnss", time=pd.date_range("2024", periods=2000))
    table = pd.concat([scanned(0).assign(error=1.0, scan_position=3), stations, rows("tb", 251.0, type="temp")])
    bias = {"by": "channel", "others_by": "station", "predictors": ["scan_position", "thickness"]}
    analyse(STATE, table, {"bias": bias}, tmp_path)
    groups = {row["name"]: row for row in json.loads((tmp_path / "bias.json").read_text())["biases"]}
    assert set(groups) == {"station A"} | {f"amsua noaa19 {name}" for name in ("5", "6", "5 at 3", "6 at 3")}
    assert groups["station A"]["coefficients"] == pytest.approx([2000 / 2001, 0, 0, 0, 0], abs=1e-5)
    assert (groups["station A"]["reports"], groups["amsua noaa19 5"]["reports"]) == (400, 101)


def test_an_anchor_is_named_with_or_without_its_satellite(tmp_path):
    table = pd.concat([scanned(0), scanned(1).assign(satellite="metopb")]).assign(error=1.0)
    analyse(STATE, table, {"bias": {"by": "channel", "anchors": ["amsua 6", "amsua metopb 5"]}}, tmp_path)
    assert list(stored(tmp_path)) == [("amsua noaa19 5", "tb")]


@pytest.mark.parametrize(
    ("state", "bias", "columns", "message"),
    [
        (STATE, {"predictors": "scan_position"}, {}, "no column of numbers called 'scan_position'"),
        (STATE, {"predictors": "scan_position"}, {"scan_position": 1.5}, "whole numbers"),
        (STATE[["tb"]], {"predictors": "thickness"}, {}, "needs the background's temperature"),
        (STATE, {"by": "type", "others_by": "station"}, {}, "needs by: channel"),
        (STATE, {"by": "type", "predictors": "thickness"}, {}, "need by: channel"),
    ],
)
def test_a_predictor_that_cannot_be_had_is_refused(state, bias, columns, message):
    with pytest.raises(hybridvar.InputError, match=message):
        analyse(state, scanned(0).assign(**columns), {"bias": {"by": "channel"} | bias})


def test_a_missing_feed_of_radiances_leaves_the_other_reports_to_be_analysed(tmp_path):
    rows("tb", 250.0).to_csv(tmp_path / "others.csv", index=False)
    usage = {"files": tmp_path / "others.csv", "optional": tmp_path / "late.bufr"}
    usage["bias"] = {"by": "channel", "predictors": ["scan_position", "thickness"]}
    assert statuses(analyse(STATE, None, usage)) == ["used"]


@pytest.mark.long
def test_offsets_by_scan_position_unbias_real_footprints_that_they_were_not_fitted_to(data):
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "scan_bias.py"))
    table = benchmark["footprints"](data / "remote" / "amsua_n19.20211211T210000Z.nc4")
    before, after = benchmark["scores"](table[table["mark"] == 0], ["scan_position"])
    assert after.index.tolist() == list(range(6, 13)) and after.max() < 0.1 < before.min()
    _, of_every_value = benchmark["scores"](table, ["scan_position"])
    assert of_every_value.drop(8).max() < 0.1  # the channel 8 has 1.7 K of noise, which no offset can take away


@pytest.mark.long
def test_a_run_carries_the_offsets_estimates_the_errors_and_scores_each_channel(tmp_path):
    """The model forgets everything, and B is tiny, so the departures are the planted biases and errors alone."""
    rng = np.random.default_rng(0)
    cycle, x, channel = np.meshgrid(np.arange(1, 4), np.arange(200), [5, 6], indexing="ij")
    errors = rng.multivariate_normal([0, 0], 0.01 * np.array([[1, 0.8], [0.8, 1]]), (3, 200))
    columns = {"x": x, "channel": channel, "scan_position": x % 2, "value": errors + channel / 5 + 0.2 * (x % 2)}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["time"] = pd.Timestamp("2021-03-04") + pd.to_timedelta(6 * cycle.ravel(), "h")
    table.assign(variable="c", error=0.3, instrument="amsua").to_csv(tmp_path / "all.csv", index=False)
    space = hybridvar.Space(hybridvar.ring(200), [hybridvar.Variable("c", "K")])
    model = hybridvar.Model(space, lambda state: 0 * state, lambda rng: np.zeros(space.shape))
    usage = {"files": [tmp_path / "all.csv"], "bias": {"by": "channel", "predictors": ["scan_position"]}}
    config = {
        "method": "3dvar",
        "cycling": {"start": "2021-03-04T00", "cycles": 3, "spin_up": 1},
        "observations": usage | {"correlations": {"amsua": {"channels": "estimate"}}},
        "static": {"variables": {"c": {"sigma": 1e-3, "length": 1}}},
    }
    result = hybridvar.run(config, model=model, output=tmp_path / "run", report=False)
    biases = {name: coefficients[0] for (name, _), coefficients in stored(tmp_path / "run").items()}
    assert biases["amsua 6"] + biases["amsua 6 at 1"] == pytest.approx(1.4, abs=0.03)
    scores = result.summary["verification"]
    assert list(scores) == ["amsua 5 c", "amsua 6 c"] and scores["amsua 5 c"]["background"]["rms"] < 0.11
    last = xr.load_dataset(max((tmp_path / "run").glob("cycles/*/feedback.nc")))
    np.testing.assert_allclose(last["error_used"], 0.1, rtol=0.15)


def test_a_filter_takes_a_new_channel_less_a_first_fit_of_its_bias_and_a_known_one_less_what_is_known(tmp_path):
    case = Case("ring", count=60)
    table = case.table.assign(instrument="mhs", channel=np.where(case.table["variable"] == "t", 3, np.nan))
    is_radiance = table["channel"].notna().to_numpy()
    table.loc[is_radiance, "value"] += 5
    innovation = case.innovation + 5 * is_radiance
    precision = case.error[is_radiance] ** -2.0
    first_fit = precision @ innovation[is_radiance] / (precision.sum() + precision.mean())  # with one report's prior
    gain = case.gain(np.cov(case.perturbations))

    config = case.config(method="etkf", observations={"bias": {"by": "channel"}})
    first = case.analyse(config, observations=table, output=tmp_path, report=False)
    assert misfit(case.flat(first.increment), gain @ (innovation - first_fit * is_radiance)) < 1e-9
    (learnt,) = np.ravel(stored(tmp_path)["mhs 3", "t"])
    second = case.analyse(config, observations=table, settings=[f"observations.bias.file={tmp_path / 'bias.json'}"])
    assert misfit(case.flat(second.increment), gain @ (innovation - learnt * is_radiance)) < 1e-9

    beside_stations = case.config(method="etkf", observations={"bias": {"by": "channel", "others_by": "station"}})
    named = table.assign(station=[f"S{row}" for row in range(len(table))])
    with_stations = case.analyse(beside_stations, observations=named)
    assert misfit(case.flat(with_stations.increment), case.flat(first.increment)) < 1e-9
