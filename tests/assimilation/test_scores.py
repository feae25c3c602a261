"""A score is what it says, and no choice between reports goes by their values."""

import numpy as np
import pandas as pd
import pytest

from tests import small

ENSEMBLE = small.fields(t2m=small.field(280, "K"))
STATIC = {"variables": {"t2m": {"sigma": 1, "length": "150 km"}}}


def test_the_score_covers_withheld_reports_that_the_checks_would_reject():
    misses = np.array([0, 1, 1, 20, 20, 1, 3])
    stations, folds = list("ABCDEBF"), [1] + [0] * 6
    latitude = np.array([58.5, 59, 59.5, 60, 60.5, 59, 70])  # B reports twice, and F is outside the grid
    reports = small.rows("t2m", 280.0 + misses, latitude=latitude, station=stations, fold=folds)
    result = small.analyse(ENSEMBLE, reports, {"withhold": {"fold": 0}})
    scores = result.summary["departures"]
    assert scores["withheld"]["t2m"]["count"] == result.summary["observations"]["withheld"] == 5
    assert scores["withheld"]["t2m"]["analysis"]["rms"] == pytest.approx(np.sqrt(803 / 5))
    assert scores["withheld_screened"]["t2m"]["count"] == 2
    assert scores["withheld_screened"]["t2m"]["analysis"]["rms"] == pytest.approx(1)
    assert result.feedback["screening"].values[3] == "background_check"


def test_the_impact_is_the_change_in_the_feedback_with_biases_too():
    rng, number = np.random.default_rng(0), np.arange(40)
    places = {"latitude": rng.uniform(58, 61, 40), "longitude": rng.uniform(20, 24, 40)}
    kinds = np.where(number % 2, "buoy", "synop")
    values = 280 + 2 * (number % 2) + 0.3 * rng.standard_normal(40)
    reports = small.rows("t2m", values, type=kinds, station=number, fold=number % 5, **places)
    usage = {"withhold": {"fold": 1}, "bias": {"by": "type", "anchors": ["synop"]}}
    result = small.analyse(ENSEMBLE, reports, usage, method="3dvar", static=STATIC, impact=True)
    rows = result.feedback.to_dataframe().query("status == 'withheld'")
    change = np.sum(rows["an_depar"] ** 2 - rows["fg_depar"] ** 2)
    assert change < -5
    assert result.summary["impact"]["actual"] == pytest.approx(change)
    assert result.summary["impact"]["estimated"] == pytest.approx(change, rel=1e-2)


def crowded(reports_of_a_station, seed=0):
    """Ten unbiased reports at each of 200 places."""
    latitude, longitude = np.meshgrid(np.linspace(58, 61, 10), np.linspace(20, 24, 20))
    places = {"latitude": latitude.ravel().repeat(10), "longitude": longitude.ravel().repeat(10)}
    values = (280 + np.random.default_rng(seed).standard_normal(2000)).round(1)
    return small.rows("t2m", values, station=[f"S{n // reports_of_a_station}" for n in range(2000)], **places)


def kept(reports):
    feedback = small.analyse(ENSEMBLE, reports, {"thinning": {"length": "5 km"}}).feedback.to_dataframe()
    return feedback.query("status == 'used'").sort_values("station")[["station", "value"]].reset_index(drop=True)


@pytest.mark.parametrize("reports_of_a_station", [1, 10], ids=["thinned", "duplicates"])
def test_a_tie_favours_neither_a_value_nor_a_row(reports_of_a_station):
    reports = crowded(reports_of_a_station)
    chosen = kept(reports)
    assert len(chosen) == 200 and abs(chosen["value"].mean() - 280) < 3 / np.sqrt(200)
    pd.testing.assert_frame_equal(kept(reports.sample(frac=1, random_state=0)), chosen)
    assert kept(crowded(reports_of_a_station, seed=1))["station"].equals(chosen["station"])
