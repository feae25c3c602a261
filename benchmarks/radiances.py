"""The cost of radiances. Times are summed over the cores, and include compiling. The state has 128 × 128 × 60 points.

    python benchmarks/radiances.py
    python benchmarks/radiances.py operator FOOTPRINTS
    python benchmarks/radiances.py analysis FOOTPRINTS [OUTER_LOOPS]
    python benchmarks/radiances.py mixed THERMOMETERS FOOTPRINTS CHANNELS MEMBERS

The first two take all 15 channels of AMSU-A over the sea. `operator` places and screens them, and computes their
brightness temperatures and their Jacobians by the temperature and the humidity. `analysis` is a whole 3D-Var of them.

`mixed` puts narrow reports beside wide ones. A thermometer reads four values of the temperature at 2 m, and each
channel of an idealised sounder reads the four columns around its footprint. The method is 3D-Var, or with members the
hybrid.
"""

import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

SIZE, LEVELS, CHANNELS = 128, 60, 15
PRESSURE = np.geomspace(1e3, 1e5, LEVELS)
WEIGHTS = np.exp(-(np.log(PRESSURE / np.geomspace(2e3, 8e4, CHANNELS)[:, None]) ** 2))
WEIGHTS /= WEIGHTS.sum(axis=1, keepdims=True)
CASES = [
    ("operator", 10_000),
    ("operator", 100_000),
    ("analysis", 10_000),
    ("analysis", 40_000),
    ("mixed", 100_000, 0, 0, 0),
    ("mixed", 100_000, 10, 1, 0),
    ("mixed", 10_000, 2_000, 15, 0),
    ("mixed", 10_000, 10_000, 15, 20),
    ("mixed", 100_000, 100_000, 15, 0),
]


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def horizontal_axes():
    return {axis: (axis, np.arange(float(SIZE)), {"units": "km"}) for axis in "yx"}


def amsua_over_the_sea(footprints):
    """Return a background of the standard atmosphere, and a table of footprints that are near it."""
    from hybridvar.observations.remote.microwave.climate import standard_air
    from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS
    from hybridvar.observations.remote.microwave.line_by_line import line_by_line
    from hybridvar.observations.remote.microwave.transfer import View

    rng = np.random.default_rng(0)
    air = standard_air(LEVELS)
    ground = np.ones((SIZE, SIZE))
    fields = {
        "t": (("level", "y", "x"), air.temperature[:, None, None] * ground, {"units": "K"}),
        "q": (("level", "y", "x"), 0.622 * air.moisture[:, None, None] * ground, {"units": "kg kg-1"}),
        "sp": (("y", "x"), air.pressure[-1] * ground, {"units": "Pa"}),
        "skt": (("y", "x"), air.temperature[-1] * ground, {"units": "K"}),
        "lsm": (("y", "x"), 0 * ground, {"units": "1"}),
    }
    background = xr.Dataset(fields, horizontal_axes() | {"level": ("level", air.pressure, {"units": "Pa"})})
    channels = INSTRUMENTS[0].channels
    sea = [0.44, 0.47, *[0.53] * 12, 0.62]  # near enough to its emissivity for the reports to pass the checks
    clear = [
        line_by_line(channel, air, View(1.0, 288.15, emissivity))
        for channel, emissivity in zip(channels, sea, strict=True)
    ]
    y, x, zenith = (rng.uniform(0, [SIZE - 1, SIZE - 1, 5], (footprints, 3)).T).repeat(CHANNELS, axis=1)
    value = np.tile(clear, footprints) + 0.5 * np.sin(x / 9) * np.cos(y / 7) + 0.3 * rng.standard_normal(len(x))
    table = pd.DataFrame({"y": y, "x": x, "zenith_angle": zenith, "value": value, "error": 5.0})
    table["channel"] = np.tile(np.arange(1, CHANNELS + 1), footprints)
    return background, table.assign(variable="brightness_temperature", instrument="amsua")


def operator(footprints):
    from hybridvar import from_dataset, locate

    background, table = amsua_over_the_sea(footprints)
    fields = from_dataset(background, variables=["t", "q"])
    started = time.process_time()
    located = locate(fields, table)
    placed = time.process_time()
    np.asarray(located(fields.background))
    evaluated = time.process_time()
    jax.block_until_ready(located.tangent(fields.background))
    ended = time.process_time()
    print(
        f"{footprints} footprints of AMSU-A: {ended - started:.1f} s, {peak_gigabytes():.2f} GB.",
        f"Placing took {placed - started:.1f} s, H {evaluated - placed:.1f}, its Jacobians {ended - evaluated:.1f}.",
    )


def analysis(footprints, outer_loops=None):
    from hybridvar import analyse

    background, table = amsua_over_the_sea(footprints)
    sigmas = {"t": 0.3, "q": {"1000 hPa": 1e-4, "200 hPa": 1e-6, "100 hPa": 1e-8}}
    config = {
        "method": "3dvar",
        "static": {"variables": {name: {"sigma": sigma, "length": "6 km"} for name, sigma in sigmas.items()}},
        "solver": {"outer_loops": outer_loops},
    }
    started = time.process_time()
    result = analyse(config, background=background, observations=table, report=False)
    seconds = time.process_time() - started
    print(
        f"{footprints} footprints of AMSU-A, analysed: {seconds:.1f} s, {peak_gigabytes():.2f} GB,",
        f"{np.mean(result.feedback['status'].values == 'used'):.1%} used, {result.summary['iterations']} iterations",
    )


def sounder(t):
    return (jnp.asarray(WEIGHTS) @ t**4) ** 0.25


def reports(thermometers, footprints, channels):
    rng = np.random.default_rng(0)
    rows_at_place = np.repeat([1, channels], [thermometers, footprints])
    y, x = rng.uniform(0, SIZE - 1, (2, len(rows_at_place))).repeat(rows_at_place, axis=1)
    channel = np.append(np.full(thermometers, np.nan), np.tile(np.arange(channels), footprints))
    value = 250 + np.sin(x / 9) * np.cos(y / 7) + 5 * rng.standard_normal(len(x))
    variable = np.where(np.isnan(channel), "t2m", "radiance")
    return pd.DataFrame({"variable": variable, "y": y, "x": x, "channel": channel, "value": value, "error": 5.0})


def mixed(thermometers, footprints, channels, members):
    import hybridvar as hv

    coords = horizontal_axes()
    coords["level"] = ("level", PRESSURE, {"units": "Pa"})
    t = xr.DataArray(np.full((LEVELS, SIZE, SIZE), 250.0), dims=("level", "y", "x"), attrs={"units": "K"})
    background = xr.Dataset({"t": t, "t2m": t[0]}, coords)
    entry = {"function": "radiances:sounder", "variables": "t", "column": True, "channels": list(range(CHANNELS))}
    config = {
        "method": "3dvar",
        "observations": {"operators": {"radiance": entry | {"units": "K"}}},
        "static": {"variables": {name: {"sigma": 0.3, "length": "6 km"} for name in background}},
    }
    ensemble = None
    if members:
        noise = np.random.default_rng(1).standard_normal((members, LEVELS, SIZE, SIZE), np.float32)
        perturbed = xr.DataArray(250 + 0.3 * noise, dims=("member", *t.dims), attrs=t.attrs)
        ensemble = xr.Dataset({"t": perturbed, "t2m": perturbed[:, -1]}, coords)
        localization = {"length": "12 km", "vertical_length": 1.0}
        config |= {"method": "hybrid", "localization": localization, "perturbations": {"method": "etkf"}}
    table = reports(thermometers, footprints, channels)
    started = time.process_time()
    summary = hv.analyse(config, background=background, ensemble=ensemble, observations=table).summary
    seconds = time.process_time() - started
    peak = peak_gigabytes()
    print(
        f"{thermometers} thermometers, {footprints} footprints of {channels} channels, {members} members:",
        f"{seconds:.1f} s, {peak:.2f} GB, {summary['iterations']} iterations, J = {summary['cost']['final']:.6f}",
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        {"operator": operator, "analysis": analysis, "mixed": mixed}[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        for case in CASES:
            subprocess.run([sys.executable, __file__, *map(str, case)], check=True)
