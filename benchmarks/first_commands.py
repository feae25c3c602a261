"""What a newcomer waits for: python benchmarks/first_commands.py DATA.

Each command is a whole process, without stored compiled code. The unit is a process that imports JAX and xarray, and
has ecCodes unpack the README's BUFR file. DATA has the folders grids, observations and meps.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

HYBRIDVAR = sys.executable, "-m", "hybridvar"
UNIT = """
import sys, jax, xarray, eccodes
with open(sys.argv[1], "rb") as file:
    while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
        eccodes.codes_set(message, "unpack", 1)
        eccodes.codes_release(message)
"""


def clocks():
    """Return the seconds on the wall, and those of CPU that the finished child processes have taken."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])


def timed(*command):
    """Run a command, and return its two times and what it printed."""
    started = clocks()
    finished = subprocess.run(command, env=os.environ | {"HYBRIDVAR_CACHE": ""}, capture_output=True, check=True)
    return clocks() - started, finished.stdout


def analysed(config, *settings):
    """Run `analyse` with its page, and return its two times and how its minimisation ended."""
    output = config.with_suffix("")
    seconds, _ = timed(*HYBRIDVAR, "analyse", config, "--output", output, *settings)
    summary = json.loads((output / "summary.json").read_text())
    return seconds, f"{summary['iterations']} iterations, {'' if summary['converged'] else 'not '}converged"


def meps(data, folder):
    """Write a configuration for all five variables at 12 UTC, and return its path."""
    reports = pd.read_csv(data / "meps/reports.csv", dtype={"station": str})
    reports = reports[pd.to_datetime(reports["time"]).dt.hour == 12]
    reports.to_csv(folder / "meps.csv", index=False)
    fields = {"ensemble": str(data / "meps/ensemble.nc"), "time": reports["time"].iloc[0]}
    config = {"static": "auto", "localization": "auto", "observations": {"files": ["meps.csv"]}}
    config["input"] = fields | {"variables": list(reports["variable"].unique())}
    (folder / "meps.yaml").write_text(yaml.safe_dump(config))
    return folder / "meps.yaml"


def main(data, folder):
    bufr = data / "observations/obs_3day.bufr"
    unit = np.median([timed(sys.executable, "-c", UNIT, bufr)[0] for _ in range(3)], axis=0)
    print(f"the unit: {unit[0]:.1f} s on the wall, {unit[1]:.1f} s of CPU")
    seconds, config = timed(*HYBRIDVAR, "inspect", data / "grids/t2m_grib.grib", bufr, "--config")
    (folder / "readme.yaml").write_bytes(config)
    rows = {
        "the README's inspect": (seconds, ""),
        "the README's analyse": analysed(folder / "readme.yaml", "--set", "static=auto"),
        "auto on MEPS": analysed(meps(data, folder)),
    }
    for name, (seconds, remark) in rows.items():
        wall, cpu = seconds / unit
        print(f"{name}: {wall:.1f} units on the wall, {cpu:.1f} of CPU. {remark}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).absolute(), Path(scratch))
