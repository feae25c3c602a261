"""Deliver the forecasts and the reports of the first hours to hourly.yaml: python hourly_feed.py HOURS

The private stations read 1 K too warm, and their file for 02:00 never comes. The station S007 is 25 K out until 03:00.
A band of rain moves east. The forecast has it too far west and too weak, and lacks a shower that the gauges measure.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

START = pd.Timestamp("2024-03-05")
LATITUDE = np.linspace(58, 62, 21)
LONGITUDE = np.linspace(8, 16, 21)
STATIONS = 100  # of which the first 60 are official
GAUGES = 250


def band(latitude, longitude, hour):
    """Return the hour's rain in mm from a front."""
    east_of_front = longitude - 9.5 - 0.3 * hour - 0.5 * (latitude - 60)
    return 6 * (1 + 0.4 * np.sin(3 * latitude)) * np.maximum(1 - (east_of_front / 1.4) ** 2, 0) ** 2


def gauges(hour):
    """Return the hour's table of rain gauges, which err by a tenth and read in steps of 0.1 mm."""
    latitude, longitude = np.random.default_rng(2).uniform((58, 8), (62, 16), (GAUGES, 2)).T.round(3)
    shower = 4 * np.maximum(1 - ((latitude - 59) / 0.5) ** 2 - (longitude - 14.3) ** 2, 0)
    amount = (band(latitude, longitude, hour) + shower) * np.random.default_rng([3, hour]).normal(1, 0.1, GAUGES)
    stations = {"station": [f"G{number:03d}" for number in range(GAUGES)], "type": "gauge"}
    return pd.DataFrame(stations | {"latitude": latitude, "longitude": longitude, "tp (mm)": amount.round(1)})


def deliver(folder, hour):
    """Write the files of one hour."""
    time = START + pd.Timedelta(hours=hour)
    rng = np.random.default_rng([1, hour])
    truth = 275 - np.add.outer(LATITUDE - 58, 0.2 * LONGITUDE) + 0.3 * hour
    error = gaussian_filter(rng.standard_normal(truth.shape), 2)
    field = ("latitude", "longitude"), truth + error / error.std(), {"units": "K"}
    forecast = xr.Dataset({"t2m": field}, {"latitude": LATITUDE, "longitude": LONGITUDE, "time": time})
    rain = 0.7 * band(LATITUDE[:, None], LONGITUDE + 0.5, hour)
    forecast["tp"] = ("latitude", "longitude"), rain, {"units": "mm"}
    forecast.to_netcdf(folder / f"forecast_{time:%Y%m%d%H}.nc")
    gauges(hour).to_csv(folder / f"gauges_{time:%Y%m%d%H}.csv", index=False)

    points = np.random.default_rng(0).choice(truth.size, STATIONS, replace=False)
    rows, columns = np.unravel_index(points, truth.shape)
    is_private = np.arange(STATIONS) >= 60
    values = truth[rows, columns] + 0.3 * rng.standard_normal(STATIONS) + 1.0 * is_private
    values[7] += 25 * (hour <= 3)
    reports = pd.DataFrame(
        {
            "station": [f"S{number:03d}" for number in range(STATIONS)],
            "type": np.where(is_private, "private", "synop"),
            "latitude": LATITUDE[rows],
            "longitude": LONGITUDE[columns],
            "t2m (K)": values.round(2),
        }
    )
    reports[~is_private].to_csv(folder / f"synop_{time:%Y%m%d%H}.csv", index=False)
    if hour != 2:
        reports[is_private].to_csv(folder / f"private_{time:%Y%m%d%H}.csv", index=False)


if __name__ == "__main__":
    data = Path(__file__).parent / "data" / "hourly"
    data.mkdir(parents=True, exist_ok=True)
    for hour in range(int(sys.argv[1]) if len(sys.argv) > 1 else 8):
        deliver(data, hour)
