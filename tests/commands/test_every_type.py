"""Real fields of the IFS and of WRF, analysed with every remote type at once. All reports are simulated.

The truth is the same file, warmer, drier and with another wind. WRF's also has rain. The reports have no noise, so
the occultations state errors that are small beside what the warming does to them.
"""

import shutil

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pytest
import yaml

import hybridvar as hv
from hybridvar.observations.remote.beam import Antenna, gates_of
from tests.io.observations import radars

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")]
RADIUS, ELEVATION = 6.371e6, 8.0
WARMING, EASTWARD, NORTHWARD, DRYING = 1.0, 3.0, -2.0, 0.9


def wrf_truth(source, target):
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "a") as file:
        for name, change in {"T": WARMING, "U": EASTWARD, "V": NORTHWARD}.items():
            file[name][:] += change
        file["QVAPOR"][:] *= DRYING
        file["QRAIN"][0, :20, 21:27, 15:27] = 3e-4
        return file["XLAT"][0].data, file["XLONG"][0].data, file["HGT"][0].data


def ifs_truth(source, target):
    with source.open("rb") as old, target.open("wb") as new:
        while (message := eccodes.codes_grib_new_from_file(old)) is not None:
            name, values = eccodes.codes_get(message, "shortName"), eccodes.codes_get_values(message)
            shape = eccodes.codes_get(message, "Nj"), eccodes.codes_get(message, "Ni")
            places = [eccodes.codes_get_array(message, key).reshape(shape) for key in ("latitudes", "longitudes")]
            if name == "z":
                ground = values.reshape(shape) / 9.80665
            change = {"t": WARMING, "u": EASTWARD, "v": NORTHWARD}.get(name, 0)
            eccodes.codes_set_values(message, values * (DRYING if name == "q" else 1) + change)
            eccodes.codes_write(message, new)
            eccodes.codes_release(message)
    return *places, ground


def rows(places, **columns):
    """One row for each of the places and each combination of the columns."""
    grid = pd.MultiIndex.from_product([np.atleast_1d(values) for values in columns.values()], names=list(columns))
    return places.merge(grid.to_frame(index=False), how="cross")


def networks(latitude, longitude, ground):
    rng = np.random.default_rng(0)

    def places(count, prefix):
        y, x = (rng.integers(2, size - 2, count) for size in latitude.shape)
        names = [f"{prefix}{number}" for number in range(count)]
        columns = {"latitude": latitude[y, x], "longitude": longitude[y, x], "elevation": ground[y, x] + 10}
        return pd.DataFrame(columns | {"station": names}).drop_duplicates(["latitude", "longitude"])

    def aloft(count, prefix):
        return places(count, prefix).drop(columns="elevation")

    sounded = {"variable": "brightness_temperature", "zenith_angle": 20, "emissivity": 0.9, "skin_temperature": 270}
    ray = {"radius_of_curvature": RADIUS, "geoid_undulation": 0, "type": "occultation"}
    heights = np.arange(7e3, 14e3, 1e3)
    return {
        "amsua": rows(aloft(20, "a"), instrument="amsua", channel=[5, 6, 7], **sounded),
        "mhs": rows(aloft(20, "m"), instrument="mhs", channel=[3, 4], **sounded),
        "bending": rows(aloft(4, "b"), variable="bending_angle", impact_parameter=RADIUS + heights, error=1e-5, **ray),
        "refractivity": rows(aloft(4, "n"), variable="refractivity", height=heights, error=0.05, type="occultation"),
        "delays": rows(places(20, "z"), variable="zenith_total_delay", type="gnss"),
        "winds": rows(aloft(15, "w"), variable=["eastward_wind", "northward_wind"], pressure=4e4, type="amv"),
    }


def in_truth(config, table):
    """What each report would be in the truth, without noise."""
    usual = {"brightness_temperature": 240, "bending_angle": 0.008, "refractivity": 100, "zenith_total_delay": 2}
    table = table.assign(value=table["variable"].map(usual).fillna(0), error=1e3)
    config = config | {"observations": {"quality_control": False}, "solver": {"outer_loops": 1, "max_iterations": 1}}
    return table["value"] - hv.analyse(config, observations=table).feedback["fg_depar"].values


CASES = {
    "wrf": ("wrfinput_d01", wrf_truth, ["T", "QVAPOR", "U", "V", "QRAIN"], "30 km"),
    "ifs": ("forecast_ml.grib", ifs_truth, ["t", "q", "u", "v"], "300 km"),
}


@pytest.mark.parametrize("case", CASES)
def test_every_type_at_once_draws_real_fields_towards_the_truth(case, data, tmp_path, monkeypatch):
    name, make_truth, variables, length = CASES[case]
    source, truth = data / "grids" / name, tmp_path / name
    latitude, longitude, ground = make_truth(source, truth)
    humidity = {"1000 hPa": 3e-4, "700 hPa": 1e-4, "500 hPa": 2e-5, "300 hPa": 2e-6, "200 hPa": 2e-7}
    sigmas = dict(zip(variables, [1, humidity, 3, 3, 2], strict=False))
    config = {
        "method": "3dvar",
        "input": {"background": str(truth), "variables": variables},
        "static": {"variables": {key: {"sigma": sigma, "length": length} for key, sigma in sigmas.items()}},
    }
    moments = {"VRADH": "radial_wind"}
    if "QRAIN" in variables:
        config["transform"] = {"QRAIN": {"box_cox": 0}}
        config["static"]["variables"]["QRAIN"]["length"] = "6 km"
        moments["DBZH"] = "reflectivity"

    middle = tuple(size // 2 for size in latitude.shape)
    site = {"lat": float(latitude[middle]), "lon": float(longitude[middle]), "height": float(ground[middle]) + 50}
    monkeypatch.setattr(radars, "SITE", site)
    slant_range, azimuth = np.reshape(np.meshgrid(radars.RANGE, radars.AZIMUTH), (2, -1))
    gates = pd.DataFrame(gates_of(Antenna(*site.values()), slant_range, azimuth, ELEVATION + 0 * azimuth)._asdict())
    tables = networks(latitude, longitude, ground)
    tables |= {moment: gates.assign(variable=variable) for moment, variable in moments.items()}
    table = pd.concat(tables, names=["file", None]).reset_index("file").reset_index(drop=True)
    table["value"] = in_truth(config, table.drop(columns="file"))

    folder = tmp_path / "reports"
    folder.mkdir()
    for file, reports in table[~table["file"].isin(moments)].groupby("file"):
        reports.drop(columns="file").dropna(axis=1, how="all").to_csv(folder / f"{file}.csv", index=False)
    swept = {key: table["value"][table["file"] == key].to_numpy().reshape(radars.RAYS, -1) for key in moments}
    radars.odim(folder / "radar.h5", swept, ELEVATION, NI=48.0)

    proposed = yaml.safe_load(hv.inspect([source, *folder.iterdir()]).configuration)
    assert set(variables) <= set(proposed["static"]["variables"])
    config["input"]["background"] = str(source)
    result = hv.analyse(config | {"observations": {"files": [str(folder / "*")]}}, output=tmp_path / "out")
    feedback = result.feedback.to_dataframe()
    used = feedback.query("status == 'used'").groupby(["type", "variable"])[["fg_depar", "an_depar"]]
    misfit = used.agg(lambda departures: np.sqrt(np.mean(departures**2)))
    assert result.summary["converged"]
    assert len(misfit) == 7 + len(moments) and used.size().min() >= 10
    assert (misfit["an_depar"] < misfit["fg_depar"]).all()
    mean_increments = [float(result.increment[variable].mean()) for variable in variables[:4]]
    assert np.sign(mean_increments).tolist() == np.sign([WARMING, DRYING - 1, EASTWARD, NORTHWARD]).tolist()
