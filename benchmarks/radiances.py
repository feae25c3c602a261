"""Narrow reports beside wide ones: python benchmarks/radiances.py [THERMOMETERS FOOTPRINTS CHANNELS MEMBERS].

The state has 128 × 128 points, with the temperature on 60 levels and at 2 m. A thermometer reads four values of it,
and each channel of an idealised sounder reads the four columns around its footprint. The method is 3D-Var, or with
members the hybrid. The time is that of the whole call, with compilation, summed over the cores.
"""

import resource
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

SIZE, LEVELS, CHANNELS = 128, 60, 15
PRESSURE = np.geomspace(1e3, 1e5, LEVELS)
WEIGHTS = np.exp(-(np.log(PRESSURE / np.geomspace(2e3, 8e4, CHANNELS)[:, None]) ** 2))
WEIGHTS /= WEIGHTS.sum(axis=1, keepdims=True)
CASES = [
    (100_000, 0, 0, 0),
    (100_000, 10, 1, 0),
    (10_000, 2_000, 15, 0),
    (10_000, 10_000, 15, 20),
    (100_000, 100_000, 15, 0),
]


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


def measure(thermometers, footprints, channels, members):
    import hybridvar as hv

    coords = {axis: (axis, np.arange(float(SIZE)), {"units": "km"}) for axis in "yx"}
    coords["level"] = ("level", PRESSURE, {"units": "Pa"})
    t = xr.DataArray(np.full((LEVELS, SIZE, SIZE), 250.0), dims=("level", "y", "x"), attrs={"units": "K"})
    background = xr.Dataset({"t": t, "t2m": t[0]}, coords)
    operator = {"function": "radiances:sounder", "variables": "t", "column": True, "channels": list(range(CHANNELS))}
    config = {
        "method": "3dvar",
        "observations": {"operators": {"radiance": operator | {"units": "K"}}},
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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(
        f"{thermometers} thermometers, {footprints} footprints of {channels} channels, {members} members:",
        f"{seconds:.1f} s, {peak:.2f} GB, {summary['iterations']} iterations, J = {summary['cost']['final']:.6f}",
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        for case in CASES:
            subprocess.run([sys.executable, __file__, *map(str, case)], check=True)
