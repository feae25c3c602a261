"""Every real observation file against its format's own library, or against values read off the text."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from tests.cases import misfit
from tests.io.observations.tables import read_tables


@pytest.fixture
def folder(data):
    return data / "observations"


def of(table, variable):
    return table[table["variable"] == variable]


def analyse(observations, **keys):
    """Against a global state at rest, whose names are not the files'."""
    coords = {
        "level": ("level", [1050.0, 500, 1], {"units": "hPa"}),
        "lat": np.linspace(-90, 90, 7),
        "lon": np.arange(0, 360, 30),
    }
    aloft = {"ta": (250, "K"), "ua": (0, "m/s"), "va": (0, "m/s"), "zg": (0, "m")}
    surface = {"T2": (10, "degC"), "u10": (0, "knots"), "v10": (0, "knots"), "sp": (1100, "hPa")}
    fields = {
        name: (list(coords), np.full((3, 7, 12), value), {"units": unit}) for name, (value, unit) in aloft.items()
    }
    fields |= {
        name: (["lat", "lon"], np.full((7, 12), value), {"units": unit}) for name, (value, unit) in surface.items()
    }
    static = {name: {"sigma": 1, "length": "4000 km"} for name in fields}
    keys = {"quality_control": False, "errors": dict.fromkeys(fields, 1000), **keys}
    config = {"method": "3dvar", "static": {"variables": static}, "observations": keys}
    return hybridvar.analyse(
        config, background=xr.Dataset(fields, coords).astype(float), observations=observations
    ).feedback.to_dataframe()


def test_both_ioda_namings_give_what_the_library_reads(folder):
    old, new = (read_tables([folder / f"sfc_tv_obs_2018041500_v{version}names.nc4"]) for version in (2, 3))
    pd.testing.assert_frame_equal(old, new)
    with netCDF4.Dataset(folder / "sfc_tv_obs_2018041500_v3names.nc4") as file:
        for column, name in ("value", "ObsValue"), ("error", "ObsError"):
            np.testing.assert_array_equal(new[column], file[f"{name}/virtualTemperature"][:])
        np.testing.assert_array_equal(new["source_status"] == "flagged", file["PreQC/virtualTemperature"][:] > 3)
        np.testing.assert_array_equal(new["longitude"], file["MetaData/longitude"][:])
    assert (new["station"][2], new["time"][0], new["type"][0]) == ("06151", pd.Timestamp("2018-04-14T22:30"), "187")
    assert new["pressure"].isna().all()
    assert set(analyse(new)["status"]) == {"unknown_variable"}  # a virtual temperature is not a temperature


def test_an_ioda_sounding_has_its_winds_as_components_and_no_level_without_a_pressure(folder):
    feedback = analyse(path := folder / "gdas.t12z.adpupa_bufr_nc002001.tm00.nc")
    with netCDF4.Dataset(path) as file:
        t, speed, direction, pressure = (
            file[f"ObsValue/{name}"][:].ravel() for name in ("airTemperature", "windSpeed", "windDirection", "pressure")
        )
    np.testing.assert_allclose(of(feedback, "air_temperature")["fg_depar"], t.compressed() - 250.0, atol=1e-9)
    u, v, placed = of(feedback, "eastward_wind"), of(feedback, "northward_wind"), ~pressure.mask[~speed.mask]
    assert u["status"].tolist() == np.where(placed, "used", "invalid_pressure").tolist()
    blowing_from = -(v["fg_depar"].to_numpy() + 1j * u["fg_depar"].to_numpy())
    np.testing.assert_allclose(
        blowing_from[placed], (speed * np.exp(1j * np.radians(direction))).compressed()[placed], atol=1e-5
    )


def test_dart_text(folder):
    table = read_tables([folder / "obs_seq.final.1000"])
    second = table.iloc[1]
    assert (second["variable"], second["value"], second["error"], second["pressure"]) == (
        "eastward_wind",
        18.4,
        2.5,
        23950,
    )
    assert (second["longitude"], second["latitude"]) == pytest.approx((274.46, 40.01))
    assert second["time"] == pd.Timestamp("2019-12-01T21:00:03")
    assert (len(table), (table["source_status"] == "flagged").sum()) == (1000, 271)

    feedback = analyse(folder / "obs_seq.out.GSI.small", errors={})
    assert feedback["fg_depar"][0] == pytest.approx(1006.79998779297 - 1100)
    assert feedback["error_used"][0] == pytest.approx(11151.9074440002**0.5 / 100)
    with pytest.raises(InputError, match=r"binary.*obs_sequence_tool"):
        read_tables([folder / "obs_seq.final.binary.small"])


def test_the_transform_from_a_dart_file_is_the_dense_one(folder):
    lines = (folder / "obs_seq.final.1000").read_text().splitlines()
    starts = [number for number, line in enumerate(lines) if line.startswith("OBS")]
    copies = np.array([lines[start + 1 : start + 168] for start in starts], float)
    variance = np.array([lines[start + 175] for start in starts], float)
    kept = copies[:, 166] == 0
    priors = copies[kept, 5:165:2]
    scaled = (priors - priors.mean(axis=1, keepdims=True)) / np.sqrt(79 * variance[kept, None])
    departures = hybridvar.read_departures(folder / "obs_seq.final.1000")
    transform = hybridvar.etkf_transform(departures.departures, departures.errors)
    assert departures.departures.shape == (729, 80)
    assert misfit(transform @ transform, np.linalg.inv(np.eye(80) + scaled.T @ scaled)) < 1e-10

    members = np.random.default_rng(0).standard_normal((80, 6))
    config = {
        "method": "etkf",
        "input": {"periodic": True},
        "perturbations": {"departures": folder / "obs_seq.final.1000"},
    }
    result = hybridvar.analyse(config, ensemble=xr.Dataset({"t": (("member", "x"), members)}))
    centred, innovation = (
        members - members.mean(axis=0),
        (copies[kept, 0] - priors.mean(axis=1)) / np.sqrt(variance[kept]),
    )
    assert misfit(result.members["t"] - result.analysis["t"], transform @ centred) < 1e-10
    assert misfit(result.increment["t"], innovation @ scaled @ transform @ transform @ centred / np.sqrt(79)) < 1e-10
    with pytest.raises(InputError, match="80 members, and the ensemble 5"):
        hybridvar.analyse(config, ensemble=xr.Dataset({"t": (("member", "x"), members[:5])}))


@pytest.mark.parametrize("name", ["example.odb", "data1.odb"])
def test_odb_gives_what_pyodc_reads(folder, name):
    held, table = pytest.importorskip("pyodc").read_odb(str(folder / name), single=True), read_tables([folder / name])
    np.testing.assert_array_equal(table["value"], held["obsvalue@body"].where(held["obsvalue@body"] > -1e30))
    np.testing.assert_array_equal(table["latitude"], held["lat@hdr"])
    active = (held["datum_status@body"] == 1) & (held["report_status@hdr"] == 1)
    np.testing.assert_array_equal(table["source_status"] == "", active)
    if name == "data1.odb":
        np.testing.assert_array_equal(table["error"], held["final_obs_error@errstat"])
        assert (table["time"][0], table["station"][0]) == (pd.Timestamp("2017-04-17T15"), "61997")
        assert table["elevation"][0] == pytest.approx(146)
    else:
        feedback, sounding = analyse(folder / name), active & (held["varno@body"] == 2)
        np.testing.assert_allclose(feedback["fg_depar"][sounding], held["obsvalue@body"][sounding] - 250)
        np.testing.assert_array_equal(feedback["pressure"][sounding], held["vertco_reference_1@body"][sounding])
        assert (feedback["status"] == "used").sum() == (active & held["varno@body"].isin([2, 3, 4])).sum()


def test_odb_members_are_matched_by_observation_and_not_by_row(folder, tmp_path):
    pyodc, rng = pytest.importorskip("pyodc"), np.random.default_rng(0)
    held = pyodc.read_odb(str(folder / "example.odb"), single=True).drop(columns="wigosid@hdr")
    held = held[(held["datum_status@body"] == 1) & (held["varno@body"] != 7)].reset_index(drop=True)
    departures = rng.standard_normal((len(held), 4))
    for member in range(4):
        of_member = held.assign(**{"fg_depar@body": departures[:, member]})
        of_member.loc[member, "datum_status@body"] = 4  # each has rejected another row
        pyodc.encode_odb(
            of_member.sample(frac=1, random_state=member), str(tmp_path / f"member{member}.odb"), rows_per_frame=200
        )
    from_odb = hybridvar.read_departures(tmp_path / "member*.odb", errors={"t": 1, "u": 2, "v": 2})
    expected = hybridvar.etkf_transform(departures[4:], np.where(held["varno@body"] == 2, 1, 2)[4:])
    assert misfit(hybridvar.etkf_transform(from_odb.departures, from_odb.errors), expected) < 1e-12
    with pytest.raises(InputError, match="have no error"):
        hybridvar.read_departures(tmp_path / "member*.odb")
    with pytest.raises(InputError, match="one ODB-2 file for each member"):
        hybridvar.read_departures(folder / "example.odb")


def first_messages(path, count, target):
    content, end = path.read_bytes(), 0
    for _ in range(count):
        start = content.index(b"BUFR", end)
        end = start + int.from_bytes(content[start + 4 : start + 7], "big")
    target.write_bytes(content[:end])
    return target


@pytest.mark.parametrize(
    ("name", "messages", "key", "total"),
    [
        ("temp.bufr", 25, "airTemperature", 18742),
        ("aircraft_mrar_compressed.bufr", 2, "airTemperature", 186),
        ("obs_3day.bufr", 200, "airTemperatureAt2M", 1471),
    ],
)
@pytest.mark.long
def test_bufr_gives_what_pdbufr_reads(folder, tmp_path, name, messages, key, total):
    pdbufr, path = pytest.importorskip("pdbufr"), first_messages(folder / name, messages, tmp_path / "part")
    columns = [key, "latitude", "longitude", "data_datetime", "pressure", "flightLevel", "WMO_station_id"]
    held = pdbufr.read_bufr(path, columns, required_columns=[key]).dropna(subset=key)
    temperatures = of(read_tables([path]), "air_temperature")
    for column, theirs in (
        ("value", key),
        ("latitude", "latitude"),
        ("longitude", "longitude"),
        ("time", "data_datetime"),
    ):
        assert temperatures[column].tolist() == held[theirs].tolist()
    if name == "temp.bufr":
        assert temperatures["pressure"].tolist() == held["pressure"].tolist()
        assert temperatures["station"].tolist() == [f"{number:05d}" for number in held["WMO_station_id"]]
    elif name == "obs_3day.bufr":
        assert temperatures["pressure"].isna().all()
        np.testing.assert_allclose(of(analyse(path), "air_temperature")["fg_depar"], held[key] - 283.15, atol=1e-9)
    else:  # against the table of the ICAO atmosphere
        table = np.interp(
            held["flightLevel"],
            [0, 1457, 3012, 5574, 9164, 11784, 13608],
            np.log([1013.25, 850, 700, 500, 300, 200, 150]),
        )
        np.testing.assert_allclose(temperatures["pressure"], 100 * np.exp(table), rtol=0.007)
    assert len(of(read_tables([folder / name]), "air_temperature")) == total


def test_uncompressed_subsets_keep_their_own_places(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in ("dataCategory", 0), ("numberOfSubsets", 2), ("compressedData", 0):
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_array(message, "unexpandedDescriptors", [307080])
    given = {
        "latitude": [60, 61],
        "longitude": [10, 11],
        "airTemperature": [280, 281],
        "windSpeed": [0, 5],
        "windDirection": [0, 90],
    }
    for key, values in given.items():
        eccodes.codes_set_array(message, key, list(map(float, values)))
    eccodes.codes_set(message, "pack", 1)
    (tmp_path / "synop").write_bytes(b"ISMN01 ENMI 010000\r\r\n" + eccodes.codes_get_message(message))
    feedback = analyse(tmp_path / "synop")
    assert of(feedback, "air_temperature")[["latitude", "value"]].round(9).to_numpy().tolist() == [[60, 280], [61, 281]]
    assert of(feedback, "eastward_wind")["fg_depar"].tolist() == pytest.approx([0, -5 * 3600 / 1852])


@pytest.mark.parametrize(
    "name", ["temp.bufr", "example.odb", "obs_seq.final.1000", "sfc_tv_obs_2018041500_v3names.nc4"]
)
def test_a_file_that_was_cut_short_is_refused(folder, name, tmp_path):
    (tmp_path / name).write_bytes((folder / name).read_bytes()[:15001])
    with pytest.raises(InputError, match=name):
        read_tables([tmp_path / name])


def test_a_wide_table_in_celsius_and_knots(folder):
    path, units = folder / "UPA_obs.csv", {"pressure": "hPa", "temperature": "degC", "height": "m"}
    units |= dict.fromkeys(["speed", "u_wind", "v_wind"], "knots")
    held, feedback = pd.read_csv(path), analyse(path, units=units)
    np.testing.assert_allclose(
        of(feedback, "temperature")["fg_depar"], (held["temperature"] + 23.15).where(held["latitude"].notna())
    )
    assert (of(feedback, "height")["status"] == "invalid_position").sum() == 39
    assert set(of(feedback, "speed")["status"]) == {"duplicate"}
    from_speed = of(analyse(held.drop(columns=["u_wind", "v_wind"]), units=units), "eastward_wind")["fg_depar"]
    np.testing.assert_allclose(from_speed, of(feedback, "u_wind")["fg_depar"], atol=1e-9)
    assert from_speed.max() == pytest.approx(held["u_wind"][held["latitude"].notna()].max() * 1852 / 3600)
    with pytest.warns(hybridvar.HybridvarWarning) as said:
        analyse(path)
    assert any("have no units" in str(warning.message) for warning in said)


def test_the_authors_own_table_is_used_through_the_table_of_names(data):
    config = {"method": "etkf", "observations": {"names": {"observation": "t2m"}, "errors": {"t2m": 2}}}
    source = pd.read_csv(path := data / "uwme/source_table.csv")
    feedback = hybridvar.analyse(config, ensemble=data / "uwme/ensemble.nc", observations=path).feedback
    assert abs(feedback["fg_depar"] - (source["observation"] - source.iloc[:, :8].mean(axis=1)).to_numpy()).max() < 1e-3
    for name in "srft.rda", "srftGrid.rda":
        with pytest.raises(InputError, match="Save it as CSV"):
            hybridvar.inspect(data / "uwme" / name)
