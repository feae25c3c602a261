"""A report is at the surface only on evidence."""

import numpy as np
import pandas as pd
import pytest

from tests.small import APART, analyse, field, fields, rows, said, statuses

LEVELS = {"level": ("level", [1000.0, 850, 700], {"units": "hPa"})}
BOTH = fields(LEVELS, t=field([281, 277, 268], "K", "level"), t2m=field(282, "K", pattern=APART))
PLACE = {"latitude": 60.0, "longitude": 22.0, "error": 1.0}


@pytest.mark.parametrize(
    "column",
    [{"PRES (hPa)": 850}, {"p": 85000}, {"level (mb)": 850}, {"plev_hPa": 850}, {"Level": "850 hPa"}],
)
@pytest.mark.parametrize("wide", [False, True])
def test_a_pressure_places_a_report_under_any_heading(column, wide):
    table = pd.DataFrame({"TEMP (K)": [278.0], **PLACE, **column}) if wide else rows("temperature", 278, **column)
    increment = analyse(BOTH, table).increment
    assert (increment["t"].max(), abs(increment["t2m"]).max()) == pytest.approx((0.5, 0))


@pytest.mark.parametrize(
    "columns",
    [
        {"height": 1500},
        {"height (km)": 1.5, "elevation": 20, "pressure": np.nan},
        {"altitude (ft)": 5000, "pressure": -999},
        {"level": 850},
        {"depth": 5},
        {"type": "AMDAR"},
    ],
)
def test_a_report_from_off_the_ground_that_nothing_can_place_is_rejected_by_name(columns):
    result = analyse(BOTH, rows("air_temperature", 278, **columns))
    assert statuses(result) == ["invalid_pressure"] and "cannot be placed" in said(result)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("temperature", {"height": 2, "elevation": 900}),
        ("temperature", {"height": 902, "elevation": 900}),
        ("temperature", {"level": "surface"}),
        ("t2m", {"altitude": 900}),
    ],
)
def test_evidence_keeps_a_report_at_the_surface(name, columns):
    assert analyse(BOTH, rows(name, 283, **columns)).increment["t2m"].max() == pytest.approx(0.5)


def test_a_lone_height_is_the_stations_if_the_ground_is_there_or_nothing_has_levels():
    table = rows("temperature", 283, altitude=900)
    for ensemble in BOTH[["t2m"]], BOTH.assign(orog=field(850, "m", spread=0)):
        assert statuses(result := analyse(ensemble, table)) == ["used"] and "'elevation'" in said(result)
    profile = rows("temperature", [283, 280], altitude=[900, 1400], station="A")
    assert "used" not in statuses(analyse(BOTH[["t2m"]], profile))


def test_a_wide_sounding_keeps_its_height_as_a_value_and_as_a_position():
    table = pd.DataFrame({"pressure (hPa)": [850, None], "height (m)": [1500, 2000], "t (K)": [278, 274], **PLACE})
    reports = analyse(BOTH.assign(gh=field([100, 1499, 3000], "m", "level")), table).feedback.to_dataframe()
    assert reports["status"].tolist() == ["used", "used", "unknown_variable", "used"]


def test_a_variable_without_levels_takes_no_sounding():
    screen = fields({"height": ((), 2.0, {"units": "m", "positive": "up"})}, temperature=field(282, "K"))
    screen["temperature"].encoding["coordinates"] = "height"
    table = rows("temperature", [283, 275], pressure=[1e5, 8.5e4], station=["A", "B"])
    assert statuses(analyse(screen, table)) == ["used", "invalid_pressure"]


def test_a_column_that_is_an_analysed_variable_is_no_coordinate():
    table = pd.DataFrame({"pres (hPa)": [1000.01], **PLACE, "error": 0.01})
    assert analyse(fields(pres=field(1e5, "Pa")), table).increment["pres"].max() == pytest.approx(0.5)


def test_high_stations_without_an_orography_are_pointed_out():
    table = rows("t2m", 283, elevation=1600)
    assert "no orography" in said(analyse(BOTH, table))
    assert "orography" not in said(analyse(BOTH, table, input={"orography": "none"}))


def test_a_sondes_wind_becomes_components_whatever_is_analysed_at_10_m():
    winds = fields(LEVELS, u=field([0] * 3, "m/s", "level"), v=field([0] * 3, "m/s", "level"), ws=field(5, "m/s"))
    table = rows(["wind_speed", "wind_from_direction"] * 2, [2, 180, 6, 90], pressure=[85000, 85000, None, None])
    departures = analyse(winds, table).feedback["fg_depar"].values
    np.testing.assert_allclose(departures, [0, 2, 1, np.nan], atol=1e-9)


@pytest.mark.parametrize("u", [0.0, 9.0])
def test_components_that_contradict_their_speed_are_flagged(u):
    winds = fields(u10=field(3, "m/s"), v10=field(4, "m/s"))
    table = rows(["wind_speed", "u10", "v10"] * 2, [5, u, 0, 5, 3, 4], station=list("AAABBB"))
    assert statuses(analyse(winds, table)) == ["used", "flagged", "flagged", "used", "used", "used"]


def test_a_report_is_a_duplicate_only_of_one_that_is_kept():
    track = rows("t2m", 282 + np.arange(6) / 10, latitude=60 + 0.6 * np.arange(6) / 111.2, station="SHIP")
    assert statuses(analyse(BOTH, track)) == ["used", "duplicate"] * 3
    assert statuses(analyse(BOTH, track[::-1])) == ["duplicate", "used"] * 3
