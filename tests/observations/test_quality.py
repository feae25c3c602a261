import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.observations.bias import BiasModel


def analyse(rows, **keys):
    coords = {"lat": np.arange(55.0, 65), "lon": np.arange(10.0, 25), "time": np.datetime64("2020-01-01T12")}
    background = xr.Dataset({"t2m": (("lat", "lon"), np.full((10, 15), 280.0), {"units": "K"})}, coords)
    good = {"variable": "t2m", "value": 281.0, "error": 1.0, "latitude": 59.35, "longitude": 18.0}
    config = {
        "method": "3dvar",
        "static": {"variables": {"t2m": {"sigma": 2, "length": "200 km"}}},
        "observations": keys,
    }
    return hybridvar.analyse(config, background=background, observations=pd.DataFrame([good | row for row in rows]))


def statuses(rows, **keys):
    return analyse(rows, **keys).feedback.status.values.tolist()


def test_background_check_is_in_standard_deviations_of_the_innovation():
    rows = [{"value": 280 + size * np.sqrt(2**2 + 1)} for size in (4.99, -5.01)]
    assert statuses(rows) == ["used", "background_check"]
    assert statuses(rows, quality_control={"threshold": 6}) == statuses(rows, quality_control=False) == ["used"] * 2


def test_a_station_counts_once_but_two_at_one_place_both_count():
    rows = [
        {"station": "A"},
        {"station": "A", "latitude": 59.3512, "error": 0.9},
        {"station": "B"},
        {"station": "B", "latitude": 61.0},
        {"station": "B", "time": "2020-01-01T13:00"},
        {"value": 282.0},
        {"value": 283.0},
    ]
    expected = ["duplicate"] + ["used"] * 6
    assert statuses(rows) == statuses(rows[::-1])[::-1] == expected
    assert statuses([{}, {"time": "2020-01-01T12:00"}]) == ["used", "duplicate"]


def test_withheld_rows_are_scored_but_not_used():
    rows = [{"fold": 0, "value": 275.0}, {"fold": 1}]
    result = analyse(rows, withhold={"fold": 0})
    assert result.feedback.status.values.tolist() == ["withheld", "used"]
    xr.testing.assert_allclose(result.analysis, analyse(rows[1:]).analysis)
    assert np.diff(result.feedback.an_depar) == pytest.approx(6)
    with pytest.raises(hybridvar.InputError, match="Did you mean 'fold'"):
        analyse(rows, withhold={"folds": 0})


def test_a_fraction_withholds_whole_stations_in_any_order():
    rows = [{"station": f"S{i // 2}", "longitude": 10 + i / 30} for i in range(400)]
    withheld = np.array(statuses(rows, withhold=0.25)) == "withheld"
    assert 0.17 < withheld.mean() < 0.33
    assert (withheld[::2] == withheld[1::2]).all()
    assert (withheld[::-1] == (np.array(statuses(rows[::-1], withhold=0.25)) == "withheld")).all()


def test_reports_of_another_time_are_rejected_or_named():
    rows = [{"time": "2020-01-01T13:00"}, {"time": "2020-01-02T12:00"}]
    assert statuses(rows, window="90 min") == ["used", "outside_window"]
    assert "over 3 h" in analyse(rows).summary["warnings"][0]


def test_units_are_converted_and_errors_as_differences():
    result = analyse([{"units": "°F", "value": 50.0, "error": 1.8}, {"units": "C", "value": 10.0, "latitude": 60}])
    np.testing.assert_allclose(result.feedback.fg_depar, 3.15)
    np.testing.assert_allclose(result.feedback.error_used, 1)
    with pytest.raises(hybridvar.InputError, match="cannot convert 'm/s' to 'K'"):
        analyse([{"units": "m/s"}])


def test_celsius_read_as_kelvin_is_pointed_out():
    assert "Celsius" in analyse([{"value": 5.0 + i} for i in range(5)]).summary["warnings"][0]


def test_an_anchor_may_lack_the_leading_zeros_of_a_number_but_not_those_of_a_name():
    stations, same = np.array(["01001", "0AB", "ab"], object), np.full(3, "t", object)
    groups = BiasModel("station", (), 400, anchors=["1001", "AB"]).groups(stations, same, same)
    assert [group == "" for group in groups] == [True, False, True]
