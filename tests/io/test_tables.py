import pandas as pd
import pytest

from hybridvar import InputError
from hybridvar.io.tables import Reading
from tests.io.tables import read_tables

CLEAN = """station,time,latitude,longitude,variable,value,error,pressure,wmo
NA,2004-01-27T06:00,59.35,-18.1,t,271.5,1.5,85000,01001
Umeå,2004-01-27T06:00,60.5,3.25,t,,1.5,50000,02287
"""


def read(tmp_path, content):
    (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tables([path])


def test_names_are_kept_as_typed(tmp_path):
    table = read(tmp_path, CLEAN)
    assert (table.station.tolist(), table.wmo.tolist()) == (["NA", "Umeå"], ["01001", "02287"])
    assert (table.value[0], table.value.isna()[1], table.time[0]) == (271.5, True, pd.Timestamp("2004-01-27 06:00"))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN + "#" + CLEAN.splitlines()[1],
        "Stations, winter 2004\n\n" + CLEAN.replace("\nU", "\n\n,,,,,,,,\nU"),
        "# columns: station, latitude, longitude, reading\n" + CLEAN,
        CLEAN.replace("latitude,longitude,variable", "Lat,LON,Variable"),
        *(CLEAN.replace("pressure", name).replace("000,", "0,") for name in ("Pressure (hPa)", "pressure（hPa）")),
        *(CLEAN.replace("2004-01-27T06:00", time) for time in ("2004012706", "27.01.2004 06:00", "1/27/2004 6:00 AM")),
    ],
)
def test_however_it_was_saved_it_reads_the_same(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("271.5", "27l.5"), "line 2: '27l.5' in the column 'value'"),
        (CLEAN.replace("271.5", "271,5"), "line 2: 10 cells"),
        (CLEAN[:-20], "line 3: .* cells"),
        (CLEAN.replace(",", ";").replace("85000", "85,000"), "both commas and points"),
        (CLEAN.replace("2004-01-27", "01/02/2004"), "line 2: .* day or its month"),
        (CLEAN.replace("wmo", "lat"), "two columns for 'latitude'"),
        (CLEAN.replace("longitude", "east"), "positions need"),
        (CLEAN.replace("value", "obs"), "no header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
    ],
)
def test_what_is_broken_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("content", ["", "\n", CLEAN.splitlines()[0]])
def test_an_empty_file_has_no_rows(tmp_path, content):
    assert read(tmp_path, content).empty


WIDE = """station,latitude,longitude,t2m (degC),t2m_error,note,rh2m (%)
01001,59.5,18.5,-1.5,0.5,a,80
Łódź,51.5,19.5,2.5,0.75,b,
"""


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        (WIDE, None),
        ("Export\nsep=;\n" + WIDE.replace(",", ";").replace(".", ","), None),
        (WIDE.encode("cp1250"), Reading(encoding="cp1250")),
        (WIDE.replace(" (degC)", ""), Reading(units={"T2M": "degC"})),
    ],
)
def test_a_wide_table_gives_a_row_for_each_value(tmp_path, content, reading):
    (path := tmp_path / "wide.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_tables([path], reading).fillna({"error": 0})
    assert table[["station", "variable", "value", "error", "units", "note"]].to_numpy().tolist() == [
        ["01001", "t2m", -1.5, 0.5, "degC", "a"],
        ["01001", "rh2m", 80, 0, "%", "a"],
        ["Łódź", "t2m", 2.5, 0.75, "degC", "b"],
    ]


def test_one_date_in_a_column_settles_the_order_of_day_and_month_for_the_rest(tmp_path):
    def times(first, second):
        return read(tmp_path, CLEAN.replace("2004-01-27T", first, 1).replace("2004-01-27T", second))["time"].dt.day

    assert times("02/01/2004 ", "27/01/2004 ").tolist() == times("01/02/2004 ", "01/27/2004 ").tolist() == [2, 27]
