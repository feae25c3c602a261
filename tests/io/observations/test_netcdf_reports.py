"""Reports in NetCDF, as the CF conventions lay them out and describe them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hybridvar import InputError
from hybridvar.errors import collect_warnings
from hybridvar.io.observations.opening import is_table
from tests.io.observations.tables import read_tables
from tests.small import analyse, field, fields, statuses

TIMES = pd.to_datetime(["2021-03-10 00:00", "2021-03-10 06:00"]).to_numpy()
KELVIN = {"units": "K", "standard_name": "air_temperature"}
STATIONS = {
    "y0": ("site", [50.0, 51], {"standard_name": "latitude"}),
    "x0": ("site", [10.0, 11], {"units": "degrees_east"}),
    "name": ("site", np.array([b"AAA", b"BB"]), {"cf_role": "timeseries_id"}),
}
POINTS = {"lat": ("obs", [60.0, 61]), "lon": ("obs", [22.0, 23])}


@pytest.fixture
def written(tmp_path):
    def write(variables, **attrs):
        xr.Dataset(variables, attrs=attrs).to_netcdf(path := tmp_path / "reports.nc")
        return path

    return write


SERIES = {
    "orthogonal": {"time": ("time", TIMES), "v1": (("time", "site"), [[1, 3], [2, np.nan]], KELVIN)},
    "incomplete": {"time": (("site", "obs"), [TIMES, TIMES]), "v1": (("site", "obs"), [[1, 2], [3, np.nan]], KELVIN)},
    "contiguous": {
        "count": ("site", [2, 1], {"sample_dimension": "obs"}),
        "time": ("obs", TIMES[[0, 1, 0, 0]]),
        "v1": ("obs", [1, 2, 3, 99], KELVIN),
    },
    "indexed": {
        "index": ("obs", [1, 0, 0], {"instance_dimension": "site"}),
        "time": ("obs", TIMES[[0, 0, 1]]),
        "v1": ("obs", [3, 1, 2], KELVIN),
    },
}


@pytest.mark.parametrize("layout", SERIES)
def test_each_layout_of_time_series_gives_the_same_reports(written, layout):
    path = written(STATIONS | SERIES[layout], featureType="timeSeries")
    table = read_tables([path]).sort_values("value")
    assert is_table(path) and set(table["variable"]) == {"air_temperature"}
    assert table[["station", "latitude", "longitude", "value"]].to_numpy().tolist() == [
        ["AAA", 50, 10, 1],
        ["AAA", 50, 10, 2],
        ["BB", 51, 11, 3],
    ]
    np.testing.assert_array_equal(table["time"], TIMES[[0, 1, 0]])


def test_ragged_profiles_keep_their_station_and_a_surface_value_stays_off_their_levels(written):
    profiles = {
        "index": ("profile", [1, 0], {"instance_dimension": "site"}),
        "count": ("profile", [1, 2], {"sample_dimension": "obs"}),
        "time": ("profile", TIMES),
        "z": ("obs", [850.0, 700, 500], {"standard_name": "air_pressure", "units": "hPa", "axis": "Z"}),
        "ta": ("obs", [1.0, 2, 3], KELVIN),
        "t2m": ("profile", [4.0, 5], KELVIN),
    }
    table = read_tables([written(STATIONS | profiles)])
    expected = [[51, 85000, 1], [50, 70000, 2], [50, 50000, 3], [51, np.nan, 4], [50, np.nan, 5]]
    np.testing.assert_array_equal(table[["latitude", "pressure", "value"]], expected)


def test_counts_that_overrun_their_dimension_are_refused(written):
    with pytest.raises(InputError, match="counts in 'count'"):
        read_tables(
            [written(STATIONS | SERIES["contiguous"] | {"count": ("site", [4, 1], {"sample_dimension": "obs"})})]
        )


def test_a_grid_of_one_point_is_a_station(written):
    buoy = {"time": TIMES, "latitude": [50.0], "longitude": [10.0]}
    path = written(buoy | {"ta": (("time", "latitude", "longitude"), [[[1.0]], [[2.0]]], KELVIN)})
    assert is_table(path) and read_tables([path])[["latitude", "value"]].to_numpy().tolist() == [[50, 1], [50, 2]]


def test_fields_are_no_reports(written):
    ensemble = STATIONS | {"t2m": (("member", "site"), np.ones((3, 2)), KELVIN)}
    grid = {"lat": ("lat", [50.0, 51]), "lon": ("lon", [1.0, 2, 3]), "t2m": (("lat", "lon"), np.ones((2, 3)))}
    for variables in ensemble, grid:
        path = written(variables, featureType="timeSeries")
        assert not is_table(path)
        with pytest.raises(InputError, match="Fields go under 'input'"):
            read_tables([path])


@pytest.mark.parametrize(
    ("name", "level", "attrs", "column"),
    [
        ("alt", 30, {"standard_name": "height", "positive": "up"}, "height_above_ground_level"),
        ("height", 30, {"standard_name": "altitude"}, "height_above_sea_level"),
        ("z", 30, {"axis": "Z", "positive": "down"}, "depth"),
        ("z", -30, {"standard_name": "depth", "positive": "up"}, "depth"),
        ("alt", 30, {"standard_name": "surface_altitude"}, "elevation"),
    ],
)
def test_attributes_say_what_a_vertical_coordinate_is(written, name, level, attrs, column):
    variables = {name: ("obs", [level] * 2, {"units": "m", **attrs}), "temp": ("obs", [1.0, 2], {"units": "K"})}
    assert read_tables([written(POINTS | variables)])[column].tolist() == [30, 30]


def test_each_sensor_has_its_own_height(written):
    heights = {name: ((), height, {"standard_name": "height", "units": "m"}) for name, height in (("a", 2), ("b", 80))}
    temperature = xr.Variable("obs", [1.0, 2], KELVIN, {"coordinates": "a"})
    speed = xr.Variable("obs", [3.0, 4], {"units": "m/s"}, {"coordinates": "b"})
    table = read_tables([written(POINTS | heights | {"ta": temperature, "wind_speed": speed})])
    assert table[["value", "height"]].to_numpy().tolist() == [[1, 2], [2, 2], [3, 80], [4, 80]]


@pytest.mark.parametrize(
    ("name", "attrs", "variable"),
    [
        ("temp", {"standard_name": "sea_water_temperature"}, "sea_water_temperature"),
        ("temp", {"standard_name": "air_temperature"}, "temp"),
        ("temp", {"long_name": "wet bulb temperature"}, "wet_bulb_temperature"),
        ("pressure", {"standard_name": "surface_air_pressure", "units": "hPa"}, "surface_air_pressure"),
        ("t2m", {"cell_methods": "time: maximum"}, "time_maximum_t2m"),
        ("t2m", {"cell_methods": "time: mean"}, "time_mean_t2m"),
        ("t2m", {"long_name": "daily mean temperature"}, "time_mean_t2m"),
        ("t2m", {"cell_methods": "time: point area: mean"}, "t2m"),
        ("t2m", {"cell_methods": "time: mean (interval: 10 minutes)"}, "t2m"),
        ("tp", {"cell_methods": "time: sum", "units": "mm"}, "tp"),
    ],
)
def test_attributes_outrank_a_name(written, name, attrs, variable):
    table = read_tables([written(POINTS | {name: ("obs", [1.0, 2], {"units": "K", **attrs})})])
    assert table["variable"].tolist() == [variable] * 2 and "pressure" not in table


@pytest.mark.parametrize(("minutes", "variable"), [(10, "t2m"), (1440, "time_mean_t2m")])
def test_the_bounds_of_the_times_tell_a_short_mean_from_a_long_one(written, minutes, variable):
    counted = {"units": "minutes since 2021-03-10", "bounds": "limits"}
    series = {"time": ("obs", [0, 0], counted), "limits": (("obs", "nv"), [[-minutes, 0]] * 2)}
    series["t2m"] = "obs", [1.0, 2], {"units": "K", "cell_methods": "time: mean"}
    path = written(POINTS | series)
    assert is_table(path)
    assert read_tables([path])["variable"].tolist() == [variable] * 2


@pytest.mark.parametrize(
    ("name", "marks", "attrs"),
    [
        ("check", [2, 4], {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good_data bad_data"}),
        ("check", [1, 3], {"flag_masks": [1, 2], "flag_meanings": "interpolated failed_range_test"}),
        ("check", [1, 6], {"flag_masks": [3, 3], "flag_values": [1, 2], "flag_meanings": "pass fail"}),
        ("sstDD", [b"V", b"X"], {}),
    ],
)
def test_a_flag_condemns_only_its_own_variable(written, name, marks, attrs):
    variables = {
        "sst": ("obs", [1.0, 2], {"units": "K", "ancillary_variables": name}),
        "t2m": ("obs", [3.0, 4], KELVIN),
        name: ("obs", marks, attrs),
    }
    with collect_warnings() as said:
        table = read_tables([written(POINTS | variables)])
    assert table["value"][table["source_status"] == "flagged"].tolist() == [2] and not said


@pytest.mark.long
def test_a_statistic_meets_only_a_field_of_that_statistic_unless_the_user_maps_it(written):
    daily = {"cell_methods": "time: mean"}
    path = written(POINTS | {"t2m": ("obs", [281.0] * 2, KELVIN | daily)})
    errors = {"errors": {"t2m": 1}}
    assert statuses(analyse(fields(t2m=field(280, "K")), path, errors)) == ["unknown_variable"] * 2
    assert statuses(analyse(fields(t2m=field(280, "K", **daily)), path, errors)) == ["used"] * 2
    assert statuses(analyse(fields(t2m=field(280, "K")), path, errors | {"names": {"t2m": "t2m"}})) == ["used"] * 2
