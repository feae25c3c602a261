"""Occultations and zenith delays in BUFR, IODA and NetCDF, against what the libraries give."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from tests.io.observations.tables import read_tables
from tests.io.observations.test_source_marks import bufr
from tests.observations.remote.test_gnss import PLACE, RADIUS, RAY, isothermal
from tests.small import saved

eccodes = pytest.importorskip("eccodes")


def decoded(path, *keys):
    """Return each key's values in each message of a file, with NaN for the missing ones."""
    messages = []
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "unpack", 1)
            arrays = [eccodes.codes_get_double_array(handle, key) for key in keys]
            messages.append([np.where(array < -1e99, np.nan, array) for array in arrays])
            eccodes.codes_release(handle)
    return messages


def test_wmos_template_gives_the_corrected_bending_and_the_refractivity(data):
    path = data / "remote" / "cosmic2_20210802.bufr"
    keys = "bendingAngle", "impactParameter", "atmosphericRefractivity", "height", "latitude"
    ((bending, impact, refractivity, height, latitude),) = decoded(path, *keys)
    table = read_tables([path])
    rays, levels = (table[table["variable"] == name] for name in ("bending_angle", "refractivity"))
    expected = np.column_stack([bending[4::6], bending[5::6], impact[2::3], latitude[1:]])
    columns = ["value", "measurement_error", "impact_parameter", "latitude"]
    np.testing.assert_array_equal(rays[columns], expected[np.isfinite(bending[4::6])])
    expected = np.column_stack([refractivity[::2], height, latitude[1:]])
    np.testing.assert_allclose(levels[["value", "height", "latitude"]], expected[np.isfinite(refractivity[::2])], 1e-3)
    assert rays[["radius_of_curvature", "geoid_undulation"]].iloc[0].tolist() == pytest.approx([6358230.5, -24.83])
    assert set(table["station"]) == {"755-G16"} and set(table["time"]) == {pd.Timestamp("2021-08-02 11:57:11")}
    assert len(rays) > 200 and len(levels) > 200 and not table["source_status"].any()


def test_ecmwfs_template_has_no_errors_between_its_values(data):
    path = data / "remote" / "rado_250.bufr"
    (expected,) = decoded(path, "bendingAngle", "impactParameter", "bendingAngle->firstOrderStatisticalValue")
    table = read_tables([path])
    expected = np.transpose(expected)[np.isfinite(expected[0])]
    np.testing.assert_array_equal(table[["value", "impact_parameter", "measurement_error"]], expected)
    assert len(table) > 100 and table["latitude"].between(15, 19).all()


def test_delays_are_those_towards_the_zenith(data):
    path = data / "remote" / "pgps_110.bufr"
    messages = decoded(path, "#1#atmosphericPathDelayInSatelliteSignal", "heightOfStation", "latitude")
    table = read_tables([path])
    np.testing.assert_array_equal(table[["value", "elevation", "latitude"]], np.hstack(messages).T)
    assert len(table) == 492 and table["station"].iloc[0] == "ARD2-LPTR" and not table["source_status"].any()


@pytest.mark.parametrize(("flags", "status"), [(512, "flagged"), (256, "")])
def test_a_poor_delay_is_flagged(tmp_path, flags, status):
    delay = {"atmosphericPathDelayInSatelliteSignal": 2.3, "estimatedErrorInAtmosphericPathDelay": 0.002}
    content = bufr([307022], 0, **PLACE, **delay, elevation=90.0, qualityFlagsForGroundBasedGnssData=flags)
    (row,) = read_tables([saved(tmp_path / "a", content)]).to_dict("records")
    assert (row["source_status"], row["value"], row["measurement_error"]) == (status, pytest.approx(2.3), 0.002)


@pytest.mark.long
def test_profiles_in_netcdf_keep_their_flags(data):
    profiles = xr.load_dataset(path := data / "remote" / "kompsat5.nc")
    table = read_tables([path])
    for name, column in ("bending_angle", "impact_parameter"), ("refractivity", "height"):
        expected = profiles[[name, column, "flags", "latitude"]].to_dataframe().dropna(subset=name)
        rows = table[table["variable"] == name]
        np.testing.assert_array_equal(rows[["value", column, "latitude"]], expected[[name, column, "latitude"]])
        np.testing.assert_array_equal(rows["source_status"] == "flagged", expected["flags"] >= 32768)


@pytest.mark.parametrize(
    "names",
    [
        "bendingAngle atmosphericRefractivity zenithTotalDelay impactParameterRO earthRadiusCurvature geoidUndulation "
        "height stationElevation satelliteIdentifier qualityFlags",
        "bending_angle refractivity total_zenith_delay impact_parameter earth_radius_of_curvature "
        "geoid_height_above_reference_ellipsoid altitude station_altitude occulting_sat_id qfro",
    ],
)
def test_ioda_in_both_namings(tmp_path, names):
    values = [
        (0.01, "radians"),
        (150, "N"),
        (2300, "mm"),
        (6377, "km"),
        (6.37e6, "m"),
        (40, "m"),
        (5e3, "m"),
        (80, "m"),
    ]
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("Location", 2)
        keys = [f"{'ObsValue' if place < 3 else 'MetaData'}/{name}" for place, name in enumerate(names.split())]
        contents = dict(zip(keys, [*values, (825, ""), ([0, 1024], "")], strict=True))
        contents |= {f"MetaData/{name}": (value, "") for name, value in PLACE.items()}
        for key, (value, units) in (contents | {f"ObsError/{names.split()[0]}": (0, "")}).items():
            file.createVariable(key, "f8", "Location").units = units
            file[key][:] = value
    table = read_tables([tmp_path / "a.nc"])
    assert table["variable"][::2].tolist() == ["bending_angle", "refractivity", "zenith_total_delay"]
    np.testing.assert_allclose(table["value"][::2], [0.01, 150, 2.3])
    assert [table["impact_parameter"][0], table["height"][2], table["elevation"][4]] == pytest.approx([6377e3, 5e3, 80])
    assert table["source_status"].tolist() == ["", "", "", "flagged", "", ""] and table["error"].isna().all()


@pytest.mark.filterwarnings("ignore::hybridvar.errors.HybridvarWarning")
def test_a_profile_counts_once_and_a_geopotential_height_is_refused():
    ray = RAY | {"impact_parameter": RADIUS + 9e3, "value": 0.01, "station": "both"}
    points = [{"variable": "refractivity", "height": 8e3, "value": 100, "station": name} for name in ("both", "alone")]
    table = pd.DataFrame([ray, *points]).assign(**PLACE)
    fields = hv.from_dataset(isothermal("t", "ps"))  # without a ground, so that nothing is compiled
    assert hv.locate(fields, table).status == ["unknown_ground", "duplicate", "unknown_ground"]
    with pytest.raises(hv.InputError, match="geometric height above sea level, and not 'geopotential_height'"):
        hv.locate(fields, table.rename(columns={"height": "geopotential_height"}))
