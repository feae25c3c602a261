"""Every remote operator works with every command. Another operator is another row of `REPORTS`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from tests.small import said

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::hybridvar.errors.HybridvarWarning")]
RAY = {"impact_parameter": 6.3775e6, "radius_of_curvature": 6.37e6, "geoid_undulation": 40.0}
# By variable: the columns of a report, its error, and the pressures in hPa between which it must be localised.
REPORTS = {
    "refractivity": ({"height": 5500.0}, 1.0, (450, 550)),
    "bending_angle": (RAY, 1e-4, (400, 500)),
    "zenith_total_delay": ({"elevation": 350.0}, 0.01, (700, 900)),
    "brightness_temperature": ({"instrument": "amsua", "channel": 7, "zenith_angle": 20.0}, 0.3, (150, 350)),
    "radial_wind": ({"height": 3000.0, "azimuth": 60.0, "elevation_angle": 2.0}, 1.0, (650, 750)),
}
LEVELS = np.array([1000, 925, 850, 700, 500, 400, 300, 200, 100, 50, 10, 1.0])
PLACES = {"latitude": [51.0, 52.1, 50.4], "longitude": [6.2, 7.5, 8.1], "station": ["a", "b", "c"]}


def members():
    """Return six members over a low plateau, whose lowest level is under the ground."""
    rng = np.random.default_rng(0)
    on_levels = "member", "level", "lat", "lon"

    def noise(*shape):
        values = rng.standard_normal((6, *shape, 1, 1)) + 0.2 * rng.standard_normal((6, *shape, 8, 8))
        return values - values.mean(axis=0)

    sigma = LEVELS[:, None, None] / 1000
    fields = {
        "t": (on_levels, np.maximum(288 * sigma**0.19, 217) + noise(12), {"units": "K"}),
        "q": (on_levels, 7e-3 * sigma**3 * (1 + 0.1 * noise(12)), {"units": "kg kg-1"}),
        "u": (on_levels, 20 - 10 * sigma + noise(12), {"units": "m s-1"}),
        "v": (on_levels, 5 + noise(12), {"units": "m s-1"}),
        "ps": (("member", "lat", "lon"), 9.8e4 + 50 * noise(), {"units": "Pa"}),
        "orog": (("lat", "lon"), np.full((8, 8), 300.0), {"units": "m"}),
    }
    levels = "level", LEVELS, {"units": "hPa"}
    return xr.Dataset(fields, {"level": levels, "lat": np.linspace(50, 53, 8), "lon": np.linspace(5, 9, 8)})


def prepared(variable, folder, **observations):
    """Write the members, and reports that are one error above the background. Return a configuration for them."""
    columns, error, _ = REPORTS[variable]
    ensemble = members()
    fields = hv.from_dataset(ensemble)
    table = pd.DataFrame(PLACES | columns | {"variable": variable, "value": 1.0, "error": error})
    located = hv.locate(fields, table)
    assert set(located.status) == {"used"}
    table["value"] = np.asarray(located(fields.background)) + error
    ensemble.to_netcdf(folder / "members.nc")
    table.to_csv(folder / "reports.csv", index=False)
    return {
        "method": "hybrid",
        "hybrid": {"static_weight": 0.5},
        "input": {"ensemble": str(folder / "members.nc")},
        "observations": {"files": [str(folder / "reports.csv")], **observations},
        "static": {"variables": {name: {"sigma": 1, "length": "100 km"} for name in "tuv"}},
        "localization": {"length": "300 km", "vertical_length": 0.5},
    }


@pytest.mark.parametrize("variable", REPORTS)
def test_an_operator_works_with_every_command(variable, tmp_path):
    columns, error, (top, bottom) = REPORTS[variable]
    has_pages = variable == "zenith_total_delay"  # which are slow to draw, and alike for all
    config = prepared(variable, tmp_path, withhold={"station": ["c"]})

    result = hv.analyse(config | {"impact": True}, output=tmp_path / "memory", report=has_pages)
    feedback = result.feedback
    assert list(feedback["status"].values) == ["used", "used", "withheld"]
    np.testing.assert_allclose(feedback["fg_depar"], error, rtol=1e-2)
    assert (np.abs(feedback["an_depar"]) < 0.99 * error).all()
    assert ((feedback["pressure"] > 100 * top) & (feedback["pressure"] < 100 * bottom)).all()
    assert set(columns) <= set(feedback.variables) and feedback["impact"].sum() < 0

    streamed = hv.analyse(config | {"streaming": True}, output=tmp_path / "streamed", report=False)
    np.testing.assert_allclose(streamed.feedback["an_depar"], feedback["an_depar"], atol=1e-3 * error)

    local = {"method": "letkf", "static": None, "hybrid": None}
    filtered = hv.analyse({key: value for key, value in (config | local).items() if value}, report=False)
    assert (np.abs(filtered.feedback["an_depar"]) < error).all()

    single = hv.single_obs(
        config,
        variable=variable,
        lat=51,
        lon=6,
        height=f"{columns['height']} m" if "height" in columns else None,
        columns={name: value for name, value in columns.items() if name != "height"},
        innovation=error,
        error=error,
        output=tmp_path / "one",
        report=has_pages,
    )
    assert 0 < single.table["obtained"].item() == pytest.approx(single.table["expected"].item(), rel=1e-4)

    checks = hv.check(config).table
    assert checks["passed"].all() and checks["name"].str.contains(variable).sum() >= 2

    inspected = hv.inspect([tmp_path / "members.nc", tmp_path / "reports.csv"])
    assert inspected.table["departure_RMS"].item() == pytest.approx(error, rel=1e-2)
    assert ("bias: {by: channel}" in inspected.configuration) == ("channel" in columns)


def test_a_stations_bias_is_carried_and_occultations_are_anchors(tmp_path):
    prepared("refractivity", tmp_path)
    anchors = pd.read_csv(tmp_path / "reports.csv")
    config = prepared("zenith_total_delay", tmp_path, bias={"by": "station"})
    pd.concat([pd.read_csv(tmp_path / "reports.csv"), anchors]).to_csv(tmp_path / "reports.csv", index=False)
    hv.analyse(config, output=tmp_path / "first", report=False)
    biases = json.loads((tmp_path / "first" / "bias.json").read_text())["biases"]
    assert [entry["variable"] for entry in biases] == ["zenith_total_delay"] * 3
    learnt = np.array([entry["coefficients"][0] for entry in biases])
    second = hv.analyse(config, settings=[f"observations.bias.file={tmp_path / 'first' / 'bias.json'}"], report=False)
    assert (learnt > 1e-3).all()
    np.testing.assert_allclose(second.feedback["fg_depar"][:3], 0.01 - learnt, atol=1e-6)


def test_one_analysis_learns_the_biases_of_channels_and_stations_and_the_errors_between_channels(tmp_path):
    """B is tiny, so the departures are the planted biases and errors alone."""
    rng = np.random.default_rng(0)
    count, covariance = 600, 0.3**2 * np.array([[1, 0.7], [0.7, 1]])
    footprints = pd.DataFrame({"latitude": rng.uniform(50, 53, count), "longitude": rng.uniform(5, 9, count)})
    footprints = footprints.assign(scan_position=np.arange(count) % 2 + 1, zenith_angle=20.0, instrument="amsua")
    radiances = footprints.merge(pd.DataFrame({"channel": [8, 9]}), how="cross")
    radiances["departure"] = rng.multivariate_normal([0.9, -0.6], covariance, count).ravel()
    radiances["departure"] += 0.4 * (radiances["scan_position"] == 2)
    times = pd.DataFrame({"time": pd.date_range("2024-03-05", periods=50, freq="min")})
    delays = pd.DataFrame(PLACES | {"departure": [0.02, -0.01, 0], "elevation": 350.0}).merge(times, how="cross")
    table = pd.concat(
        [radiances.assign(variable="brightness_temperature"), delays.assign(variable="zenith_total_delay")]
    )
    background = members().mean("member", keep_attrs=True)
    fields = hv.from_dataset(background, variables=["t", "q"])
    table["value"] = np.asarray(hv.locate(fields, table.assign(value=1.0))(fields.background)) + table.pop("departure")
    above_the_top = table.iloc[:1].assign(channel=14)
    config = {
        "method": "3dvar",
        "static": {"variables": {"t": {"sigma": 1e-3, "length": "100 km"}, "q": {"sigma": 1e-9, "length": "100 km"}}},
        "observations": {
            "bias": {"by": "channel", "predictors": ["scan_position"], "others_by": "station"},
            "correlations": {"amsua": {"channels": "estimate"}},
        },
    }
    reports = pd.concat([table, above_the_top])
    result = hv.analyse(config, background=background, observations=reports, output=tmp_path, report=False)
    assert "channel 14" in said(result) and "too few footprints" not in said(result)
    entries = json.loads((tmp_path / "bias.json").read_text())["biases"]
    bias = {entry["name"]: entry["coefficients"][0] for entry in entries}
    assert [bias[f"station {name}"] for name in "abc"] == pytest.approx([0.02, -0.01, 0], abs=1e-3)
    by_position = [bias[f"amsua {channel}"] + bias[f"amsua {channel} at {at}"] for channel in (8, 9) for at in (1, 2)]
    assert by_position == pytest.approx([0.9, 1.3, -0.6, -0.2], abs=0.05)
    estimate = xr.load_dataset(tmp_path / "channels-amsua.nc")["covariance"].sel(channel=["8", "9"], other=["8", "9"])
    np.testing.assert_allclose(estimate, covariance, atol=0.015)
