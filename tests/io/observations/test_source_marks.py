"""What the formats of other systems say of a report: where it is, and whether to use it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hybridvar import HybridvarWarning, InputError
from hybridvar.errors import collect_warnings
from hybridvar.io.observations.opening import ReadingOptions
from tests.io.observations.tables import read_tables
from tests.io.observations.test_observation_files import first_messages
from tests.small import saved

eccodes = pytest.importorskip("eccodes")


def bufr(sequence, category, replications=(), **values):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", category)
    eccodes.codes_set(handle, "compressedData", 0)
    eccodes.codes_set(handle, "masterTablesVersionNumber", 35)
    if 222000 in sequence:
        eccodes.codes_set_array(handle, "inputDataPresentIndicator", [0])
    if replications:
        eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", list(replications))
    eccodes.codes_set_array(handle, "unexpandedDescriptors", sequence)
    for key, given in values.items():
        for rank, value in enumerate(np.atleast_1d(given).tolist(), 1):
            eccodes.codes_set(handle, f"#{rank}#{key.replace('__', '->')}", value)
    eccodes.codes_set(handle, "pack", 1)
    return eccodes.codes_get_message(handle)


def test_an_aircraft_profile_keeps_each_level_at_its_own_place(tmp_path):
    levels = {"flightLevel": [0, 1457, 3012], "airTemperature": [288.0, 279, 269], "windSpeed": [3.0, 4, 5]}
    places = {"latitude": [50.0, 50, 50.1, 50.2], "longitude": [8.0] * 4, "aircraftRollAngleQuality": [0, 1, 0]}
    table = read_tables([saved(tmp_path / "a", bufr([311009], 4, [3], **levels, **places))])
    temperatures, speeds = (table[table["variable"] == name] for name in ("air_temperature", "wind_speed"))
    np.testing.assert_allclose(temperatures[["pressure", "latitude"]], [[101325, 50], [85e3, 50.1], [7e4, 50.2]], 1e-4)
    assert speeds["source_status"].tolist() == ["", "flagged", ""] and not temperatures["source_status"].any()


def test_a_station_pressure_is_at_the_height_of_its_barometer(tmp_path):
    heights = {"heightOfStationGroundAboveMeanSeaLevel": 100.0, "heightOfBarometerAboveMeanSeaLevel": 130.0}
    content = bufr([307080], 0, [1, 1], **heights, nonCoordinatePressure=99000.0, airTemperature=280.0)
    assert read_tables([saved(tmp_path / "a", content)])["elevation"].tolist() == [130, 100]


@pytest.mark.parametrize(("mark", "status"), [(0, ""), (1, "flagged")])
def test_an_associated_field_flags_its_value(tmp_path, mark, status):
    given = {"airTemperature": 250.0, "airTemperature__associatedField": mark, "pressure": 5e4}
    given["airTemperature__associatedField__associatedFieldSignificance"] = 8
    content = bufr([5001, 6001, 7004, 204002, 31021, 12101, 204000], 4, **given)
    assert read_tables([saved(tmp_path / "a", content)])["source_status"].tolist() == [status]


@pytest.mark.parametrize(
    ("significance", "bits", "good", "bad"),
    [(1, 1, 0, 1), (2, 2, 0, 1), (5, 8, 7, 3), (5, 8, 255, 1), (6, 4, 2, 4), (7, 7, 70, 30), (9, 4, 0, 1)],
)
def test_each_significance_has_its_own_good_and_bad_marks(tmp_path, significance, bits, good, bad):
    given = {"airTemperature": 280.0, "airTemperature__associatedField": good}
    given["airTemperature__associatedField__associatedFieldSignificance"] = significance
    sequence = [5001, 6001, 204000 + bits, 31021, 12101, 204000]
    messages = bufr(sequence, 0, **given), bufr(sequence, 0, **given | {"airTemperature__associatedField": bad})
    assert read_tables([saved(tmp_path / "a", *messages)])["source_status"].tolist() == ["", "flagged"]


ATTACHED = [12101, 222000, 101001, 31031, 1031, 1032, 101001]


@pytest.mark.parametrize(
    ("sequence", "key", "good", "bad"),
    [
        ([*ATTACHED, 33002], "airTemperature__qualityInformation", 3, 1),
        ([*ATTACHED, 33003], "airTemperature__qualityInformation", 0, 3),
        ([33020, 12101], "qualityControlIndicationOfFollowingValue", 4, 3),
        ([12101, 33002], "qualityInformation", 0, 1),
        ([33005, 12101], "qualityInformationAwsData", 2 ** (30 - 3), 2 ** (30 - 4)),
        ([33023, 12101], "qualityOfBuoyLocation", 0, 2),
    ],
)
def test_each_table_of_marks_is_read_by_its_own_figures(tmp_path, sequence, key, good, bad):
    messages = [bufr([5001, 6001, *sequence], 0, airTemperature=280.0, **{key: mark}) for mark in (good, bad)]
    assert read_tables([saved(tmp_path / "a", *messages)])["source_status"].tolist() == ["", "flagged"]


@pytest.mark.parametrize(
    ("sequence", "given", "variable"),
    [
        ([307073], {"firstOrderStatistics": 4}, "time_mean_air_temperature"),
        ([307073], {}, "time_mean_air_temperature"),
        ([8023, 12101], {"firstOrderStatistics": 2}, "time_maximum_air_temperature"),
        ([8021, 4024, 12101], {"timeSignificance": 2, "timePeriod": -24}, "time_mean_air_temperature"),
        ([8021, 4025, 12101], {"timeSignificance": 2, "timePeriod": -10}, "air_temperature"),
        ([8021, 12101], {"timeSignificance": 4}, "modelled_air_temperature"),
    ],
)
def test_a_bufr_statistic_is_no_value_of_one_moment(tmp_path, sequence, given, variable):
    content = bufr(sequence, 0, airTemperature=280.0, **given)
    assert read_tables([saved(tmp_path / "a", content)])["variable"].tolist() == [variable]


def test_a_metar_has_its_own_units(tmp_path):
    content = bufr([1063, 11084, 11002, 12023, 12024], 0, icaoLocationIndicator="ENGM", windSpeed=9, temperature=5)
    table = read_tables([saved(tmp_path / "a", content, bufr([12024], 0, dewpointTemperature=-3))])
    assert table["value"].tolist() == pytest.approx([9 * 1852 / 3600, 278.15, 270.15]) and table["station"][0] == "ENGM"


def test_a_station_may_have_only_a_wigos_identifier(tmp_path):
    wigos = {"wigosIdentifierSeries": 0, "wigosIssuerOfIdentifier": 578, "wigosIssueNumber": 0}
    content = bufr([301150, 301001, 12101], 0, **wigos, wigosLocalIdentifierCharacter="18700", airTemperature=280.0)
    assert read_tables([saved(tmp_path / "a", content)])["station"].tolist() == ["0-578-0-18700"]


def test_messages_that_are_not_read_are_named_by_what_they_hold(tmp_path):
    delay = bufr([15031], 1, atmosphericPathDelayInSatelliteSignal=2.0)
    with pytest.raises(InputError, match="not read: 1 with atmosphericPathDelay"):
        read_tables([saved(tmp_path / "a", delay)])
    synop = bufr([12101, 20013], 0, airTemperature=280.0, heightOfBaseOfCloud=1000)
    with collect_warnings() as said:
        assert len(read_tables([saved(tmp_path / "a", synop, delay, bufr([12101], 0), bufr([12101], 21))])) == 1
    assert "2 of its 4 messages" in said[0] and "radiances" in said[0] and "heightOfBaseOfCloud" in said[1]


def test_low_confidence_flags_what_the_library_shows(data, tmp_path):
    table, low = read_tables([path := first_messages(data / "observations" / "temp.bufr", 60, tmp_path / "part")]), 0
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "unpack", 1)
            for rank, value in enumerate(eccodes.codes_get_array(handle, "airTemperature"), 1):
                if eccodes.codes_is_defined(handle, key := f"#{rank}#airTemperature->percentConfidence"):
                    low += value > 0 and eccodes.codes_get(handle, key) < 50
            eccodes.codes_release(handle)
    assert (table[table["variable"] == "air_temperature"]["source_status"] == "flagged").sum() == low > 0


def test_a_suspicion_of_a_whole_file_is_a_warning(data):
    with pytest.warns(HybridvarWarning, match="marked as suspect"):
        assert not read_tables([data / "observations" / "aircraft_mrar_compressed.bufr"])["source_status"].any()


def test_prepbufr_gets_the_advice_to_convert_it(tmp_path):
    with pytest.raises(InputError, match=r"PrepBUFR.*Convert it to IODA"):
        read_tables([saved(tmp_path / "a", b"\0\0\x10\0", bufr([1001], 11))])


def ioda(path, **groups):
    groups["MetaData"] = {"latitude": [60.0, 61], "longitude": [20.0, 21]} | groups.get("MetaData", {})
    xr.Dataset().to_netcdf(path)
    for group, variables in groups.items():
        xr.Dataset({name: ("Location", column) for name, column in variables.items()}).to_netcdf(path, "a", group=group)
    return read_tables([path])


@pytest.mark.parametrize(
    ("group", "name"),
    [("EffectiveQC1", "airTemperature"), ("QualityMarker", "airTemperature"), ("QualityMarker", "pressure")],
)
def test_any_ioda_mark_flags_its_report(tmp_path, group, name):
    marks = {"PreQC": {"airTemperature": [2, 2]}, group: {name: [0, 14]}}
    table = ioda(tmp_path / "a.nc", ObsValue={"airTemperature": [250.0, 251], "pressure": [5e4, 5e4]}, **marks)
    assert table["source_status"].tolist() == ["", "flagged"]


def test_an_ioda_station_may_give_the_height_of_its_barometer(tmp_path):
    place = {"height": [130.0, 130], "stationElevation": [100.0, 100], "dateTime": [1709596800, -(2**63) + 2]}
    values = {"airTemperature": [280.0, 281], "stationPressure": [99000, np.nan]}
    table = ioda(tmp_path / "a.nc", MetaData=place, ObsValue=values)
    np.testing.assert_array_equal(table[["pressure", "elevation"]], [[np.nan, 100], [0, 100], [np.nan, 130]])
    assert table["time"].tolist()[:2] == [pd.Timestamp("2024-03-05"), pd.NaT]


@pytest.mark.parametrize(("elevation", "height"), [(9999, 9999), (9999, 10001), (np.nan, np.nan), (8888, 8890)])
def test_an_odd_ioda_elevation_leaves_the_other_stations_at_the_surface(tmp_path, elevation, height):
    place = {"height": [122.0, height], "stationElevation": [120.0, elevation]}
    table = ioda(tmp_path / "a.nc", MetaData=place, ObsValue={"airTemperature": [280.0, 281]})
    assert table["pressure"].isna().tolist() == [True, elevation != 8888]


@pytest.mark.parametrize("levels", [("Level", [5e4, 3e4]), (("Location", "Level"), [[5e4, 3e4]] * 2)])
def test_an_ioda_dimension_may_be_of_levels(tmp_path, levels):
    both = "Location", "Level"
    groups = {
        "MetaData": {"latitude": ("Location", [60.0, 61]), "longitude": ("Location", [20.0, 21]), "pressure": levels},
        "ObsValue": {"airTemperature": (both, [[1.0, 2], [3, 4]]), "stationPressure": ("Location", [5.0, 6])},
        "PreQC": {"airTemperature": (both, [[0, 0], [9, 0]])},
    }
    xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()}).to_netcdf(tmp_path / "a.nc")
    table = read_tables([tmp_path / "a.nc"])
    expected = [[1, 60, 5e4], [2, 60, 3e4], [3, 61, 5e4], [4, 61, 3e4], [5, 60, np.nan], [6, 61, np.nan]]
    np.testing.assert_array_equal(table[["value", "latitude", "pressure"]], expected)
    assert table["value"][table["source_status"] == "flagged"].tolist() == [3]


@pytest.mark.parametrize("origin", ["2024-03-05", "20240305T000000Z", "2024-03-05T02:00+02:00"])
def test_ioda_times_count_from_an_origin_in_any_iso_form(tmp_path, origin):
    hours = xr.DataArray([0, 6], dims="Location", attrs={"units": f"hours since {origin}"})
    ioda(path := tmp_path / "a.nc", ObsValue={"airTemperature": [280.0, 281]})
    hours.to_dataset(name="dateTime").to_netcdf(path, "a", group="MetaData")
    assert read_tables([path])["time"].tolist() == [pd.Timestamp("2024-03-05"), pd.Timestamp("2024-03-05T06")]


@pytest.mark.parametrize(
    ("kind", "vertical", "variable", "pressure"),
    [
        ("AIREP_TEMPERATURE", "70000 2", "air_temperature", 7e4),
        ("VADWND_V_WIND_COMPONENT", "900 3", "northward_wind", 0),
        ("MESONET_TEMPERATURE", "99000 2", "air_temperature", np.nan),
        ("METAR_DEWPOINT_2_METER", "120 -1", "dew_point_temperature", np.nan),
        ("LAND_SFC_PRESSURE", "120 3", "surface_air_pressure", np.nan),
        ("AMDAR_PRESSURE", "9000 3", "AMDAR_PRESSURE", 0),
        ("FLOAT_TEMPERATURE", "500 3", "sea_water_temperature", np.nan),
        ("DRIFTER_U_CURRENT_COMPONENT", "-500 3", "eastward_sea_water_velocity", np.nan),
        ("GPS_PRECIPITABLE_WATER", "0 -2", "GPS_PRECIPITABLE_WATER", np.nan),
        ("SOIL_TEMPERATURE", "0 -1", "SOIL_TEMPERATURE", np.nan),
    ],
)
def test_dart_types_and_repeat_counts(tmp_path, kind, vertical, variable, pressure):
    head = f"obs_sequence\nobs_type_definitions\n1\n7 {kind}\nnum_copies: 1 num_qc: 1\nnum_obs: 1 max_num_obs: 1\n"
    body = f"observation\nData QC\nfirst: 1 last: 1\nOBS 1\n275.\n0.\n3*-1\nobdef\nloc3d\n2*0.5, {vertical}\nkind\n7\n"
    (row,) = read_tables([saved(tmp_path / "a", f"{head}{body}0, 153470\n4.\n".encode())]).to_dict("records")
    assert (row["variable"], row["error"], row["latitude"]) == (variable, 2, np.degrees(0.5))
    np.testing.assert_equal(row["pressure"], pressure)
    assert row.get("depth") == (500 if "500" in vertical else None)


@pytest.mark.parametrize(
    ("values", "given", "units"),
    [([5500, 55], {}, ["m", "%"]), ([54000, 0.5], {}, ["m2 s-2", "1"]), ([5500, 1], {"rh": "%"}, ["m", "%"])],
)
def test_odb_heights_and_humidities_in_either_centres_units(tmp_path, values, given, units):
    held = {"varno": [1, 29], "obsvalue": values, "lat": 60.0, "lon": 20.0, "vertco_type": 1, "vertco_reference_1": 5e4}
    pytest.importorskip("pyodc").encode_odb(pd.DataFrame(held), str(tmp_path / "a"))
    assert read_tables([tmp_path / "a"], ReadingOptions(given))["units"].tolist() == units


def test_odb_places_a_report_by_each_of_its_vertical_codes(tmp_path):
    held = {"varno": [2, 2, 2, 2, 224, 119], "vertco_type": [11, 13, 15, 5, 10, 7], "vertco_reference_1": 30.0}
    place = {"obsvalue": 1.0, "lat": 60.0, "lon": 20.0}
    pytest.importorskip("pyodc").encode_odb(pd.DataFrame(held | place), str(tmp_path / "a"))
    table = read_tables([tmp_path / "a"])
    np.testing.assert_array_equal(table["pressure"], [30, 30, 30, 0, np.nan, np.nan])
    assert table.dropna(subset="depth")[["variable", "depth"]].to_numpy().tolist() == [
        ["sea_water_practical_salinity", 30]
    ]
