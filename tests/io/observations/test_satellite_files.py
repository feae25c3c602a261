"""Radiances and satellite winds in BUFR and IODA, against what ecCodes and netCDF4 give."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.io.observations.quality_indicators import of_low_quality
from tests.io.observations.tables import read_tables
from tests.small import analyse, field, fields, rows, said, saved, statuses

eccodes = pytest.importorskip("eccodes")
IODA = "amsua_n19.20211211T210000Z.nc4"
CLOCK = {"year": 2024, "month": 3, "day": 5, "hour": 12, "minute": 0}


def from_eccodes(path, keys):
    """Return each key's value in each report of a compressed file, with NaN for a missing one."""
    messages = []
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "unpack", 1)
            count = eccodes.codes_get(handle, "numberOfSubsets")
            messages.append([np.resize(eccodes.codes_get_double_array(handle, f"#{key}"), count) for key in keys])
            eccodes.codes_release(handle)
    values = np.hstack(messages)
    return np.where(values == eccodes.CODES_MISSING_DOUBLE, np.nan, values)


def uncompressed(sequence, category, count, replications=(), **values):
    """Return a message of `count` reports. An element's values are all its occurrences, or else one for them all."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"dataCategory": category, "compressedData": 0, "masterTablesVersionNumber": 35, "numberOfSubsets": count}
    for key, value in header.items():
        eccodes.codes_set(handle, key, value)
    if replications:
        kind = "ExtendedDelayed" if sequence == 310061 else "Delayed"
        eccodes.codes_set_array(handle, f"input{kind}DescriptorReplicationFactor", list(replications))
    eccodes.codes_set_array(handle, "unexpandedDescriptors", np.atleast_1d(sequence).tolist())
    for key, given in ({"latitude": 60, "longitude": 22} | CLOCK | values).items():
        eccodes.codes_set_double_array(handle, key, np.resize(given, eccodes.codes_get_size(handle, key)).astype(float))
    eccodes.codes_set(handle, "pack", 1)
    return eccodes.codes_get_message(handle)


@pytest.mark.parametrize(
    ("name", "instrument", "satellite", "channels", "flagged"),
    [
        ("amsa_55", "amsua", "metopa", 15, {3, 8}),
        ("mhsa_55", "mhs", "metopa", 5, set()),
        ("atms_201", "atms", "snpp", 22, set()),
    ],
)
def test_radiances_in_bufr_are_those_of_eccodes(data, name, instrument, satellite, channels, flagged):
    path = data / "remote" / f"{name}.bufr"
    table = read_tables([path])
    keys = ["1#latitude", "1#satelliteZenithAngle", "1#fieldOfViewNumber", "1#second"]
    keys += [f"{channel}#brightnessTemperature" for channel in range(1, channels + 1)]
    latitude, zenith, position, second, *temperatures = from_eccodes(path, keys)
    temperatures = np.transpose(temperatures)
    footprint, column = np.nonzero(np.isfinite(temperatures))
    expected = [
        temperatures[footprint, column],
        column + 1,
        latitude[footprint],
        zenith[footprint],
        position[footprint],
    ]
    np.testing.assert_array_equal(table[["value", "channel", "latitude", "zenith_angle", "scan_position"]].T, expected)
    np.testing.assert_allclose(table["time"].dt.second + table["time"].dt.microsecond / 1e6, second[footprint])
    labels = table[["variable", "type", "instrument", "satellite"]].drop_duplicates().to_numpy().tolist()
    assert labels == [["brightness_temperature", instrument, instrument, satellite]]
    assert set(table["channel"][table["source_status"] == "flagged"]) == flagged
    # From 830 km up, the sine of the zenith angle is 1.13 times that of the scan angle.
    from_scan = np.degrees(np.arcsin(1.13 * np.abs(np.sin(np.radians(table["scan_angle"])))))
    np.testing.assert_allclose(from_scan, table["zenith_angle"], atol=0.5)


def test_uncompressed_footprints_may_differ_in_their_channels_and_flags(tmp_path):
    atms = {"satelliteInstruments": 621, "channelNumber": [6, 7, 9, 6, 8], "latitude": [60, 61]}
    atms |= {"brightnessTemperature": [251, 252, 253, 254, 255], "channelDataQualityFlags": [0, 2**9, 2**7, 0, 0]}
    amsub = {"satelliteSensorIndicator": 4, "brightnessTemperature": np.arange(230, 240), "satelliteIdentifier": 999}
    amsub |= {"tovsOrAtovsOrAvhrrInstrumentationChannelNumber": np.arange(43, 48)}
    amsub |= {"fieldOfViewQualityFlagsForAtovs": [2**21, 0], "scanLineStatusFlagsForAtovs": [2**21, 2**23]}
    messages = uncompressed(310061, 21, 2, (3, 2), **atms), uncompressed(310010, 3, 2, **amsub)
    table = read_tables([saved(tmp_path / "a", *messages)])
    assert table["value"].tolist() == pytest.approx([251, 252, 253, 254, 255, *range(230, 240)])
    assert table["channel"].tolist() == [6, 7, 9, 6, 8] + [1, 2, 3, 4, 5] * 2
    assert table["latitude"][:5].tolist() == pytest.approx([60, 60, 60, 61, 61])
    assert table["instrument"].tolist() == ["atms"] * 5 + ["amsub"] * 10 and str(
        table["satellite"].iloc[-1]
    ).startswith("999")
    assert np.flatnonzero(table["source_status"] == "flagged").tolist() == [1, 6, 10, 11, 12, 13, 14]


@pytest.mark.parametrize(("name", "satellite", "rank"), [("amv2_87", "meteosat9", 2), ("goes_87", "goes13", 1)])
def test_satellite_winds_in_bufr_have_the_quality_that_owes_nothing_to_a_forecast(data, name, satellite, rank):
    path = data / "remote" / f"{name}.bufr"
    table = read_tables([path])
    keys = "1#windSpeed", "1#windDirection", "1#pressure", "1#longitude", "1#windSpeed" + "->percentConfidence" * rank
    speed, direction, *others = from_eccodes(path, keys)
    for variable, values in ("wind_speed", speed), ("wind_from_direction", direction):
        winds = table[table["variable"] == variable]
        np.testing.assert_array_equal(
            winds[["value", "pressure", "longitude", "quality_indicator"]].T, [values, *others]
        )
    assert set(table["type"]) == {"satwind"} and set(table["satellite"]) == {satellite}
    assert of_low_quality(table, None).sum() == 2 * np.sum(others[-1] < 80) > 0


def test_the_lowest_quality_flags_both_components_and_the_rest_have_a_satellites_error(tmp_path):
    winds = {"windSpeed": [10, 10, 10], "windDirection": [270, 0, 270], "pressure": 30000, "latitude": [59, 60, 61]}
    winds |= {
        "standardGeneratingApplication": [6, 5, 7, 3],
        "percentConfidence": [99, 79, 9, 9, 9, 80, 9, 9, 9, 50, 9, 9],
    }
    path = saved(tmp_path / "a", uncompressed(310077, 5, 3, [0] * 12, **winds))
    levels = {"level": ("level", [850.0, 300], {"units": "hPa"})}
    state = fields(levels, u=field([0, 0], "m/s", "level"), v=field([0, 0], "m/s", "level"))
    result = analyse(state, path)
    assert statuses(result) == ["flagged", "used", "flagged"] * 2
    assert result.feedback["fg_depar"].values == pytest.approx([10, 0, 10, 0, -10, 0], abs=1e-6)
    assert result.feedback["quality_indicator"].values.tolist() == [79, 80, 50] * 2
    of_a_sonde = analyse(state, read_tables([path]).assign(type="temp"))
    assert statuses(of_a_sonde) == ["used"] * 6
    assert result.feedback["error_used"].values == pytest.approx([4.6] * 6)
    assert statuses(analyse(state, path, {"lowest_quality": 60})) == ["used", "used", "flagged"] * 2


def test_radiances_in_ioda_are_the_files_own(data):
    table = read_tables([data / "remote" / IODA])
    with netCDF4.Dataset(data / "remote" / IODA) as file:
        values, errors, marks = (
            file[f"{group}/brightnessTemperature"][:] for group in ("ObsValue", "ObsError", "PreQC")
        )
        zenith, position, angle = (
            file[f"MetaData/sensor{name}"][:] for name in ("ZenithAngle", "ScanPosition", "ViewAngle")
        )
    footprint, column = np.nonzero(~np.ma.getmaskarray(values))
    expected = [values[footprint, column], errors[footprint, column], column + 1]
    expected += [np.abs(zenith)[footprint], position[footprint], angle[footprint]]
    columns = table[["value", "error", "channel", "zenith_angle", "scan_position", "scan_angle"]]
    np.testing.assert_array_equal(columns.T, expected)
    np.testing.assert_array_equal(table["source_status"] == "flagged", np.abs(marks[footprint, column]) > 3)
    assert table[["type", "instrument", "satellite"]].drop_duplicates().to_numpy().tolist() == [
        ["amsua", "amsua", "noaa19"]
    ]


def ioda(path, observed, metadata=None, attributes=None):
    """Write two locations, and the channels 5 and 7."""
    xr.Dataset(coords={"Channel": [5, 7]}, attrs=attributes).to_netcdf(path)
    places = {"latitude": [60.0, 61], "longitude": [20.0, 21]} | (metadata or {})
    for group, variables in ("MetaData", places), ("ObsValue", observed):
        arrays = {name: (("Location", "Channel")[: np.ndim(values)], values) for name, values in variables.items()}
        xr.Dataset(arrays).to_netcdf(path, "a", group=group)
    return path


@pytest.mark.parametrize(
    ("file", "metadata", "attributes", "expected"),
    [
        ("mhs_metop-b_obs.nc", {}, {}, ("mhs", "metopb")),
        ("mhs_n19.nc", {"satelliteIdentifier": [225, 225]}, {"sensor": 621}, ("atms", "noaa20")),
        ("amsua.nc", {}, {"sensor": "TEMPEST", "platform": "NPP"}, ("tempest", "snpp")),
        ("a.nc", {}, {}, ("unknown", None)),
    ],
)
def test_what_an_ioda_file_states_of_its_instrument_outranks_its_name(tmp_path, file, metadata, attributes, expected):
    observed = {"brightnessTemperature": [[250.0, 240], [np.nan, 241]]}
    table = read_tables([ioda(tmp_path / file, observed, metadata, attributes)])
    assert table["channel"].tolist() == [5, 7, 7] and table["latitude"].tolist() == [60, 60, 61]
    assert (table["instrument"][0], table.get("satellite", [None])[0]) == expected


def test_a_files_own_surface_goes_with_its_footprints(tmp_path):
    observed = {"brightness_temperature_3": [250.0, 240]}  # as the oldest files name a channel
    metadata = {"landOrSeaQualifier": [1, 2], "landAreaFraction": [0.1, np.nan], "iceAreaFraction": [0.0, 0.9]}
    table = read_tables([ioda(tmp_path / "a.nc", observed, metadata)])
    surface = ["channel", "land_area_fraction", "sea_ice_area_fraction"]
    assert table[surface].to_numpy().tolist() == [[3, 0.1, 0], [3, 0.5, 0.9]]
    sequence = [301011, 301012, 301021, 13040, 5042, 12163]
    message = uncompressed(sequence, 21, 2, surfaceFlag=[5, 9], channelNumber=3, brightnessTemperature=250)
    assert read_tables([saved(tmp_path / "b", message)])[surface].to_numpy().tolist() == [[3, 0, 0], [3, 0, 1]]


def test_satellite_winds_in_ioda_have_their_quality(tmp_path):
    metadata = {"pressure": [5e4, 4e4], "qiWithForecast": [99.0, 95], "qiWithoutForecast": [60.0, np.nan]}
    table = read_tables([ioda(tmp_path / "a.nc", {"windEastward": [3.0, 4], "windNorthward": [5.0, 6]}, metadata)])
    assert table["quality_indicator"].tolist() == [60, 95] * 2 and set(table["type"]) == {"satwind"}
    assert table["pressure"].tolist() == [5e4, 4e4] * 2


def test_the_name_of_one_channel_keeps_its_meaning_in_a_configuration(tmp_path):
    path = ioda(tmp_path / "a.nc", {"brightnessTemperature": [[252.0, 240], [252, 241]]})
    state = fields(tb=field(250, "K"))
    result = analyse(
        state, path, {"names": {"brightnessTemperature_5": "tb"}, "errors": {"brightnessTemperature_5": 2}}
    )
    assert result.feedback["variable"].values.tolist() == ["brightnessTemperature_5", "brightnessTemperature_7"] * 2
    assert statuses(result) == ["used", "unknown_variable"] * 2 and "brightnessTemperature_7" in said(result)
    assert float(result.increment["tb"].mean()) == pytest.approx(2 / 3)
    by_field = analyse(state.rename(tb="brightnessTemperature_5"), path, {"errors": {"brightnessTemperature_5": 2}})
    assert statuses(by_field) == statuses(result)
    one_field = analyse(state.rename(tb="brightness_temperature"), path, {"errors": {"brightness_temperature": 2}})
    assert statuses(one_field) == ["unknown_variable"] * 4

    usage = {"names": {"brightness_temperature": "tb"}, "errors": {"tb": 2, "brightnessTemperature_7": 9}}
    result = analyse(state, path, usage | {"exclude": {"variable": "brightnessTemperature_5"}})
    assert statuses(result) == ["excluded", "used"] * 2 and result.feedback["error_used"].values.tolist() == [2, 9] * 2


@pytest.mark.long
def test_inspect_describes_each_channel(data):
    inspection = hybridvar.inspect([data / "remote" / "mhsa_55.bufr", data / "remote" / "goes_87.bufr"])
    listed = inspection.table.set_index("variable")
    assert listed.index.tolist() == [*(f"mhs metopa {n}" for n in range(1, 6)), "wind_speed", "wind_from_direction"]
    assert listed["count"].tolist() == [1170] * 5 + [280] * 2 and "errors" not in inspection.configuration
    facts = pd.Series(inspection.summary["facts"])
    assert facts[["instrument", "satellite", "scan position"]].tolist() == ["mhs", "goes13, metopa", "1 to 90"]


def test_a_real_covariance_weighs_the_channels_of_a_footprint_and_need_not_have_excluded_ones(data):
    path = data / "remote" / "Rcov_iasibsea.nc"
    given = xr.load_dataset(path)["covariance"]
    covariance = given.values[-6:, -6:].astype(float)
    innovation = np.linspace(0.1, 0.6, 6)
    table = rows("tb", [*(250 + innovation), 250], instrument="iasi", channel=[*given["channel"].values[-6:], 2])
    usage = {"correlations": {"iasi": {"channels": path}}}
    state = fields(tb=field(250, "K"))
    result = analyse(state, table, usage | {"exclude": {"channel": 2}})
    expected = np.linalg.solve(1 + covariance, innovation).sum()
    assert float(result.increment["tb"].mean()) == pytest.approx(expected, rel=1e-4)
    assert abs(expected - np.linalg.solve(1 + np.diag(covariance.diagonal()), innovation).sum()) > 1e-3
    with pytest.raises(hybridvar.InputError, match=r"has no channel '2'.*observations\.exclude"):
        analyse(state, table, usage)


def test_an_instrument_without_an_operator_is_named(tmp_path):
    observed = {"brightnessTemperature": [[250.0, 240], [250, 241]]}
    path = ioda(tmp_path / "a.nc", observed, {"sensorZenithAngle": [10.0, 20]}, {"sensor": 574})
    state = fields({"level": ("level", [900.0, 300, 10], {"units": "hPa"})}, t=field([280, 230, 220], "K", "level"))
    result = analyse(state, path, {"errors": {"brightness_temperature": 1}})
    assert statuses(result) == ["operator_failed"] * 4 and "amsub" in said(result)
