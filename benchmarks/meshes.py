"""A global mesh against a regular grid of as many points: python benchmarks/meshes.py [SETTING ...].

Each is one hybrid analysis from file to file, in a process of its own, with 20 members, 50,000 reports, lengths of 200
and 400 km, and the global ETKF. The mesh is a spiral of points in random order, and its file has no triangles.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

CASES = {"regular, 1,000,000": ("regular", 10**6), "mesh, 1,000,000": ("mesh", 10**6), "mesh, 100,000": ("mesh", 10**5)}
CONFIG = {
    "static": {"variables": {"t2m": {"sigma": 1, "length": "200 km"}}},
    "localization": {"length": "400 km"},
    "perturbations": {"method": "etkf"},
}


def prepare(folder, kind, count):
    rng = np.random.default_rng(0)
    if kind == "mesh":
        rank = rng.permutation(count) + 0.5
        dims, north, east = ["cell"], np.degrees(np.arcsin(1 - 2 * rank / count)), rank * 137.50776405 % 360
        coords, shape = {"lat": ("cell", north), "lon": ("cell", east)}, (count,)
    else:
        rows = round(np.sqrt(count / 2))
        coords = {"lat": np.linspace(-90, 90, rows), "lon": np.arange(2 * rows) * 180 / rows}
        dims, shape = list(coords), (rows, 2 * rows)
    values = 280 + rng.standard_normal((20, *shape), np.float32)
    xr.Dataset({"t2m": (["member", *dims], values, {"units": "K"})}, coords).to_netcdf(folder / "members.nc")
    places = {"latitude": np.degrees(np.arcsin(rng.uniform(-1, 1, 50_000))), "longitude": rng.uniform(0, 360, 50_000)}
    table = pd.DataFrame({"variable": "t2m", "value": 280 + rng.standard_normal(50_000), "error": 1.0, **places})
    table.to_csv(folder / "reports.csv", index=False)


def analyse(folder, settings):
    start = time.perf_counter()
    import hybridvar

    given = {"ensemble": folder / "members.nc", "observations": folder / "reports.csv", "settings": settings}
    summary = hybridvar.analyse(CONFIG, **given, output=folder / "out", report=False).summary
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(time.perf_counter() - start, summary["timing"]["minimisation"], summary["iterations"], peak)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(analyse(Path(sys.argv[2]), sys.argv[3:]))
    rows = {}
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            prepare(Path(scratch), *case)
            command = [sys.executable, "-W", "ignore", __file__, "--one", scratch, *sys.argv[1:]]
            rows[name] = list(map(float, subprocess.check_output(command).split()))
    table = pd.DataFrame(rows, ["seconds", "minimising", "iterations", "peak GB"]).T
    print(table.round(2), (table.iloc[1] / table.iloc[0]).round(2), (table.iloc[1] / table.iloc[2]).round(2), sep="\n")
