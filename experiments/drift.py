"""A small forecast program for outside_model.yaml: temperature carried east by a steady wind.

python drift.py prepare                        makes the first ensemble and the stations' reports
python drift.py forecast INPUT OUTPUT HOURS    is what the configuration runs for each member
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np

DEGREES_AN_HOUR = 0.5


def carried(field, hours):
    """Round the globe, along the last axis."""
    waves = np.arange(field.shape[-1] // 2 + 1)
    return np.fft.irfft(np.fft.rfft(field) * np.exp(-1j * waves * np.radians(DEGREES_AN_HOUR * hours)), field.shape[-1])


def forecast(source, target, hours):
    """The output is the input with new values, and a valid time that is `hours` later."""
    Path(target).write_bytes(Path(source).read_bytes())
    with netCDF4.Dataset(target, "a") as file:
        file["t2m"][:] = carried(file["t2m"][:], float(hours))
        time = file["time"]
        time.units = f"hours since {netCDF4.num2date(time[:], time.units)}"
        time[:] = float(hours)


def prepare(members=6, cycles=6):
    import pandas as pd
    import xarray as xr
    from scipy.ndimage import gaussian_filter

    folder, rng, start = Path(__file__).parent / "data" / "drift", np.random.default_rng(0), pd.Timestamp("2020-01-01")
    folder.mkdir(parents=True, exist_ok=True)
    coords = {"latitude": np.arange(30.0, 61, 2), "longitude": np.arange(0.0, 360, 4)}
    errors = gaussian_filter(rng.standard_normal((members + 1, 16, 90)), (0, 2, 1.5), mode="wrap")
    truth, *states = 295 - 0.5 * (coords["latitude"][:, None] - 30) + 2 * errors / errors.std()
    ensemble = xr.Dataset({"t2m": (("member", *coords), np.array(states), {"units": "K"})}, {**coords, "time": start})
    ensemble.to_netcdf(folder / "ensemble.nc")
    for hours in range(0, 6 * cycles, 6):
        rows, columns = rng.integers(16, size=150), rng.integers(90, size=150)
        table = pd.DataFrame({"latitude": coords["latitude"][rows], "longitude": coords["longitude"][columns]})
        table["t2m (degC)"] = (carried(truth, hours)[rows, columns] - 273.15 + 0.5 * rng.standard_normal(150)).round(2)
        table["error"] = 0.5
        table.to_csv(folder / f"stations_{start + pd.Timedelta(hours=hours):%Y%m%d%H}.csv", index=False)


if __name__ == "__main__":
    {"prepare": prepare, "forecast": forecast}[sys.argv[1]](*sys.argv[2:])
