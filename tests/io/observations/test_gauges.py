"""Rain, snow, visibility, cloud and gusts: their codes, their periods and their limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hybridvar import InputError
from tests.io.observations.tables import read_tables
from tests.io.observations.test_source_marks import bufr
from tests.small import analyse, field, fields, message, rows, said, saved, statuses

RAIN = "precipitation_amount"
HOUR = 3600
UNCHECKED = {"quality_control": {"background": False}}
VOBS = """2 0 4
7
NN 0
TT 0
VI 0
PE6 6
PE 12
PE1 1
GX 0
01001 60 22 9 6 281 20000 4 9 -0.1 14
01002 59 21 9 9.04 -99 -99 -99 -99 -99 -99
"""


def of(table, variable):
    return table[table["variable"] == variable]


@pytest.fixture
def vobs(tmp_path):
    (path := tmp_path / "vobs2024030506").write_text(VOBS)
    return path


def summed(hours, method="time: sum", **variables):
    end = np.datetime64("2024-03-05T06", "ns")
    dataset = fields({"time": ((), end, {"bounds": "time_bnds"})}, tp=field(2, "mm", cell_methods=method), **variables)
    return dataset.assign(time_bnds=("nv", [end - np.timedelta64(hours, "h"), end]))


def test_vobs_gives_each_period_and_reads_its_codes(vobs):
    table = read_tables([vobs])
    assert dict(of(table, RAIN)[["period", "value"]].to_numpy()) == {HOUR: 0, 6 * HOUR: 4, 12 * HOUR: 9}
    np.testing.assert_array_equal(of(table, "cloud_area_fraction")["value"], [0.75, np.nan])
    assert of(table, "visibility_in_air")["value"].item() == 20000
    assert of(table, "wind_speed_of_gust")["value"].item() == 14


def test_a_synop_in_bufr_gives_each_period(tmp_path):
    given = {"timePeriod": [-6, -1, -10, -180], "totalPrecipitationOrTotalWaterEquivalent": [4.0, -0.1]}
    given |= {"totalPrecipitationPast24Hours": 12.0, "maximumWindGustSpeed": [9.0, 15.0]}
    sequence = [5001, 6001, 13023, 4024, 13011, 4024, 13011, 4025, 11041, 4025, 11041]
    table = read_tables([saved(tmp_path / "a", bufr(sequence, 0, **given))])
    assert table["variable"].tolist() == [RAIN] * 3 + ["wind_speed_of_gust"] * 2
    np.testing.assert_allclose(table["period"], [24 * HOUR, 6 * HOUR, HOUR, 600, 3 * HOUR])
    np.testing.assert_allclose(table["value"], [12, 4, 0, 9, 15])


@pytest.mark.parametrize(
    ("descriptor", "key", "given", "value", "status"),
    [
        (13013, "totalSnowDepth", 0.25, 0.25, ""),
        (13013, "totalSnowDepth", -0.01, 0, ""),
        (13013, "totalSnowDepth", -0.02, np.nan, ""),
        (20010, "cloudCoverTotal", 75, 0.75, ""),
        (20010, "cloudCoverTotal", 113, np.nan, ""),
        (20001, "horizontalVisibility", 10000, 10000, ""),
        (20001, "horizontalVisibility", 81900, 81900, "at_least"),
        (20060, "prevailingHorizontalVisibility", 9999, 10000, "at_least"),
    ],
)
def test_the_special_values_of_bufr(tmp_path, descriptor, key, given, value, status):
    table = read_tables([saved(tmp_path / "a", bufr([5001, 6001, descriptor], 0, **{key: given}))])
    np.testing.assert_allclose(table["value"], [value])
    assert table["source_status"].tolist() == [status]


@pytest.mark.long
def test_real_bufr_has_the_rain_that_eccodes_counts(data):
    table = read_tables([data / "observations" / "obs_3day.bufr"])
    assert of(table, RAIN)["period"].value_counts().to_dict() == {6 * HOUR: 1054, 12 * HOUR: 4, 3 * HOUR: 3, HOUR: 1}
    assert of(table, "cloud_area_fraction")["value"].max() == 1
    assert of(table, "surface_snow_thickness")["value"].min() == 0


def test_weather_that_is_not_analysed_leaves_no_rows_and_no_warning(vobs):
    result = analyse(fields(t2m=field(280, "K")), vobs, {"errors": {"t2m": 1}})
    assert statuses(result) == ["used"] and "period" not in result.feedback
    assert "not used" not in said(result) and "not read" not in said(result)


def test_gauges_without_an_error_do_not_stop_the_other_reports(vobs):
    result = analyse(summed(6, t2m=field(280, "K")), vobs)
    assert statuses(result).count("used") == 1 and "observations.errors.tp" in said(result)


def test_a_station_contributes_the_period_of_the_field(vobs):
    result = analyse(summed(6), vobs, {"errors": {"tp": 1}})
    feedback = of(result.feedback.to_dataframe(), RAIN).set_index("period")
    assert feedback["status"].to_dict() == {HOUR: "other_period", 6 * HOUR: "used", 12 * HOUR: "other_period"}
    np.testing.assert_allclose(result.analysis["tp"], 3, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "column", "status"),
    [
        ("time: sum", {"period": 6 * HOUR}, "used"),
        ("time: sum", {"period (h)": 6}, "used"),
        ("time: sum", {"period": "PT6H"}, "used"),
        ("time: sum", {"period": np.nan}, "used"),
        ("time: sum", {}, "used"),
        ("time: sum", {"period": "1 h"}, "other_period"),
        ("time: sum (interval: 1 hour)", {"period": HOUR}, "other_period"),
        ("", {"period": HOUR}, "used"),
    ],
)
def test_periods_differ_only_if_both_are_stated(method, column, status):
    result = analyse(summed(6, method), rows("tp", 4.0, **column))
    assert statuses(result) == [status]
    assert ("'tp' is over 6 h, and its reports over 1 h" in said(result)) == (status != "used")


def test_the_unit_of_the_periods_may_be_given():
    assert statuses(analyse(summed(6), rows("tp", 4.0, period=6), {"units": {"period": "h"}})) == ["used"]


def test_several_periods_against_a_field_without_one_are_named():
    result = analyse(summed(6, ""), rows("tp", [1.0, 4.0], period=[HOUR, 6 * HOUR]))
    assert "states no period, so reports over 1, 6 h" in said(result)


@pytest.mark.parametrize("name", [RAIN, "tp"])
def test_each_gauge_meets_the_grib_field_of_its_period(tmp_path, name):
    def rain(amount, start, number):
        keys = {"productDefinitionTemplateNumber": 11, "paramId": 228228, "number": number, "stepType": "accum"}
        return message(amount + (-1) ** number, **keys, stepRange=f"{start}-12")

    messages = [rain(amount, start, number) for amount, start in ((10, 0), (3, 6)) for number in range(4)]
    gauges = rows(name, [12.0, 4.0, 1.0], period=[12 * HOUR, 6 * HOUR, HOUR])
    result = analyse(saved(tmp_path / "rain.grib", *messages), gauges, {"errors": {"tp": 2, "tp_6h": 1}})
    assert statuses(result) == ["used", "used", "other_period"]
    np.testing.assert_allclose(result.feedback["fg_depar"][:2], [2, 1], atol=1e-4)
    np.testing.assert_allclose(result.feedback["error_used"][:2], [2, 1])


def visibility(mean):
    return fields(vis=field(mean, "km", standard_name="visibility_in_air"))


@pytest.mark.parametrize("cell", [">10000", "10000+", "≥10 km", "9999", "CAVOK"])
def test_a_limit_does_not_pull_a_background_that_is_above_it(cell):
    result = analyse(visibility(30), rows("vis", [cell], units="m", error=1000.0))
    assert statuses(result) == ["used"] and result.feedback["lower_limit"].item() == pytest.approx(10)
    assert result.feedback["fg_depar"].item() == 0
    np.testing.assert_allclose(result.analysis["vis"], 30, atol=1e-4)


def test_a_limit_pulls_up_a_background_that_is_below_it():
    result = analyse(visibility(8), rows("vis", [">10"]))
    np.testing.assert_allclose(result.analysis["vis"], 9, atol=1e-4)
    assert result.feedback["an_depar"].item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("transform", [{}, {"transform": {"vis": {"box_cox": 1}}}], ids=["plain", "transformed"])
@pytest.mark.parametrize(("other", "shortfall"), [(16.0, 0), (9.0, 0), (6.0, 1)])
def test_a_withheld_limit_scores_only_what_the_analysis_falls_short_by(transform, other, shortfall):
    reports = rows("vis", [10.0, other], station=["A", "B"], longitude=[21.0, 22.0])
    usage = {"withhold": {"station": "A"}, "upper_limits": {"vis": 10}, **UNCHECKED}
    result = analyse(visibility(12), reports, usage, **transform)
    scores = result.summary["departures"]["withheld"]["vis"]
    assert (scores["background"]["rms"], scores["analysis"]["rms"]) == pytest.approx((0, shortfall), abs=1e-4)
    assert result.feedback["an_depar"][0] == pytest.approx(shortfall, abs=1e-4)


def test_a_wide_table_has_limits_and_an_obscured_sky():
    table = pd.DataFrame({"lat": 60, "lon": [21, 22], "vis (m)": [">10000", "M"], "tcc (okta)": [8, 9]})
    state = xr.merge([visibility(30), fields(tcc=field(0.9, "1", spread=0.05))])
    result = analyse(state, table, {"errors": {"vis": 1, "tcc": 0.1}})
    assert statuses(result) == ["used", "used", "missing_value"]
    np.testing.assert_allclose(result.feedback["fg_depar"][:2], [0, 0.1], atol=1e-6)


def test_a_limit_for_an_unknown_variable_is_refused():
    with pytest.raises(InputError, match="upper_limits: 'vsi' is not an analysed"):
        analyse(visibility(8), rows("vis", 5.0), {"upper_limits": {"vsi": 10}})
