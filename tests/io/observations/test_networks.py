"""Tables as networks write them: their headings, their codes, their marks and their statistics."""

import numpy as np
import pandas as pd
import pytest

from hybridvar import InputError
from hybridvar.errors import collect_warnings
from hybridvar.io.times import parse_time
from tests.io.observations.tables import read_tables
from tests.small import APART, analyse, field, fields, saved, statuses

NOON = pd.Timestamp("2021-03-10 12:00")


@pytest.fixture
def read(tmp_path):
    def read_lines(*lines):
        with collect_warnings() as said:
            table = read_tables([saved(tmp_path / "table.csv", "\n".join(lines).encode())])
        return table, " ".join(said)

    return read_lines


def values(table):
    return dict(zip(table["variable"], zip(table["value"], table["units"], strict=True), strict=True))


def flags(table):
    return (table.get("source_status", pd.Series("", table.index)) == "flagged").tolist()


@pytest.mark.parametrize("clock", ["13:00 UTC+1", "13:00UTC+01:00", "07:00 GMT-0500", "17:30 (UTC+5:30)", "13:00+01"])
def test_a_zone_east_of_greenwich_is_ahead_of_utc(read, clock):
    assert parse_time(f"2021-03-10 {clock}") == parse_time(f"10 March 2021 {clock}") == NOON
    table, _ = read("time (UTC+1),lat,lon,t2m (K)", f"2021-03-10 {clock},50,10,281")
    assert table["time"][0] == NOON


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("date,time", "2021-03-10,13:00 UTC+1"),
        ("time UTC+1", "2021-03-10 13:00"),
        ("YYYY,MM,DD,hh,mm", "2021,03,10,12,00"),
        ("DD,MM,YYYY,HH", "10,03,2021,12"),
        ("year,month,dd,hour", "2021,3,10,12"),
    ],
)
def test_a_time_in_parts_is_no_observation(read, header, cells):
    table, _ = read(f"lat,lon,{header},ff (m/s)", f"50,10,{cells},5")
    assert table[["time", "variable"]].to_numpy().tolist() == [[NOON, "ff"]]


def test_a_header_with_the_parts_of_a_time_may_have_no_rows(read):
    assert read("lat,lon,YYYY,MM,DD,hh,t2m (K)")[0].empty


def test_dd_beside_a_day_is_a_direction(read):
    table, _ = read("lat,lon,year,month,day,DD (deg),FF (m/s)", "50,10,2021,3,10,20,5")
    assert table["variable"].tolist() == ["DD", "FF"]


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [("time_local", "2021-03-10 13:00", "time_local"), ("time,timezone", "2021-03-10 13:00,CET", "timezone")],
)
def test_a_time_that_is_not_read_is_named(read, header, cells, named):
    assert named in read(f"lat,lon,{header},t2m (K)", f"50,10,{cells},281")[1]


@pytest.mark.parametrize(
    ("heading", "name", "units"),
    [
        ("temperature_C", "temperature", "C"),
        ("Temperature °F", "Temperature", "°F"),
        ("air_temp_deg_c", "air_temp", "deg_c"),
        ("wind_speed_ms", "wind_speed", "m/s"),
        ("wind_speed_km_h", "wind_speed", "km/h"),
        ("rh_pct", "rh", "pct"),
        ("wind_dir_degrees", "wind_dir", "degrees"),
        ("precip_in", "precip", "in"),
    ],
)
def test_a_unit_may_end_a_name(read, heading, name, units):
    wide, _ = read(f"lat,lon,elev_ft,{heading},{heading}_error", "50,10,1000,7,2")
    long, _ = read("lat,lon,variable,value", f"50,10,{heading},7")
    assert values(wide) == values(long) == {name: (7, units)}
    assert (wide["elevation"][0], wide["error"][0]) == pytest.approx((304.8, 2))


def test_columns_that_are_not_read_are_named(read):
    table, said = read("lat,lon,temp_c,temp_f,temp_min,ozone (ppb),fold,peak_kt", "50,10,1.5,34.7,0.5,30,1,9")
    assert values(table) == {"temp": (1.5, "c")} and "columns temp_f, temp_min, ozone, peak_kt are not taken" in said


@pytest.mark.parametrize(
    ("name", "units", "cell", "value", "is_flagged"),
    [
        ("tp", "mm", "T", 0, False),
        ("snow_depth", "cm", "trace", 0, False),
        ("tp", "mm", "<0.1", 0, False),
        ("visibility", "m", ">10000", 10000, False),
        ("visibility", "mile", "10+", 10, False),
        ("visibility", "m", "<50", 50, True),
        ("t2m", "degC", ">50", 50, True),
        ("t2m", "degC", "12.3s", 12.3, True),
        ("t2m", "degC", "12.3*", 12.3, True),
        ("t2m", "degC", "50 °F", 10, False),
        ("t2m", "degC", "M05", -5, False),
        ("wind_direction", "degree", "WSW", 247.5, False),
        ("wind_speed", "knots", "Calm", 0, False),
    ],
)
def test_a_networks_code_is_read(read, name, units, cell, value, is_flagged):
    wide = read(f"lat,lon,{name} ({units})", "50,10,1", f"51,11,{cell}")
    long = read("lat,lon,variable,units,value", f"50,10,{name},{units},1", f"51,11,{name},{units},{cell}")
    for table, said in wide, long:
        assert table["value"].tolist() == pytest.approx([1, value]) and flags(table) == [False, is_flagged]
        assert (f"'{cell}', in line 3" in said) == is_flagged


@pytest.mark.parametrize("column", ["value", "latitude", "pressure", "time", "error"])
def test_one_unreadable_cell_costs_only_its_row(read, column):
    good = {"variable": "t", "value": "250", "latitude": "50", "lon": "10", "pressure": "5e4", "error": "1"}
    good["time"] = "2021-03-10 12:00"
    table, said = read(",".join(good), ",".join(good.values()), ",".join((good | {column: "T"}).values()))
    is_usable = table["value"].notna() & ~np.array(flags(table))
    assert is_usable.tolist() == [True, False] and "'T', in line 3" in said


def test_one_unreadable_elevation_leaves_the_others(read):
    table, _ = read("lat,lon,elevation,t2m (K)", "50,10,120,280", "51,11,unknown,281", "52,12,100 ft,282")
    np.testing.assert_allclose(table["elevation"], [120, np.nan, 30.48])


def test_a_station_is_the_same_however_its_accents_are_encoded(read):
    table, _ = read("station,lat,lon,t2m (K)", "Ume\u00e5,50,10,280", "Umea\u030a,50,10,281")
    assert table["station"].nunique() == 1


def test_a_suffix_is_no_unit_beside_the_bare_name_or_if_it_counts(read):
    table, _ = read("lat,lon,t2m_f,t2m (K),rh_count", "50,10,279.5,280,6")
    assert values(table) == {"t2m": (280, "K")}


def test_a_column_without_any_number_is_refused(read):
    with pytest.raises(InputError, match="'cold' in the column"):
        read("lat,lon,t2m (K)", "50,10,cold", "51,11,warm")


def test_marks_in_words_are_heeded_and_bare_codes_are_named(read):
    rows = "50,10,280,good,80,1,ok", "51,11,281,Suspect,81,4,ok", "52,12,282,not suspect,82,1,failed"
    table, said = read("lat,lon,t2m (K),t2m_qc,rh (%),flag_rh,position_qc", *rows)
    assert flags(table) == [False, False, True, False, True, True]
    assert "'flag_rh' has quality marks whose meaning is not known (1, 4)" in said and "t2m_qc" not in said
    assert flags(read("lat,lon,variable,value,quality", "50,10,t,1,bad", "50,10,t,1,")[0]) == [True, False]


def test_a_long_tables_statistic_is_part_of_its_name(read):
    rows = "50,10,t2m,281,max", "50,10,t2m,280,point", "50,10,tp,1,sum"
    table, _ = read("lat,lon,variable,value,statistic", *rows)
    assert table["variable"].tolist() == ["time_maximum_t2m", "t2m", "tp"]


def test_isd_has_scaled_values_with_their_quality_codes(read):
    table, said = read(
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,WND,TMP,DEW,SLP,MA1,AA1",
        '01001099999,2021-03-10T12:00:00,70.933,-8.667,9.125,"270,1,N,0051,1","+0100,1","-0023,3","10132,5",'
        '"99999,9,10120,1","06,0010,9,1"',
        '01001099999,2021-03-10T13:00:00,70.933,-8.667,9.125,"999,9,C,0000,1","+9999,9","-0020,C","99999,9",,',
    )
    assert values(table[:6]) == {
        "wind_speed": (5.1, "m/s"),
        "wind_from_direction": (270, "degree"),
        "TMP": (10, "degC"),
        "dew_point_temperature": (-2.3, "degC"),
        "SLP": (1013.2, "hPa"),
        "surface_air_pressure": (1012, "hPa"),
    }
    assert table["value"][flags(table)].tolist() == [-2.3] and sorted(table["value"][6:]) == [-2, 0, 0]
    assert (table["time"][0], table["elevation"][0]) == (NOON, 9.125) and "AA1 are not read" in said


def test_ndbc_has_its_units_in_a_comment_and_its_pressure_at_sea_level(read):
    table, _ = read(
        "#STN     LAT      LON  YYYY MM DD hh mm WDIR WSPD   PRES  ATMP  WTMP",
        "#text    deg      deg   yr mo day hr mn degT  m/s    hPa  degC  degC",
        "41001  34.70   -72.23  2021 03 10 11 50  270  5.0 1013.2    MM  19.5",
    )
    assert "pressure" not in table and table["time"][0] == pd.Timestamp("2021-03-10 11:50")
    assert values(table) == {
        "WDIR": (270, "degT"),
        "WSPD": (5, "m/s"),
        "air_pressure_at_mean_sea_level": (1013.2, "hPa"),
        "sea_surface_temperature": (19.5, "degC"),
    }


def test_other_networks_columns_mean_what_their_manuals_say(read):
    asos, _ = read("station,valid,lon,lat,tmpf,sknt", "DSM,2021-03-10 12:00,-93.6,41.5,50.0,10")
    assert values(asos) == {"air_temperature": (50, "degF"), "wind_speed": (10, "knots")}
    ghcn, _ = read("LATITUDE,LONGITUDE,PRCP,PRCP_ATTRIBUTES", '50,10,3,",,N,0700"', '50,10,900,",G,N"')
    argo, _ = read("latitude,longitude,PSAL,PSAL_QC", "50,10,35,8", "50,10,3,4")
    assert flags(ghcn) == flags(argo) == [False, True]
    daily, _ = read("LATITUDE,LONGITUDE,TEMP,FRSHTT", "50,10,41.5,010000")
    assert daily["variable"].tolist() == ["time_mean_TEMP"]


@pytest.mark.long
def test_the_speed_of_a_variable_wind_counts_alone():
    winds = fields(u10=field(3, "m/s"), v10=field(4, "m/s", pattern=APART))
    table = pd.DataFrame({"variable": ["wind_speed", "wind_direction"], "value": ["6", "VRB"], "error": 1})
    result = analyse(winds, table.assign(latitude=60, longitude=22))
    assert statuses(result) == ["used", "unknown_variable"]
    assert result.feedback["fg_depar"][0] == pytest.approx(1)
