"""ODIM and CfRadial are read as xradar reads them, but for its codes, and their gates are averaged soundly."""

import shutil
import sys

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import xradar

from hybridvar.errors import HybridvarWarning, InputError
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.formats.radar import Superobbing
from hybridvar.io.observations.opening import ReadingOptions
from tests.io.observations.radars import GATES, NODATA, RAYS, UNDETECT, cfradial, folded, odim, radial
from tests.io.observations.tables import read_tables

AWAY = "radial_velocity_of_scatterers_away_from_instrument"


def read(path, **settings):
    return read_tables([path], ReadingOptions(radar=Superobbing(**settings)))


def seen(table, u, v):
    azimuth, elevation = np.radians(table["azimuth"]), np.radians(table["elevation_angle"])
    return (u * np.sin(azimuth) + v * np.cos(azimuth)) * np.cos(elevation)


@pytest.mark.parametrize(
    ("name", "moment", "nyquist"),
    [
        pytest.param("seang_volume.h5", "VRADH", 24.069, marks=pytest.mark.long),
        ("avesnes_20230420.h5", "VRADH", 58.605),  # which is given at the file's root
        pytest.param("jma_20230801_cfradial.nc", "VEL", np.nan, marks=pytest.mark.long),
    ],
)
def test_every_gate_has_xradars_value_and_place(data, name, moment, nyquist):
    path = data / "remote" / name
    is_odim = name.endswith(".h5")
    assert format_of(path) == ("ODIM" if is_odim else "CfRadial")
    table = read(path, cell=None, no_echo=False)
    tree = (xradar.io.open_odim_datatree if is_odim else xradar.io.open_cfradial1_datatree)(path).xradar.georeference()
    sweeps = [sweep.to_dataset(inherit="all_coords") for sweep in tree.children.values()]
    for variable, field in [("radial_wind", moment), ("reflectivity", "DBZH")][: 1 + is_odim]:
        expected = []
        for sweep in sweeps:
            values, packing = sweep[field], sweep[field].encoding
            undetect = values.attrs.get("_Undetect", np.nan) * packing.get("scale_factor", 1)
            has_echo = (values.notnull() & ~np.isclose(values, undetect + packing.get("add_offset", 0))).values
            expected.append([sweep[column].values[has_echo] for column in (field, "x", "y", "z")])
        value, x, y, z = np.hstack(expected)
        rows = table[table["variable"] == variable]
        np.testing.assert_allclose(rows["value"], value, atol=1e-5)
        np.testing.assert_allclose(rows["height"], z, atol=6)
        projection = xradar.georeference.get_crs(sweeps[0])
        to_plane = pyproj.Proj(projection)
        assert np.hypot(*np.subtract(to_plane(rows["longitude"], rows["latitude"]), [x, y])).max() < 20
    velocities = table[table["variable"] == "radial_wind"]
    np.testing.assert_allclose(velocities["nyquist_velocity"], nyquist, atol=1e-3)
    assert set(table["type"]) == {"radar"}


def test_a_profile_is_read_as_winds_in_the_middle_of_its_layers(data, tmp_path):
    path = shutil.copyfile(data / "remote/seang_profile.h5", tmp_path / "profile")
    with pytest.warns(HybridvarWarning, match="flight of birds"):
        table = read(path)
    winds = table.pivot(index="height", columns="variable", values="value")
    assert winds.index[:2].tolist() == [300, 500] and len(winds) == 13
    np.testing.assert_allclose(winds.loc[300], [-3.86011839, -10.86953068])

    with h5py.File(path, "r+") as file:  # vol2bird's direction is that of the flight
        del file["dataset1/data12"], file["dataset1/data13"]
    np.testing.assert_allclose(read(path)["value"], table["value"], atol=1e-4)
    with h5py.File(path, "r+") as file:  # a wind's is where it comes from, and heights may be of the middles, in km
        del file["how"].attrs["task"]
        file["dataset1/data5/data"][...] = file["dataset1/data5/data"][...] / 1e3 + 0.1
    np.testing.assert_allclose(read(path)[["value", "height"]], table[["value", "height"]] * [-1, 1], atol=1e-4)


@pytest.mark.parametrize("packing_above", [False, True])
def test_no_echo_is_no_velocity_but_is_no_rain_and_no_data_is_nothing(tmp_path, packing_above):
    values = np.full((RAYS, GATES), 12.0)
    values[:60], values[60:90] = UNDETECT, NODATA
    path = odim(tmp_path / "scan", {"TH": values + 30, "DBZH": values, "VRADH": values}, packing_above=packing_above)
    counts = read(path, cell=None).round({"value": 6}).value_counts(["variable", "value"]) / GATES
    assert counts.to_dict() == {("radial_wind", 12): 90, ("reflectivity", 12): 90, ("reflectivity", 0): 60}
    near = read(path, no_echo=False, farthest=10e3)
    assert set(near["value"].round(6)) == {12} and 7e3 < near["range"].max() < 10e3
    assert set(near["station"]) == {"notest"}


def test_cells_are_right_among_wild_folded_and_still_gates(tmp_path):
    rng = np.random.default_rng(0)
    velocity = radial(9, -12) + rng.normal(0, 1, (RAYS, GATES))
    chance = rng.random(velocity.shape)
    velocity = np.select([chance < 0.15, chance < 0.35], [rng.uniform(-14, 14, velocity.shape), 0], velocity)
    table = read(odim(tmp_path / "scan", {"VRADH": folded(velocity, 14)}, NI=14.0))
    table = table[np.abs(seen(table, 9, -12)) > 3]  # where the gates are not taken for clutter
    assert len(table) > 70 and (table["source_status"] == "").all() and table["value"].abs().max() <= 14
    assert np.abs(folded(table["value"] - seen(table, 9, -12), 14)).max() < 0.8
    assert 1 < table["measurement_error"].median() < 1.6
    assert table["azimuth"].min() < 10 and table["azimuth"].max() > 350


def test_noise_and_a_faulty_radar_are_flagged_and_a_clear_sky_gives_no_velocity(tmp_path):
    noise = np.random.default_rng(0).uniform(-8, 8, (RAYS, GATES))
    assert (read(odim(tmp_path / "noise", {"VRAD": noise}, NI=8.0))["source_status"] == "flagged").all()
    assert (read(odim(tmp_path / "fault", {"VRAD": radial(9, 9)}, malfunc="True"))["source_status"] == "flagged").all()
    with pytest.warns(HybridvarWarning, match="gives no report"):
        assert read(odim(tmp_path / "clear", {"VRADH": np.full((RAYS, GATES), UNDETECT)}, NI=8.0)).empty


def test_a_steep_beam_has_shallow_cells_and_the_error_of_falling_rain(tmp_path):
    table = read(odim(tmp_path / "scan", {"VRADH": np.full((RAYS, GATES), 5.0)}, elevation=30.0))
    np.testing.assert_allclose(np.diff(np.unique(table["height"].round())), 500, atol=3)
    np.testing.assert_allclose(table["measurement_error"], 2.5, atol=0.02)


def test_cfradial_takes_the_corrected_velocity_with_its_sign_and_units(tmp_path):
    towards = {"standard_name": "corrected_" + AWAY.replace("away_from", "toward"), "units": "km/h"}
    moments = {"VEL": (folded(radial(20, 5), 8), {"standard_name": AWAY}), "best": (-3.6 * radial(20, 5), towards)}
    first = cfradial(tmp_path / "first", moments, nyquist=8.0)
    xradar.io.to_cfradial2(xradar.io.open_cfradial1_datatree(first), tmp_path / "second")
    with netCDF4.Dataset(tmp_path / "second", "a") as second:  # which xradar writes without its Nyquist velocity
        second["sweep_0"].createVariable("nyquist_velocity", "f4", ["time"])[:] = 8
    for path in first, tmp_path / "second":
        table = read(path)
        assert len(table) > 80 and set(table["nyquist_velocity"]) == {8} and set(table["station"]) == {"test"}
        np.testing.assert_allclose(table["value"], seen(table, 20, 5), atol=0.2)
        assert table["time"].between("2024-01-01 12:00", "2024-01-01 12:00:30").all()


def test_what_cannot_be_read_is_named(tmp_path, monkeypatch):
    velocity = radial(5, 5)
    scan = odim(tmp_path / "scan", {"VRADH": velocity})
    (tmp_path / "cut").write_bytes(scan.read_bytes()[:9000])
    for path, message in [
        (odim(tmp_path / "image", {"DBZH": velocity}, kind="COMP"), "object 'COMP'"),
        (odim(tmp_path / "raw", {"TH": velocity, "ZDR": velocity}), "with TH, ZDR, but no radial velocity"),
        (cfradial(tmp_path / "ship", {"VEL": (velocity, {})}, latitude=np.linspace(60, 61, RAYS)), "radar that moves"),
        (cfradial(tmp_path / "units", {"VEL": (velocity, {"units": "K"})}), "field 'VEL': cannot convert"),
        (tmp_path / "cut", "cannot be read"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path)
    monkeypatch.setitem(sys.modules, "xradar.io", None)
    for path in scan, tmp_path / "units":
        with pytest.raises(InputError, match=r"hybridvar\[radar\]"):
            read(path)
