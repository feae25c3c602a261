"""Simulate a North Atlantic forecast and ten days of Argo profiles: python prepare_ocean.py

No model is run. The sea is warm and salty south of a front. The forecast's front is straight, and the truth's meanders.
The floats measure the truth, and are written in the layout of Argo's files. One has a broken sensor, and is flagged.
"""

from pathlib import Path

import numpy as np
import xarray as xr

LATITUDE = np.arange(28.0, 46.1, 0.5)
LONGITUDE = np.arange(-62.0, -33.9, 0.5)
DEPTH = np.array([5.0, 25, 50, 100, 150, 200, 300, 400, 500, 700, 1000, 1500, 2000])
FLOATS = 160
PRESSURE = np.array([6.0, 30, 60, 100, 150, 220, 300, 400, 550, 750, 1000, 1400, 1900])  # dbar
DAY = 27181.0  # 2 June 2024, in days since 1950


def sea(depth, latitude, longitude, meander):
    """Return the potential temperature in °C and the salinity, for a front that swings by `meander` degrees."""
    front = 38 + 0.15 * (longitude + 48) + meander * np.sin(np.radians(26 * longitude))
    warmth = (1 - np.tanh((latitude - front) / 2.5)) / 2
    temperature = 3.2 + 9 * np.exp(-depth / 300) + 10 * warmth * np.exp(-depth / 700)
    return temperature, 34.9 + 1.6 * warmth * np.exp(-depth / 600)


def forecast():
    """Return the background, which has no values under the floor of a ridge."""
    depth, latitude, longitude = np.meshgrid(DEPTH, LATITUDE, LONGITUDE, indexing="ij")
    is_water = depth < 4000 - 3000 * np.exp(-(((longitude + 35) / 2) ** 2))
    temperature, salinity = (np.where(is_water, field, np.nan) for field in sea(depth, latitude, longitude, meander=0))
    dims = "depth", "latitude", "longitude"
    fields = {
        "thetao": (dims, temperature, {"units": "degC", "standard_name": "sea_water_potential_temperature"}),
        "so": (dims, salinity, {"units": "1e-3", "standard_name": "sea_water_practical_salinity"}),
    }
    coords = {"depth": ("depth", DEPTH, {"units": "m", "positive": "down"}), "latitude": LATITUDE}
    return xr.Dataset(fields, coords | {"longitude": LONGITUDE, "time": np.datetime64("2024-06-02", "ns")})


def profiles():
    """Return one profile of each float, in real time."""
    rng = np.random.default_rng(0)
    latitude, longitude = rng.uniform((28.5, -61.5), (45.5, -34.5), (FLOATS, 2)).T
    depth = 0.99 * PRESSURE
    potential, salinity = sea(depth, latitude[:, None], longitude[:, None], meander=1.3)
    noise = rng.standard_normal((2, *potential.shape)) * np.exp(-depth / 800)
    temperature = potential + 9e-5 * depth + 0.3 * noise[0]  # in situ, and so warmed by the pressure
    temperature[0] += 8
    flags = np.full(potential.shape, b"1")
    temperature_flags = np.where(np.arange(FLOATS)[:, None] == 0, b"4", flags)
    by_level = "N_PROF", "N_LEVELS"
    variables = {
        "PLATFORM_NUMBER": ("N_PROF", np.arange(9900001, 9900001 + FLOATS).astype("S8")),
        "STATION_PARAMETERS": (("N_PROF", "N_PARAM"), np.tile([b"PRES", b"TEMP", b"PSAL"], (FLOATS, 1))),
        "DATA_MODE": ("N_PROF", np.full(FLOATS, b"R")),
        "JULD": ("N_PROF", DAY + rng.uniform(-5, 5, FLOATS), {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "LATITUDE": ("N_PROF", latitude),
        "LONGITUDE": ("N_PROF", longitude),
        "PRES": (by_level, np.tile(PRESSURE, (FLOATS, 1)), {"units": "decibar"}),
        "TEMP": (by_level, temperature, {"units": "degree_Celsius"}),
        "PSAL": (by_level, salinity + 0.05 * noise[1], {"units": "psu"}),
        "TEMP_QC": (by_level, temperature_flags),
        "PSAL_QC": (by_level, flags),
    }
    return xr.Dataset(variables)


if __name__ == "__main__":
    folder = Path(__file__).parent / "data" / "ocean"
    folder.mkdir(parents=True, exist_ok=True)
    forecast().to_netcdf(folder / "forecast.nc")
    profiles().to_netcdf(folder / "argo_prof.nc")
    print(f"Written to {folder}")
