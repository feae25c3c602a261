"""One analysis of an ensemble larger than memory: python benchmarks/streaming.py FOLDER [SETTING ...].

960 × 1080 points 2.5 km apart, 65 levels, 4 variables and 20 members: 22 GB in, and 24 GB out. There are 100,000
observations between the grid points and levels. Everything that it writes in FOLDER is deleted, unless KEEP=1 is set.
LEVELS=n in the environment gives a smaller case, with reports in proportion.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

LEVELS = int(os.environ.get("LEVELS", "65"))
NY, NX, MEMBERS, COUNT, SPACING = 960, 1080, 20, 100_000 * LEVELS // 65, 2.5
NAMES, PRESSURE = {"t": "K", "u": "m s-1", "v": "m s-1", "z": "m"}, np.linspace(1e4, 1e5, LEVELS)
WAVES = 60


def smooth(position, length, rng):
    """Random waves whose sum has a Gaussian correlation, as (positions, waves)."""
    return np.sqrt(2 / WAVES) * np.cos(
        position[:, None] * rng.standard_normal(WAVES) / length + rng.uniform(0, 7, WAVES)
    )


def draw(rng):
    """The factors of one field, whose σ is about 1: along y, along x, and of its six vertical modes."""
    y, x = (smooth(SPACING * np.arange(size), 40, rng) for size in (NY, NX))
    return y, x, smooth(np.log(PRESSURE), 0.3, rng)[:, :6] * np.sqrt(10), rng.standard_normal((6, WAVES, WAVES))


def write(folder):
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(folder / "ensemble.nc", "w") as file:
        file.set_fill_off()
        file.createDimension("member", MEMBERS)
        axes = {"level": (PRESSURE, "Pa"), "y": (SPACING * np.arange(NY), "km"), "x": (SPACING * np.arange(NX), "km")}
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name).units, file[name][:] = units, values
        for name, units in NAMES.items():
            file.createVariable(name, "f4", ("member", *axes)).units = units
            for member in range(MEMBERS):
                y, x, modes, amplitudes = (part.astype(np.float32) for part in draw(rng))
                file[name][member] = y @ np.tensordot(modes, amplitudes, 1) @ x.T
    tables = []
    for name in NAMES:  # of a truth drawn like a member
        (y, x, modes, amplitudes), count = draw(rng), COUNT // len(NAMES)
        j, i, k = (rng.integers(size - 1, size=count) for size in (NY, NX, LEVELS))
        values = np.einsum("pm,mab,pa,pb->p", modes[k], amplitudes, y[j], x[i], optimize=True)
        place = {"y": SPACING * (j + 0.1), "x": SPACING * (i + 0.1), "pressure": PRESSURE[k] + 100}
        tables.append(
            pd.DataFrame({"variable": name, "value": values + rng.standard_normal(count), "error": 1, **place})
        )
    pd.concat(tables).to_csv(folder / "reports.csv", index=False)
    config = {
        "input": {"ensemble": "ensemble.nc"},
        "observations": {"files": "reports.csv"},
        "static": {"variables": {name: {"sigma": 1, "length": "40 km"} for name in NAMES}},
        "localization": {"length": "100 km"},
        "streaming": True,
    }
    (folder / "config.yaml").write_text(json.dumps(config))


def main(folder, *settings):
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if not (folder / "config.yaml").exists():
            subprocess.run([sys.executable, __file__, "--write", folder], check=True)
        arguments = [
            "analyse",
            folder / "config.yaml",
            "--output",
            folder / "out",
            *(f"--set={setting}" for setting in settings),
        ]
        os.sync()
        started = time.perf_counter()
        shutil.copyfile(folder / "ensemble.nc", folder / "copy.nc")
        os.sync()
        print(f"a copy of the ensemble: {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)
        (folder / "copy.nc").unlink()
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, "-m", "hybridvar", *arguments]).pid, 0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        print(f"{(time.perf_counter() - started) / 60:.1f} minutes, {peak:.2f} GB" if not status else "failed")
        if not status:
            print(json.loads((folder / "out" / "summary.json").read_text())["timing"])
    finally:
        shutil.rmtree(folder / "out", ignore_errors=True)
        if not os.environ.get("KEEP"):
            shutil.rmtree(folder)


if __name__ == "__main__":
    if sys.argv[1] == "--write":
        write(Path(sys.argv[2]))
    else:
        main(Path(sys.argv[1]) / "hybridvar-streaming", *sys.argv[2:])
