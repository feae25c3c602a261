"""Whole analyses, from file to file and with default settings: python benchmarks/commands.py [CASE ...].

`surface` and `small` are set beside gridpp's ensemble scheme, and `globe` beside a copy of the ensemble
through xarray. Each side runs in processes of its own, in turn with the other, and the medians count. The cold time is
a first call with the imports, and the warm time a second call. No page is drawn, and no compiled code is kept.
`growth`, which runs only if it is named, takes ten times the work on the sphere.
"""

import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STARTED = time.perf_counter()
# Rows and columns, levels, members, reports, and the static length and the localisation's in km.
CASES = {
    "surface": ((900, 900), 1, 10, 3000, 25, 30),
    "small": ((90, 90), 1, 10, 700, 25, 60),
    "globe": ((721, 1440), 5, 20, 50_000, 200, 400),
}
RUNS = {"surface": (3, 1), "small": (5, 5), "globe": (3, 3)}  # ours and the peer's
GROWTH = {
    "base": ((181, 360), 2, 8, 5000, 400, 800),
    "points": ((571, 1140), 2, 8, 5000, 400, 800),
    "members": ((181, 360), 2, 80, 5000, 400, 800),
    "reports": ((181, 360), 2, 8, 50_000, 400, 800),
}


def prepare(folder, name):
    """Members and a truth that are sums of random waves, with about the static length and a σ of 1."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    (shape, levels, members, count, length, taper), rng = (CASES | GROWTH)[name], np.random.default_rng(0)
    north, east = np.linspace(55, 65, shape[0]), np.linspace(5, 25, shape[1])
    if levels > 1:
        north, east = np.linspace(-90, 90, shape[0]), np.arange(shape[1]) * 360 / shape[1]

    def field():
        k = rng.standard_normal((2, 60)) * 6371 / length * [[1], [0.5]]
        y, x = (
            np.cos(np.radians(axis)[:, None] * k.round() + rng.uniform(0, 7, 60))
            for axis, k in zip((north, east), k, strict=True)
        )
        return (280 + y @ rng.standard_normal((60, 60)) @ x.T / 30).astype(np.float32)

    truth, *states = (np.stack([field() for _ in range(levels)]) for _ in range(members + 1))
    pressure = np.array([850.0, 700, 500, 300, 200])[:levels]
    coords = {"level": ("level", pressure, {"units": "hPa"}), "lat": north, "lon": east}
    dataset = xr.Dataset({"t": (("member", *coords), np.array(states), {"units": "K"})}, coords)
    dataset.squeeze(drop=True).to_netcdf(folder / "members.nc")
    latitude = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(north[[0, -1]])), count)))
    longitude, level = rng.uniform(east[0], east[-1], count), rng.integers(levels, size=count)
    values = truth[
        level, np.searchsorted(north, latitude), np.searchsorted(east, longitude)
    ] + 0.5 * rng.standard_normal(count)
    table = pd.DataFrame({"variable": "t", "latitude": latitude, "longitude": longitude, "value": values, "error": 0.5})
    (table.assign(pressure=100 * pressure[level]) if levels > 1 else table).to_csv(folder / "reports.csv", index=False)
    config = {
        "static": {"variables": {"t": {"sigma": 1, "length": f"{length} km"}}},
        "localization": {"length": f"{taper} km"},
    }
    config |= {"input": {"ensemble": "members.nc"}, "observations": {"files": "reports.csv"}}
    (folder / "config.yaml").write_text(json.dumps(config))


def ours(folder, name):
    import hybridvar

    summary = hybridvar.analyse(folder / "config.yaml", output=folder / "out", overwrite=True, report=False).summary
    return {
        "minimising": summary["timing"]["minimisation"],
        "iterations": summary["iterations"],
        "stride": summary.get("stride", 1),
    }


def copy(folder, name):
    import xarray as xr

    xr.load_dataset(folder / "members.nc").to_netcdf(folder / "copy.nc")


def ensi(folder, name):
    import gridpp
    import numpy as np
    import pandas as pd
    import xarray as xr

    gridpp.set_omp_threads(2)
    members, table = xr.load_dataset(folder / "members.nc")["t"], pd.read_csv(folder / "reports.csv")
    grid = gridpp.Grid(*np.meshgrid(members["lat"], members["lon"], indexing="ij"))
    points, background = (
        gridpp.Points(table["latitude"].values, table["longitude"].values),
        members.transpose(..., "member"),
    )
    there = np.column_stack([gridpp.bilinear(grid, points, member) for member in members.values])
    given = table["value"].values, table["error"].values, there, gridpp.BarnesStructure(1e3 * CASES[name][-1]), 50
    background.copy(data=gridpp.optimal_interpolation_ensi(grid, background.values, points, *given)).to_netcdf(
        folder / "ensi.nc"
    )


def timed(function, folder, name, again):
    figures = function(folder, name) or {}
    figures["cold s"], figures["cold CPU s"] = time.perf_counter() - STARTED, time.process_time()
    figures["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if again:
        started, used = time.perf_counter(), time.process_time()
        function(folder, name)
        figures["warm s"] = time.perf_counter() - started
        figures["cores"] = (time.process_time() - used) / figures["warm s"]
    print(json.dumps(figures))


def measured(name, **runs):
    """The medians of each side's runs, of which only the first makes a second call."""
    import pandas as pd

    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    figures = {side: [] for side in runs}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, "--prepare", folder, name], check=True)
        for run, side in itertools.product(range(max(runs.values())), runs):
            if run < runs[side]:
                command = [sys.executable, "-W", "ignore", __file__, "--time", folder, name, side, str(run)]
                figures[side].append(json.loads(subprocess.check_output(command, env=environment)))
    return pd.DataFrame({side: pd.DataFrame(rows).median() for side, rows in figures.items()})


def beside_its_peer(name):
    peer = "copy" if name == "globe" else "ensi"
    table = measured(name, **dict(zip(("ours", peer), RUNS[name], strict=True)))
    print(name, table.round(2), sep="\n")
    speed = table[peer] / table["ours"]
    if name == "globe":
        ratio = f"{1 / speed['cold s']:.1f} times as long as the copy, in {table['ours']['peak GB']:.2f} GB"
    else:
        ratio = f"{speed['cold s']:.2f} times as fast as gridpp ({speed['warm s']:.1f} when warm)"
    print(f"{name}, as a whole process: {ratio}\n", flush=True)


def growth():
    base = measured("base", ours=1)["ours"]
    for grown in list(GROWTH)[1:]:
        print(f"ten times the {grown}:", (measured(grown, ours=1)["ours"] / base).round(2).to_dict(), flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--prepare", folder, name]:
            prepare(Path(folder), name)
        case ["--time", folder, name, side, run]:
            timed(globals()[side], Path(folder), name, again=run == "0")
        case names:
            for name in names or CASES:
                growth() if name == "growth" else beside_its_peer(name)
