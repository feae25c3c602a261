"""BUFR messages of one layout are read together, by the positions of their numbers. That must change nothing."""

import numpy as np
import pandas as pd
import pytest

from hybridvar.io.observations.formats.bufr import read_bufr
from tests.io.observations.test_source_marks import bufr
from tests.small import saved

STATION = [1001, 1002, 4001, 4002, 4003, 4004, 5001, 6001]
TIME = {"year": 2020, "month": 1, "day": 2, "hour": 3}
# So many temperatures, then so many wind speeds, and then the rain of a period.
REPLICATED = [*STATION, 101000, 31001, 12101, 101000, 31001, 11002, 4024, 13011]
WITH_ASSOCIATED_FIELD = [*STATION, 204002, 31021, 12101, 204000]


def station(number):
    return TIME | {"blockNumber": 1, "stationNumber": number, "latitude": 1.0 * number, "longitude": 2.0}


def test_messages_of_equal_length_keep_their_own_layouts_periods_and_order(tmp_path):
    rng = np.random.default_rng(0)
    content = b""
    expected = []
    for number in range(1, 41):
        counts = [(1, 2), (2, 1)][rng.integers(2)]
        hours = int(rng.choice([6, 12]))
        values = {"airTemperature": [250.0 + number] * counts[0], "windSpeed": [0.5 * number] * counts[1]}
        values |= {"timePeriod": -hours, "totalPrecipitationOrTotalWaterEquivalent": 1.0 * number}
        content += bufr(REPLICATED, 0, counts, **station(number), **values)
        expected += [(number, 250 + number, np.nan), (number, number / 2, np.nan), (number, number, 3600 * hours)]

    table = read_bufr(saved(tmp_path / "a", content))

    np.testing.assert_allclose(table[["latitude", "value", "period"]], expected)
    assert table["station"].tolist() == [f"01{number:03}" for number, _, _ in expected]


@pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
def test_each_message_keeps_its_own_marks_and_their_meaning(tmp_path):
    significances_and_marks = [(significance, mark) for _ in range(3) for significance in (1, 2) for mark in (0, 1, 2)]
    messages = [
        bufr(
            WITH_ASSOCIATED_FIELD,
            0,
            **station(number + 1),
            airTemperature=280.0,
            airTemperature__associatedField=mark,
            airTemperature__associatedField__associatedFieldSignificance=significance,
        )
        for number, (significance, mark) in enumerate(significances_and_marks)
    ]

    together = read_bufr(saved(tmp_path / "all", b"".join(messages)))
    apart = [read_bufr(saved(tmp_path / "one", message)) for message in messages]

    assert together["source_status"].tolist() == ["", "flagged", "", "", "flagged", "flagged"] * 3
    pd.testing.assert_frame_equal(together, pd.concat(apart, ignore_index=True))
