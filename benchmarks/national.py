"""An analysis of the size of a national centre's, streamed on a local Dask cluster of two processes.

    python benchmarks/national.py FOLDER
    python benchmarks/national.py FOLDER REPORTS SIDE [SETTING ...]

The first form runs 100,000 reports on 101 × 101 points, then on 320 × 320, then a million on those, and prints the
growth. The second runs one case. The domain is always 8,000 km wide, with four variables on 40 levels and 50 members,
which are 3.3 GB on the larger grid. Half of the reports are AMSU-A's 15 channels over the sea, and the rest are
temperatures and winds. All lie at random places, and are of a truth that is drawn like a member.

Memory and CPU time are summed over the client, which holds the scheduler, and both workers. Everything that it
writes in FOLDER is deleted, unless KEEP=1 is set.
"""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
import xarray as xr

REPORTS, SIDE, LEVELS, MEMBERS, CHANNELS = 1_000_000, 320, 40, 50, 15
WIDTH, LENGTH, LOCALISATION = 8000.0, 200.0, 500.0  # km
UNITS = {"t": "K", "q": "kg kg-1", "u": "m s-1", "v": "m s-1"}
SIGMA = {"t": 0.5, "q": 0.05, "u": 1.0, "v": 1.0}  # that of the humidity is a share of its value
ERROR = {"t": 1.0, "u": 2.0, "v": 2.0}
CHANNEL_ERRORS = np.array([3.0, 3.0, 2.0, 0.6, 0.3, 0.3, 0.3, 0.3, 0.3, 0.35, 0.4, 0.6, 0.9, 1.5, 3.0])  # K
WAVES, VERTICAL_MODES = 60, 8
LOOKS = 0.1  # s, between looks at the memory and the time


def waves(position, length, count, rng):
    """Return random waves (positions, count), whose sum with unit amplitudes has a Gaussian correlation."""
    phase = position[:, None] * rng.standard_normal(count) / length + rng.uniform(0, 2 * np.pi, count)
    return (np.sqrt(2 / count) * np.cos(phase)).astype(np.float32)


def drawn(name, air, axis, rng):
    """Return the standard atmosphere's variable with one random error, as (levels, y, x)."""
    along_y, along_x = (waves(axis, LENGTH, WAVES, rng) for _ in "yx")
    modes = waves(np.log(air.pressure), 0.5, VERTICAL_MODES, rng)
    amplitudes = rng.standard_normal((VERTICAL_MODES, WAVES, WAVES), np.float32)
    error = along_y @ np.tensordot(SIGMA[name] * modes, amplitudes, 1) @ along_x.T
    if name == "q":
        return np.float32(0.622 * air.moisture[:, None, None]) * (1 + error)
    return error + np.float32(air.temperature[:, None, None] if name == "t" else 0)


def surface_and_axes(air, axis):
    """Return a dataset with the coordinates, and the sea that lies under the air."""
    sea = np.ones((len(axis), len(axis)), np.float32)
    fields = {"sp": (air.pressure[-1], "Pa"), "skt": (air.temperature[-1], "K"), "lsm": (0, "1")}
    axes = {"level": (air.pressure, "Pa"), "y": (axis, "km"), "x": (axis, "km")}
    return xr.Dataset(
        {name: (("y", "x"), value * sea, {"units": units}) for name, (value, units) in fields.items()},
        {name: (name, values, {"units": units}) for name, (values, units) in axes.items()},
    )


def write_ensemble(path, air, axis):
    rng = np.random.default_rng(0)
    surface_and_axes(air, axis).to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        file.set_fill_off()
        file.createDimension("member", MEMBERS)
        for name, units in UNITS.items():
            file.createVariable(name, "f4", ("member", "level", "y", "x")).units = units
            for member in range(MEMBERS):
                file[name][member] = drawn(name, air, axis, rng)


def write_reports(path, air, count):
    """Write reports of a truth, which is the same whatever the grid of the analysis."""
    import hybridvar as hv

    rng = np.random.default_rng(1)
    axis = np.linspace(0, WIDTH, SIDE)
    truth = surface_and_axes(air, axis)
    for name, units in UNITS.items():
        truth[name] = ("level", "y", "x"), drawn(name, air, axis, rng), {"units": units}
    footprints = count // (2 * CHANNELS)
    y, x, zenith = rng.uniform(0, [WIDTH, WIDTH, 48], (footprints, 3)).T.repeat(CHANNELS, axis=1)
    channel = np.tile(np.arange(CHANNELS), footprints)
    radiances = {"variable": "brightness_temperature", "instrument": "amsua", "channel": channel + 1}
    radiances |= {"y": y, "x": x, "zenith_angle": zenith, "error": CHANNEL_ERRORS[channel]}
    others = count - len(channel)
    variable = pd.Series(np.resize(list(ERROR), others))
    y, x, pressure = rng.uniform([0, 0, 1e4], [WIDTH, WIDTH, 1e5], (others, 3)).T
    conventional = {"variable": variable, "y": y, "x": x, "pressure": pressure, "error": variable.map(ERROR)}
    table = pd.concat([pd.DataFrame(radiances), pd.DataFrame(conventional)], ignore_index=True)
    fields = hv.from_dataset(truth, variables=list(UNITS))
    located = hv.locate(fields, table.assign(value=200.0))
    table["value"] = np.asarray(located(fields.background)) + table["error"] * rng.standard_normal(count)
    table.to_parquet(path)


def write(folder, reports, side):
    """Write those inputs of a case that an earlier case has not left."""
    from hybridvar.observations.remote.microwave.climate import standard_air

    air = standard_air(LEVELS)
    if not (path := folder / f"ensemble-{side}.nc").exists():
        write_ensemble(path, air, np.linspace(0, WIDTH, side))
    if not (path := folder / f"reports-{reports}.parquet").exists():
        write_reports(path, air, reports)


def configuration(folder, reports, side):
    from hybridvar.observations.remote.microwave.climate import standard_air

    air = standard_air(LEVELS)
    by_level = zip(air.pressure, SIGMA["q"] * 0.622 * air.moisture, strict=True)
    sigmas = SIGMA | {"q": {f"{pressure} Pa": float(sigma) for pressure, sigma in by_level}}
    static = {name: {"sigma": sigma, "length": f"{LENGTH} km"} for name, sigma in sigmas.items()}
    return {
        "input": {"ensemble": str(folder / f"ensemble-{side}.nc"), "variables": list(UNITS)},
        "observations": {"files": str(folder / f"reports-{reports}.parquet")},
        "static": {"variables": static, "vertical_length": 0.5},
        "localization": {"length": f"{LOCALISATION} km"},
        "perturbations": {"relaxation": {"spread": 0.9}},
    }


class Meter(threading.Thread):
    """A Meter follows this process and its children, and books their time and memory to the step that is under way."""

    def __init__(self, under_way):
        super().__init__(daemon=True)
        self.under_way = under_way
        self.processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        self.seconds, self.cpu_seconds, self.peak = Counter(), Counter(), Counter()
        self.has_ended = threading.Event()

    def clocks(self):
        return time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in self.processes)

    def run(self):
        before = self.clocks()
        while not self.has_ended.wait(LOOKS):
            step = ": ".join(activity.name for activity in self.under_way[:2]) or "other"
            now = self.clocks()
            self.seconds[step] += now[0] - before[0]
            self.cpu_seconds[step] += now[1] - before[1]
            self.peak[step] = max(self.peak[step], sum(process.memory_info().rss for process in self.processes) / 1e9)
            before = now


def analyse(folder, reports, side, *settings):
    """Run one case, print its steps, and leave its totals in the folder."""
    import dask
    from distributed import LocalCluster

    import hybridvar as hv
    from hybridvar.progress import watching

    config = configuration(folder, reports, side)
    # With Dask's own setting, every temporary array of over 128 kB costs its page faults again.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster, watching() as under_way:
        config["parallel"] = {"scheduler": cluster.scheduler_address}
        meter = Meter(under_way)
        meter.start()
        result = hv.analyse(config, settings=settings, output=folder / "out", overwrite=True)
        meter.has_ended.set()
        meter.join()
    summary = result.summary
    used = np.mean(result.feedback["status"].values == "used")
    page = (folder / "out" / "report.html").stat().st_size / 1e6
    print(f"{reports:,} reports on {side} × {side} points: {used:.1%} used, a page of {page:.1f} MB,", end=" ")
    print(f"{summary['iterations']} iterations, {'converged' if summary['converged'] else 'not converged'}")
    print(f"  {'step':<62}{'seconds':>9}{'CPU':>9}{'peak GB':>9}")
    for step, seconds in meter.seconds.items():
        print(f"  {step:<62}{seconds:9.1f}{meter.cpu_seconds[step]:9.1f}{meter.peak[step]:9.2f}")
    totals = [meter.seconds.total(), meter.cpu_seconds.total(), max(meter.peak.values())]
    print(f"  {'in all':<62}{totals[0]:9.1f}{totals[1]:9.1f}{totals[2]:9.2f}", flush=True)
    (folder / "totals.json").write_text(json.dumps(totals))


def measured(folder, *case):
    """Return the seconds, the CPU seconds and the peak memory of one case, which runs in a process of its own."""
    subprocess.run([sys.executable, __file__, "--write", folder, *map(str, case[:2])], check=True)
    subprocess.run([sys.executable, __file__, "--analyse", folder, *map(str, case)], check=True)
    return np.array(json.loads((folder / "totals.json").read_text()))


def main(folder, *case):
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if case:
            measured(folder, *case)
            return
        small = measured(folder, REPORTS // 10, round(SIDE / np.sqrt(10)))
        with_all_points = measured(folder, REPORTS // 10, SIDE)
        whole = measured(folder, REPORTS, SIDE)
        for name, growth in ("points", with_all_points / small), ("reports", whole / with_all_points):
            print("ten times the {}: time × {:.1f}, CPU time × {:.1f}, memory × {:.1f}".format(name, *growth))
    finally:
        shutil.rmtree(folder / "out", ignore_errors=True)
        if not os.environ.get("KEEP"):
            shutil.rmtree(folder)


if __name__ == "__main__":
    if step := {"--write": write, "--analyse": analyse}.get(sys.argv[1]):
        step(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]), *sys.argv[5:])
    else:
        main(Path(sys.argv[1]).absolute() / "hybridvar-national", *sys.argv[2:])
