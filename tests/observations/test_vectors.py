"""The two components of a reported wind or current share their fate."""

import numpy as np
import pandas as pd
import pytest

from tests.small import APART, analyse, field, fields, rows, statuses

WIND = fields(u10=field(0, "m s-1"), v10=field(0, "m s-1", pattern=APART))
CURRENT = fields(uo=field(0, "m s-1"), vo=field(0, "m s-1", pattern=APART))


def vector(u, v, names=("u10", "v10"), **columns):
    return rows(list(names), [u, v], **columns)


@pytest.mark.parametrize(
    ("ensemble", "table", "reason"),
    [
        (WIND, rows(["wind_speed", "wind_direction"], [50.0, 265.0]), "background_check"),
        (CURRENT, vector(0.5, 50, ("uo", "vo")), "background_check"),
        (WIND, vector(1, np.nan), "missing_value"),
        (WIND, vector(1, 1, error=[-1.0, 1.0]), "invalid_error"),
        (WIND, vector(1, 1, source_status=["", "flagged"]), "flagged"),
    ],
)
def test_a_vector_is_rejected_whole(ensemble, table, reason):
    result = analyse(ensemble, table)
    assert statuses(result) == [reason] * 2
    assert not result.increment.to_dataarray().any()


@pytest.mark.parametrize("apart", [{"station": ["A", "B"]}, {"latitude": [60.0, 59.0]}, {"type": ["synop", "metar"]}])
def test_the_components_of_two_reports_are_no_vector(apart):
    assert statuses(analyse(WIND, vector(50, 1, **apart))) == ["background_check", "used"]


def test_a_vector_is_withheld_whole_but_one_component_may_be_excluded():
    assert statuses(analyse(WIND, vector(1, 1), {"withhold": {"variable": "u10"}})) == ["withheld"] * 2
    assert statuses(analyse(WIND, vector(1, 1), {"exclude": {"variable": "u10"}})) == ["excluded", "used"]


def test_thinning_and_the_check_for_repeats_keep_both_components_of_one_report():
    first = vector(1, 1, error=[1.0, 1.5], station="A")
    for other, usage, reason in (
        ({"station": "B", "latitude": 60.01}, {"thinning": {"length": "50 km"}}, "thinned"),
        ({"station": "A", "latitude": 60.001}, {}, "duplicate"),
    ):
        table = pd.concat([first, vector(1, 1, error=[2.0, 1.0], **other)])
        assert statuses(analyse(WIND, table, usage)) == ["used", "used", reason, reason]


@pytest.mark.long
def test_the_buddy_check_rejects_a_vector_whole():
    good = [vector(0, 0, error=0.1, longitude=21 + number / 4) for number in range(4)]
    table = pd.concat([*good, vector(2, 0, error=0.1, longitude=22.5)])
    result = analyse(WIND, table, {"quality_control": {"buddy": True}})
    assert statuses(result) == ["used"] * 8 + ["buddy_check"] * 2
