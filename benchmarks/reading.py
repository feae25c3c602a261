"""Reading and screening reports: python benchmarks/reading.py. With HYBRIDVAR_DATA, a large BUFR file too."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.assimilation.departures import departures_of
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.output import command
from hybridvar.factories.scheme import build_scheme
from hybridvar.io.observations.formats.bufr import read_bufr


def seconds(rows, folder):
    """From a CSV file to each row's status, with every check. The thinning keeps about one row in eight."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2020-01-01")
    stations = rng.integers(rows // 10, size=rows)
    columns = {
        "station": np.char.zfill(stations.astype(str), 6),
        "time": start + pd.to_timedelta(rng.integers(-3600, 3600, rows), "s"),
        "latitude": np.degrees(np.arcsin(rng.uniform(-1, 1, rows // 10))).round(4)[stations],
        "longitude": rng.uniform(-180, 180, rows // 10).round(4)[stations],
        "pressure (hPa)": rng.choice([850, 500, 250], rows),
        "variable": rng.choice(["t", "u", "v"], rows),
        "value": rng.standard_normal(rows).round(3),
        "error": 1.0,
    }
    pd.DataFrame(columns).to_csv(path := folder / "reports.csv", index=False)
    axes = {"level": ("level", [1000.0, 500, 100], {"units": "hPa"}), "lat": np.arange(-90, 91), "lon": np.arange(360)}
    fields = xr.Dataset({name: (list(axes), np.zeros((3, 181, 360))) for name in "tuv"}, {**axes, "time": start})
    config = {"method": "3dvar", "static": {"variables": {name: {"sigma": 1, "length": "500 km"} for name in "tuv"}}}
    thinning = {"length": f"{130 * np.sqrt(1e6 / rows):.0f} km"}
    config["observations"] = {"thinning": thinning, "quality_control": {"buddy": True}}

    with command():
        started, inputs = time.perf_counter(), Inputs.gather(config, (), background=fields, observations=path)
        date = read_date(inputs)
        reports, elapsed = date.observations(inputs.config.observations), time.perf_counter() - started
        scheme, started = build_scheme(inputs.config, date.space, False), time.perf_counter()
        used = np.sum(departures_of(scheme, date.forecast, reports).status == 0)
        screening = time.perf_counter() - started
    print(f"{rows:,} rows, {used:,} kept: {elapsed:.1f} s to read and place, {screening:.1f} s to check and thin")
    return elapsed + screening


def bufr(source, folder):
    """A SYNOP file, repeated up to 3.5 MB, against what ecCodes takes to unpack it and no more."""
    import eccodes

    (path := folder / "synop.bufr").write_bytes(source.read_bytes() * round(3.5e6 / source.stat().st_size))
    started = time.perf_counter()
    with path.open("rb") as file:
        while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(message, "unpack", 1)
            eccodes.codes_release(message)
    unpacking, started = time.perf_counter() - started, time.perf_counter()
    values, reading = len(read_bufr(path)), time.perf_counter() - started
    print(f"BUFR, {values:,} values: {reading:.1f} s, {reading / unpacking:.1f} times as long as unpacking")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _, small, large = (seconds(rows, Path(scratch)) for rows in (10_000, 100_000, 1_000_000))
        print(f"A million rows take {large:.1f} s, {large / small:.1f} times as long as 100,000")
        if data := os.environ.get("HYBRIDVAR_DATA"):
            bufr(Path(data, "observations", "obs_3day.bufr"), Path(scratch))
