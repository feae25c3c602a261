"""Reading, checking and locating a CSV table: python benchmarks/reading.py."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.assimilation.departures import departures_of
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import command
from hybridvar.commands.common.reading import read_date
from hybridvar.factories.scheme import build_scheme


def seconds(rows, folder):
    """Up to each row's status and departure, with the background and duplicate checks."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2020-01-01")
    stations = rng.integers(rows // 10, size=rows)
    columns = {
        "station": np.char.zfill(stations.astype(str), 6),
        "time": start + pd.to_timedelta(rng.integers(-3600, 3600, rows), "s"),
        "latitude": rng.uniform(-89, 89, rows // 10).round(4)[stations],
        "longitude": rng.uniform(-180, 180, rows // 10).round(4)[stations],
        "pressure (hPa)": rng.uniform(200, 950, rows).round(1),
        "variable": rng.choice(["t", "u", "v"], rows),
        "value": rng.standard_normal(rows).round(3),
        "error": 1.0,
    }
    pd.DataFrame(columns).to_csv(path := folder / "reports.csv", index=False)
    axes = {"level": ("level", [1000.0, 500, 100], {"units": "hPa"}), "lat": np.arange(-90, 91), "lon": np.arange(360)}
    fields = xr.Dataset({name: (list(axes), np.zeros((3, 181, 360))) for name in "tuv"}, {**axes, "time": start})
    config = {"method": "3dvar", "static": {"variables": {name: {"sigma": 1, "length": "2000 km"} for name in "tuv"}}}

    with command():
        started, inputs = time.perf_counter(), Inputs.gather(config, (), background=fields, observations=path)
        date = read_date(inputs)
        reports, elapsed = date.observations(inputs.config.observations), time.perf_counter() - started
        scheme, started = build_scheme(inputs.config, date.space, False), time.perf_counter()
        used = np.sum(departures_of(scheme, date.forecast, reports).status == 0)
        assert used > 0.99 * rows
        return elapsed + time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seconds(1000, Path(scratch))
        small, large = (seconds(rows, Path(scratch)) for rows in (100_000, 1_000_000))
    print(f"100,000 rows: {small:.2f} s; 1,000,000 rows: {large:.1f} s, {large / small:.1f} times as long")
