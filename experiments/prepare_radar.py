"""Simulate the inputs of radar.yaml: python prepare_radar.py [FOLDER].

An hour has a band of rain and a shower. The radar sees the band with a gain that falls from west to east, and misses
the shower behind a mountain. The gauges measure the truth, with an error of a tenth, in steps of 0.1 mm.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

GAUGES = 300
SOUTH, NORTH, WEST, EAST = 44.0, 46.0, 9.0, 12.0


def band(latitude, longitude):
    across = latitude - 44.5 - 0.15 * np.sin(3 * longitude)
    cells = 1 + 0.6 * np.sin(11 * longitude) * np.cos(13 * latitude)
    return 12 * cells * np.maximum(1 - (across / 0.4) ** 2, 0) ** 2


def shower(latitude, longitude):
    return 8 * np.maximum(1 - ((latitude - 45.6) / 0.25) ** 2 - ((longitude - 11.4) / 0.35) ** 2, 0)


def radar():
    latitude = xr.DataArray(np.linspace(SOUTH, NORTH, 51), dims="latitude", attrs={"units": "degrees_north"})
    longitude = xr.DataArray(np.linspace(WEST, EAST, 61), dims="longitude", attrs={"units": "degrees_east"})
    gain = 1.2 - 0.25 * (longitude - WEST)
    amount = (band(latitude, longitude) * gain).transpose("latitude", "longitude")
    return xr.Dataset(
        {"tp": (amount.dims, amount.values, {"units": "mm"})}, {"latitude": latitude, "longitude": longitude}
    )


def gauges():
    rng = np.random.default_rng(0)
    latitude = rng.uniform(SOUTH, NORTH, GAUGES)
    longitude = rng.uniform(WEST, EAST, GAUGES)
    amount = (band(latitude, longitude) + shower(latitude, longitude)) * rng.normal(1, 0.1, GAUGES)
    columns = {"station": np.arange(GAUGES), "latitude": latitude, "longitude": longitude}
    return pd.DataFrame(columns | {"variable": "tp", "value": amount.round(1), "units": "mm"})


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "data" / "radar"
    folder.mkdir(parents=True, exist_ok=True)
    radar().to_netcdf(folder / "radar.nc")
    gauges().to_csv(folder / "gauges.csv", index=False)
    print(f"Written to {folder}")
