"""Whatever is done to a file, the parsers written here give a result or an InputError."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridvar
from hybridvar import InputError
from hybridvar.config import load
from hybridvar.io.times import parse_time
from tests.io.observations.tables import read_tables

LONG = "station,time,lat,lon,variable,value,error,pressure (hPa),elevation,own\n"
LONG += "A,2004-01-27T06:00,59.3,18.1,t,271.5,1.5,850,3,1\nB,27.01.2004,60,3,u,,1,500,,2\n"
WIDE = "x (km);y;t (degC);t_error (K);speed;direction\n1;2;3,5;0,5;4;90\n2;3;;;5;180\n"
DART = """ obs_sequence
obs_type_definitions
 1
 68 ACARS_TEMPERATURE
 num_copies: 1  num_qc: 1
 num_obs: 2  max_num_obs: 2
observation
Data QC
 first: 1  last: 2
""" + "".join(
    f" OBS {n}\n230.1\n1.0\n-1 2 -1\nobdef\nloc3d\n4.79 0.69 2.3D4 2\nkind\n68\n75603 153005\n1.0\n" for n in (1, 2)
)
PIECES = [
    *",;\t\n\"' #:-[]{}&*!|>?%@.e09/()_\0\xff",
    "",
    "nan",
    "inf",
    "1e999",
    "99999999999999999999",
    "OBS 1",
    "null",
    "!!int ",
    "*a",
    "&a ",
]


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        piece = draw(st.sampled_from(PIECES) | st.text(max_size=3))
        text = text[:start] + piece + text[start + draw(st.sampled_from([0, 0, 1, 2, 5, 20, 999])) :]
    return text.encode(draw(st.sampled_from(["utf-8"] * 6 + ["utf-16", "latin-1"])), "replace")


@pytest.mark.parametrize("text", [LONG, WIDE, DART], ids=["long", "wide", "dart"])
def test_tables(text, tmp_path):
    (path := tmp_path / "reports").write_text(text)
    assert len(read_tables([path])) >= 2

    @settings(max_examples=250)
    @given(damaged(text))
    def check(content):
        path.write_bytes(content)
        with suppress(InputError):
            table = read_tables([path])
            assert table["value"].dtype.kind == "f"

    check()


@pytest.mark.parametrize("name", ["shallow_water", "tune_weights", "outside_model"])
def test_configurations(name, tmp_path):
    @settings(max_examples=120)
    @given(damaged(hybridvar.example(name).split("\n", 1)[1]))
    def check(content):
        (path := tmp_path / "config.yaml").write_bytes(content)
        with suppress(InputError):
            assert load(path).traits

    check()


@settings(max_examples=300)
@given(
    st.sampled_from(["2004-01-27T06:00:00+01:00", "27/01/2004 6:00 PM", "2004012706", "27 Jan 2004"]).flatmap(damaged)
)
def test_times(content):
    with suppress(InputError):
        assert str(parse_time(content.decode(errors="replace"))) != "NaT"
