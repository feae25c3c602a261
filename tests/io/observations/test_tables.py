import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from hybridvar import InputError
from hybridvar.io.observations.csv import as_csv
from hybridvar.io.observations.opening import ReadingOptions
from hybridvar.units import conversion
from tests.io.observations.tables import read_tables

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
        (WIDE.encode("cp1250"), ReadingOptions(encoding="cp1250")),
        (WIDE.replace(" (degC)", ""), ReadingOptions(units={"T2M": "degC"})),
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


HEAD, ROW = "station,latitude,longitude,time,t2m (degC)\n", "Great Bay,-47.5,-8.25,2024-03-05T06:30,4.5\n"


def with_time(header, cells):
    return HEAD.replace("time", header) + ROW.replace("2024-03-05T06:30", cells)


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet()
    for row in ["Export"], [], HEAD.strip().split(","), ["Great Bay", -47.5, -8.25, datetime(2024, 3, 5, 6, 30), 4.5]:
        sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def zipped():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", HEAD + ROW)
    return content.getvalue()


KEPT_AS = {
    **{library.__name__: library.compress((HEAD + ROW).encode()) for library in (gzip, bz2, lzma)},
    "zip": zipped(),
    "workbook": workbook(),
    "aligned": "station      lat    lon  time              t2m (degC)\n" + "-" * 50 + "\n"
    "Great Bay  -47.5  -8.25  2024-03-05 06:30         4.5\nHill       -47.0  -8.00  2024-03-05 06:30\n",
    "spaces": 'station lat lon time t2m(degC)\n"Great Bay" -47.5 -8.25 2024-03-05T06:30 4.5\n',
    "remark": "# " + HEAD + ROW,
    "minutes": HEAD + ROW.replace("-47.5,-8.25", "47°30'S,8°15′00″ W"),
    "letters": HEAD + ROW.replace("-47.5,-8.25", "S 47.5,00815W"),
    "west": HEAD.replace("longitude", "longitude (°W)") + ROW.replace("-8.25", "8.25"),
    "quoted commas": HEAD + ROW.replace("-47.5,-8.25", '"-47,5","-8,25"').replace("4.5", '"4,500"'),
    "units row": HEAD.replace(" (degC)", "") + "-,degrees_north,degrees_east,UTC,°C\n" + ROW,
    "missing": HEAD + ROW + "".join(ROW.replace("4.5", mark) for mark in ("M", "///", "missing", "—", "?")),
    "date and time": with_time("Date,Time (UTC)", "05 Mar 2024,06:30"),
    "hhmm": with_time("date,time", "20240305,630"),
    "hour": with_time("date,hour,minute", "2024-03-05,6,30"),
    "parts": with_time("year,month,day,hour,minute", "2024,3,5,6,30"),
    "offset": with_time("time (UTC-6:30)", "2024-03-04T24:00"),
    "serial": with_time("time", "45356.2708333"),
    "total": "```\n" + HEAD + ROW.replace("-47.5,-8.25", "(47.5),8.25-") + "Total,-47.5,-8.25,,4.5\n```\n",
    "since": with_time("time (minutes since 2024-03-05)", "390"),
    "since in capitals": with_time("TIME (MINUTES SINCE 2024-03-05T06:00Z)", "30"),
}


@pytest.mark.parametrize("way", KEPT_AS)
def test_a_station_table_as_services_keep_it(tmp_path, way):
    (row,) = read(tmp_path, KEPT_AS[way]).to_dict("records")
    cells = [row[name] for name in ("station", "latitude", "longitude", "time", "value")]
    assert cells == ["Great Bay", -47.5, -8.25, pd.Timestamp("2024-03-05 06:30"), 4.5]
    assert conversion(row["units"], "K") == (1, 273.15)


@pytest.mark.parametrize(
    ("cells", "values"),
    [(['"1,013.2"', '"1,013"'], [1013.2, 1013]), (['"1,013"'], [1013]), (["1 013.5", "1'013"], [1013.5, 1013])],
)
def test_thousands_are_read_where_the_table_shows_its_decimal_mark(tmp_path, cells, values):
    assert read(tmp_path, HEAD + "".join(ROW.replace("4.5", cell) for cell in cells))["value"].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + 'A,47,8,,"1,013"\n', "decimals or thousands"),
        (HEAD + ROW.replace("-47.5", "47.5E"), "is not a number"),
        (HEAD + ROW.replace("-47.5", "47°75'N"), "is not a latitude"),
        (with_time("time (local)", "2024-03-05T06:30"), "Give times in UTC"),
        (KEPT_AS["gzip"][:-12], "cut short"),
        (KEPT_AS["workbook"][:-50], "cut short"),
    ],
    ids=range(6),
)
def test_what_cannot_be_settled_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_formula_is_written_as_text():
    table = pd.DataFrame({"=name": ["=1+1", "@x", "-a", "-1.5", "plain"], "score": -2.0})
    assert as_csv(table).split() == ["'=name,score", "'=1+1,-2.0", "'@x,-2.0", "'-a,-2.0", "-1.5,-2.0", "plain,-2.0"]


@pytest.mark.parametrize("clock", ["time", "hour"])
def test_a_date_beside_an_empty_column_of_hours_gives_no_time(tmp_path, clock):
    table = read(tmp_path, f"variable,value,latitude,longitude,date,{clock}\nt,1,60,22,2020-01-01,\n")
    assert table.time.isna().tolist() == [True]


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_is_unpacked_at_any_level_of_compression(tmp_path, level):
    assert read(tmp_path, bz2.compress(CLEAN.encode(), level)).equals(read(tmp_path, CLEAN))
