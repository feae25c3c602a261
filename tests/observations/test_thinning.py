"""Thinning, averaging and the list of stations to exclude."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridvar.observations.neighbours import spaced
from tests.cases import Case
from tests.small import analyse, field, fields, rows, said, statuses

NOON = pd.Timestamp("2024-03-05 12:00")
LEVELS = {"level": ("level", [850.0, 500], {"units": "hPa"}), "time": NOON}
STATE = fields(LEVELS, t=field([280, 260], "K", "level"), t2m=field(280, "K"))


@given(st.integers(0, 1000), st.sampled_from([3, 10, 60]), st.booleans())
def test_the_fast_search_keeps_what_taking_one_point_at_a_time_would(seed, side, periodic):
    points, kept = np.random.default_rng(seed).uniform(0, side, (1500, 2)), []
    for number, point in enumerate(points):
        gap = np.abs(points[kept] - point)
        kept += [number] * bool(np.all(np.hypot(*(np.minimum(gap, side - gap) if periodic else gap).T) >= 1))
    assert spaced(points, np.full(2, side) if periodic else None).tolist() == kept


def test_the_nearest_in_time_wins_in_true_distance_for_each_variable_and_level():
    table = rows(
        ["t2m"] * 4 + ["t"] * 3,
        [280.0] * 6 + [260],
        longitude=[22, 22.8, 22, 22, 22, 22, 22],  # 44 km east
        latitude=[60, 60, 60.5, 60, 60, 60, 60],  # 56 km north
        pressure=[np.nan] * 4 + [85000, 84900, 50000],
        time=NOON + pd.to_timedelta([-20, 10, 30, 0, 5, 6, 7], "min"),
        station=list("ABCDEEE"),
    )
    result = analyse(STATE, table, {"thinning": {"length": "50 km"}, "withhold": {"station": "D"}})
    assert statuses(result) == ["thinned", "used", "used", "withheld", "used", "thinned", "used"]
    assert np.isfinite(result.feedback["an_depar"]).all()


@pytest.mark.parametrize(("kind", "method"), [("sphere", "nearest"), ("periodic", "average")])
def test_the_order_of_the_rows_does_not_matter(kind, method):
    case = Case(kind, count=1500)
    usage = {"thinning": {"length": case.domain.length(1), "method": method}, "quality_control": {"buddy": 1.5}}
    config, order = case.config(observations=usage, method="etkf"), np.random.default_rng(0).permutation(1500)
    one, other = case.analyse(config), case.analyse(config, observations=case.table.iloc[order])
    assert 100 < statuses(one).count("used") < 1000 and np.array(statuses(one))[order].tolist() == statuses(other)
    np.testing.assert_allclose(case.flat(one.increment), case.flat(other.increment), atol=1e-9)


@pytest.mark.parametrize("streaming", [False, True])
def test_an_average_has_the_mean_departure_and_keeps_the_shared_half_of_the_variance(streaming, tmp_path):
    table = rows("t2m", [280.5, 281, 281.5, 283], longitude=[22, 22.1, 22.2, 22.3])
    result = analyse(
        STATE, table, {"thinning": {"length": "50 km", "method": "average"}}, tmp_path, streaming=streaming
    )
    assert sorted(statuses(result)) == ["averaged"] * 3 + ["used"]
    step = 1.5 / (1 + 0.5 + 0.5 / 4)
    assert float(result.increment["t2m"].max()) == pytest.approx(step)
    np.testing.assert_allclose(result.feedback["an_depar"], table["value"] - 280 - step)


def test_an_average_hides_no_gross_error_from_the_buddy_check():
    table = rows("t2m", [280.0] * 9 + [283], longitude=22 + np.arange(10) / 100, error=0.3)
    result = analyse(
        STATE, table, {"thinning": {"length": "50 km", "method": "average"}, "quality_control": {"buddy": True}}
    )
    assert statuses(result)[-1] == "buddy_check" and abs(result.increment["t2m"]).max() < 1e-9


def test_excluded_stations_are_compared_but_not_used():
    table = rows("t2m", [281, 282, 283], station=["01001", "A", "02974"], type=["synop", "ship", "synop"])
    result = analyse(STATE, table, {"exclude": [1001, "A"]})
    assert statuses(result) == ["excluded", "excluded", "used"] and result.feedback["fg_depar"].values == pytest.approx(
        [1, 2, 3]
    )
    assert statuses(analyse(STATE, table, {"exclude": {"type": "ship"}})) == ["used", "excluded", "used"]


def test_a_footprints_channels_are_kept_together_and_the_one_with_most_wins():
    table = rows(
        "t2m",
        [280, 280, 299, 280, 280, 280, 280, 280],  # the third fails the background check
        channel=[5, 6, 7, 5, 6, 7, 1, 2],
        instrument=["amsua"] * 6 + ["mhs"] * 2,
        longitude=[22] * 3 + [22.1] * 3 + [22] * 2,
        time=NOON + pd.to_timedelta([0] * 3 + [9] * 5, "min"),
    )
    result = analyse(STATE, table, {"thinning": {"length": "50 km"}})
    assert statuses(result) == ["thinned", "thinned", "background_check"] + ["used"] * 5


def test_a_length_that_only_spans_a_profile_is_not_taken_for_a_wrong_unit():
    table = rows("t", [280.0, 280.0], pressure=[85000, 84900])
    by_level = analyse(STATE, table, {"thinning": {"length": "1 km", "vertical_length": 0.2}})
    assert sorted(statuses(by_level)) == ["thinned", "used"] and "far below" not in said(by_level)
    assert "far below" in said(analyse(STATE, table, {"thinning": {"length": "1 km"}}))
