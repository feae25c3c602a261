"""The lapse rate from a station to the model's ground, as it is given and as it is fitted."""

import numpy as np
import pytest

from hybridvar import InputError
from hybridvar.observations.lapse_rate import Stations, fitted_lapse_rate
from tests.small import analyse, field, fields, rows, said

STATE = fields(t2m=field(270, "K"), orog=field(500, "m", spread=0)[0])


@pytest.mark.parametrize(("rate", "correction"), [("6.5 K/km", -1.3), ("-1 degC/hm", 2), ("0 K/km", 0), ("auto", -1.3)])
def test_a_given_rate_moves_the_report(rate, correction):
    result = analyse(STATE, rows("t2m", 270.0, elevation=300.0), {"lapse_rate": rate})
    assert result.feedback["fg_depar"].item() == pytest.approx(correction, abs=1e-4)
    assert ("auto needs" in said(result)) == (rate == "auto")


@pytest.mark.parametrize("rate", [6.5, "6.5 K/m", "6.5 km", "fit"])
def test_a_rate_that_cannot_be_meant_is_refused(rate):
    with pytest.raises(InputError, match="lapse_rate"):
        analyse(STATE, rows("t2m", 270.0), {"lapse_rate": rate})


def test_an_inversion_is_found_where_it_is_despite_wrong_elevations():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (250, 2))
    height = rng.normal(0, 150, 250)
    true_rate = np.interp(points[:, 0], [400, 600], [-0.015, 0.0065])
    departure = (0.0065 - true_rate) * height + 2 * np.sin(points[:, 1] / 200) + rng.normal(0, 0.5, 250)
    height[:2] += 1500
    error = fitted_lapse_rate(Stations(points, height, departure), points) - true_rate
    assert np.sqrt(np.mean(error**2)) < 0.002  # of 0.014 for the standard rate


def test_withheld_reports_are_moved_by_a_fit_in_which_they_have_no_say():
    rng = np.random.default_rng(1)
    height = rng.uniform(-300, 300, 40)
    places = {"latitude": rng.uniform(58, 61, 40), "longitude": rng.uniform(20, 24, 40), "fold": np.arange(40) % 5}
    reports = rows("t2m", 271 + 0.012 * height + rng.normal(0, 0.2, 40), elevation=500 + height, **places)
    usage = {"lapse_rate": "auto", "withhold": {"fold": 0}}
    correction = analyse(STATE, reports, usage).feedback["height_correction"]
    assert np.sqrt(np.mean((correction / height + 0.012) ** 2)) < 0.001

    reports.loc[reports["fold"] == 0, "value"] += 0.5
    np.testing.assert_array_equal(analyse(STATE, reports, usage).feedback["height_correction"], correction)
