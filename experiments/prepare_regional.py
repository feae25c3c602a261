"""Simulate a WRF ensemble, a radar, AMSU-A and an occultation: python prepare_regional.py

No model is run. Each state is a standard atmosphere in a westerly jet, with smooth random errors and a shower, in WRF's
own variables. The truth is one more such state, whose shower lies further east than most members'. The reports are
what hybridvar's own operators give for the truth, plus noise, so the operators have no error here.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.ndimage import gaussian_filter

import hybridvar as hv

MEMBERS = 10
SIDE = 41  # points
SPACING = 10.0  # km
TOP = 1000.0  # Pa
# The layers' edges in WRF's η, from the ground up.
EDGES = np.array([1, 0.98, 0.94, 0.88, 0.8, 0.7, 0.6, 0.5, 0.4, 0.31, 0.23, 0.16, 0.1, 0.06, 0.03, 0.01, 0])
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
PROJECTION = pyproj.Proj(proj="lcc", lat_1=52, lat_2=52, lat_0=52, lon_0=5, R=6370000, units="km")
AXIS = SPACING * (np.arange(SIDE) - SIDE // 2)
SURFACE = "Time", "south_north", "west_east"
MASS = "Time", "bottom_top", "south_north", "west_east"
STAGGER = {"U": "X", "V": "Y", "PH": "Z", "PHB": "Z", "ZNW": "Z"}


def smooth_noise(rng, shape):
    """Return noise of unit variance that is correlated over some levels and about 60 km."""
    noise = gaussian_filter(rng.standard_normal(np.add(shape, (0, 24, 24))), (2, 4, 4))[:, 12:-12, 12:-12]
    return noise / noise.std()


def wrf_state(rng, shower_x, shower_y):
    """Return a hydrostatic state as WRF writes it, with a shower so many km east and north of the centre."""
    eta = MIDDLES[:, None, None]
    shape = len(MIDDLES), SIDE, SIDE
    x, y = np.meshgrid(AXIS, AXIS)
    dry_mass = 1e5 - TOP + 30 * smooth_noise(rng, (1, SIDE, SIDE))[0]
    temperature = np.maximum(290 * eta**0.19, 217) + smooth_noise(rng, shape)
    vapour = 8e-3 * eta**3.5 * (1 + 0.05 * smooth_noise(rng, shape)) + 3e-6
    rain = 1e-3 * np.exp(-((x - shower_x) ** 2 + (y - shower_y) ** 2) / 30**2) * (eta > 0.55)
    u = 25 - 18 * eta + 2.5 * smooth_noise(rng, np.add(shape, (0, 0, 1)))
    v = 3 + 2.5 * smooth_noise(rng, np.add(shape, (0, 1, 0)))

    dry_layers = -np.diff(EDGES)[:, None, None] * dry_mass
    layers = dry_layers * (1 + vapour)
    pressure = TOP + np.cumsum(layers[::-1], axis=0)[::-1] - layers / 2
    thickness = dry_layers * 287 * temperature * (1 + 461.6 / 287 * vapour) / pressure
    geopotential = np.cumsum([0 * dry_mass, *thickness], axis=0)
    longitude, latitude = PROJECTION(x, y, inverse=True)
    on_edges = "Time", "bottom_top_stag", "south_north", "west_east"
    variables = {
        "XLAT": (SURFACE, latitude, "degree_north"),
        "XLONG": (SURFACE, longitude, "degree_east"),
        "HGT": (SURFACE, 0 * x, "m"),
        "LANDMASK": (SURFACE, 0 * x + 1, ""),
        "MU": (SURFACE, dry_mass - 9e4, "Pa"),
        "MUB": (SURFACE, 0 * x + 9e4, "Pa"),
        "PSFC": (SURFACE, TOP + layers.sum(axis=0), "Pa"),
        "P": (MASS, pressure - 9e4 * eta, "Pa"),
        "PB": (MASS, np.broadcast_to(9e4 * eta, shape), "Pa"),
        "PH": (on_edges, geopotential, "m2 s-2"),
        "PHB": (on_edges, 0 * geopotential, "m2 s-2"),
        "T": (MASS, temperature * (1e5 / pressure) ** (2 / 7) - 300, "K"),
        "QVAPOR": (MASS, vapour, "kg kg-1"),
        "QRAIN": (MASS, rain, "kg kg-1"),
        "U": (("Time", "bottom_top", "south_north", "west_east_stag"), u, "m s-1"),
        "V": (("Time", "bottom_top", "south_north_stag", "west_east"), v, "m s-1"),
        "ZNU": (("Time", "bottom_top"), MIDDLES, ""),
        "ZNW": (("Time", "bottom_top_stag"), EDGES, ""),
        "P_TOP": (("Time",), TOP, "Pa"),
    }
    state = xr.Dataset(attrs={"TITLE": "SIMULATED IN THE FORM OF WRF V4", "MAP_PROJ": 1, "DX": 1e3 * SPACING})
    for name, (dims, values, units) in variables.items():
        state[name] = dims, np.float32([values]), {"units": units, "stagger": STAGGER.get(name, "")}
    state["Times"] = xr.Variable("Time", [b"2024-06-01_12:00:00"], encoding={"char_dim_name": "DateStrLen"})
    return state


def at(x, y, **columns):
    """Return a table of the places so many km east and north of the centre."""
    longitude, latitude = PROJECTION(np.ravel(x), np.ravel(y), inverse=True)
    return pd.DataFrame({"latitude": latitude, "longitude": longitude, **columns})


def radar():
    """Return the cells of three sweeps of a radar at the centre, each with a radial wind and a reflectivity."""
    cells = np.meshgrid(np.arange(20.0, 160, 15), np.arange(0.0, 360, 12), [0.5, 1.5, 3.0])
    distance, azimuth, elevation = map(np.ravel, cells)
    height = 1e3 * (distance * np.tan(np.radians(elevation)) + distance**2 / (2 * 8495))  # on 4/3 of the Earth's radius
    beams = {"height": height, "azimuth": azimuth, "elevation_angle": elevation, "type": "radar", "station": "radar 1"}
    table = at(distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth)), **beams)
    return pd.concat([table.assign(variable="radial_wind", error=2), table.assign(variable="reflectivity", error=5)])


def amsua():
    """Return footprints 50 km apart, in the channels that see neither the ground nor above the model's top."""
    x, y = np.meshgrid(np.arange(-175.0, 176, 50), np.arange(-175.0, 176, 50))
    footprints = at(x, y, zenith_angle=20 + x.ravel() / 12, instrument="amsua", variable="brightness_temperature")
    return footprints.merge(pd.DataFrame({"channel": [6, 7, 8], "error": 0.25}), how="cross")


def occultation():
    """Return the levels of one profile, whose tangent point drifts."""
    height = np.arange(2e3, 18e3, 1e3)
    table = at(-120 + height / 300, -100 + height / 500, height=height, variable="refractivity", type="occultation")
    return table.assign(error=3 * np.exp(-height / 7e3), station="profile 1")


def observed(rng, truth, table):
    """Give a table the truth's values with their errors. A reflectivity without an echo is 0 dBZ."""
    values = np.asarray(hv.locate(truth, table.assign(value=1.0))(truth.background))
    noisy = values + table["error"] * rng.standard_normal(len(table))
    is_reflectivity = table["variable"] == "reflectivity"
    return table.assign(value=np.where(is_reflectivity, noisy.clip(0) * (values > 0), noisy)).round(4)


if __name__ == "__main__":
    folder = Path(__file__).parent / "data" / "regional"
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for number in range(MEMBERS + 1):
        path = folder / (f"member_{number:02d}.nc" if number else "wrfinput_d01")
        shower = rng.normal((20, 40), 25) if number else (20, 40)
        wrf_state(rng, *shower).to_netcdf(path, unlimited_dims=["Time"])
    wrf_state(rng, 65, 50).to_netcdf(folder / "truth.nc")
    truth = hv.from_dataset(xr.load_dataset(folder / "truth.nc"), ["U", "V", "T", "QVAPOR", "QRAIN", "PSFC"])
    for network in radar, amsua, occultation:
        observed(rng, truth, network().reset_index(drop=True)).to_csv(folder / f"{network.__name__}.csv", index=False)
    print(f"Written to {folder}")
