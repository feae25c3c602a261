"""HIRLAM's vobs files."""

import gzip

import numpy as np
import pandas as pd
import pytest

from hybridvar import InputError
from tests.io.observations.tables import read_tables

TEXT = """   2   1   4
   4
 NN    0
 TT    0
 PSS   0
 DD    0
0001001 70.939 -8.669 9.0 7.04E+00 272.1000E+00 1.0038E+03 0.0
72451 37.760 -99.000 -99 -99 280.0 -99.0000E+00 360
   2
   2
  PP   0
  FI   0
 01001   70.940   -8.668     9.0
 1000.    40.
  925.   -99.
"""


@pytest.mark.parametrize("name", ["vobs2019021806", "vobs2019021806.gz"])
def test_values_places_and_the_time_in_the_name(tmp_path, name):
    (path := tmp_path / name).write_bytes(gzip.compress(TEXT.encode()) if "gz" in name else TEXT.encode())
    table = read_tables([path])
    np.testing.assert_allclose(table["value"], [272.1, np.nan, 1003.8, 0.88, 280, 360, 40])
    assert table["station"].tolist() == ["01001"] * 4 + ["72451"] * 2 + ["01001"]
    assert (table["longitude"][4], table["pressure"][6], table["units"][2]) == (-99, 1e5, "hPa")
    assert np.isnan(table["elevation"][4]) and set(table["time"]) == {pd.Timestamp("2019-02-18 06:00")}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[:-14], "cut short"),
        (TEXT.replace(" 280.0", ""), "line 8"),
        (TEXT + TEXT, "two files in one"),
        (TEXT.replace("1   4", "1   2"), "version 2"),
        (TEXT.replace("2   1", "1   0"), "line 8"),
    ],
    ids=["short", "gap", "double", "old", "count"],
)
def test_a_damaged_file_is_refused(tmp_path, text, cause):
    (path := tmp_path / "vobs2019021806").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_tables([path])


def test_a_real_file_has_the_counts_that_its_source_gives(data):
    counts = read_tables([data / "february_2019" / "vobs2019021800"]).groupby(["type", "variable"]).size()
    assert counts["synop", "air_temperature"] == 5180 and counts["temp", "air_temperature"] == 2638
    assert counts["synop", "surface_air_pressure"] == 4495


def test_a_file_without_reports_is_an_empty_table(tmp_path):
    (path := tmp_path / "vobs2019021806").write_text("   0   0   4\n")
    assert read_tables([path]).empty


STATION = "01001 70.9 -8.7 9.0 7 270 5 272.1 -99 -99 -99 -99"


@pytest.mark.parametrize(
    ("text", "pressures"),
    [
        (f"1 4\n1\nTT 0\n{STATION[:19]} 272.1", [0]),
        (f"1 2\n0\n{STATION}{' -99' * 7}", [0]),
        (f"1 1\n1\n{STATION}\n01001 70.9 -8.7\n850 -99 272.1 -99 -99 -99 -99", [0, 85000]),
        (f"1 1 1\n1\n{STATION} -99 -99\n01001 70.9 -8.7 9\n850 -99 272.1 -99 -99 -99 -99 -99", [0, 85000]),
    ],
    ids=["no soundings", "version 2 without soundings", "no version", "version 1"],
)
def test_the_other_first_lines_and_versions(tmp_path, text, pressures):
    (path := tmp_path / "vobs2019021806").write_text(text)
    table = read_tables([path]).query("variable == 'air_temperature'")
    assert set(table["value"]) == {272.1} and table["pressure"].fillna(0).tolist() == pressures
