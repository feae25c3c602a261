"""What the buddy check and the bias correction find of planted errors: python benchmarks/screening.py."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import hybridvar
from hybridvar.observations.networks import Network

SEEDS, CYCLES = (1, 2, 3), 4000


def buddies(seed, count=4000):
    """The shares of the wrong reports and of the right ones that are rejected. The covariance is the true one."""
    rng, axis = np.random.default_rng(seed), 20.0 * np.arange(50)
    values, vectors = np.linalg.eigh(np.exp(-0.5 * ((axis[:, None] - axis) / 80) ** 2))
    root, axes = vectors * np.sqrt(values.clip(0)), {name: (name, axis, {"units": "km"}) for name in "yx"}
    truth = xr.DataArray(5 * root @ rng.standard_normal((50, 50)) @ root.T, axes, ["y", "x"], "t")
    (y, x), wrong = rng.uniform(0, 980, (2, count)), rng.random(count) < 0.05
    value = truth.interp(y=xr.DataArray(y), x=xr.DataArray(x)).values + rng.standard_normal(count)
    value += 10 * wrong * rng.choice([-1, 1], count)
    config = {"method": "3dvar", "static": {"variables": {"t": {"sigma": 5, "length": "80 km"}}}}
    config["observations"] = {"quality_control": {"buddy": True}}
    table = pd.DataFrame({"variable": "t", "value": value, "error": 1, "x": x, "y": y})
    rejected = hybridvar.analyse(config, background=0 * truth, observations=table).feedback["status"].values != "used"
    return rejected[wrong].mean(), rejected[~wrong].mean()


def cycled(seed, biased, corrected):
    """The analysis error over the second half, and the error of the biases over their size."""
    config = yaml.safe_load(hybridvar.example("lorenz96_hybrid"))
    station = {"count": 40, "errors": {"state": 1}}
    station |= {"bias": {"state": 1}, "site_bias": {"state": 1}} if biased else {}
    networks = {"station": station, "sonde": {"placement": "grid", "stride": 4, "errors": {"state": 1}}}
    config["observations"] = {"networks": networks, "bias": {"by": "station"} if corrected else None}
    config["cycling"] |= {"cycles": CYCLES, "spin_up": CYCLES // 2, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        error = hybridvar.run(config, output=folder, report=False).summary["rmse"]["analysis"]["state"]
        if not corrected:
            return error, np.nan
        rows = json.loads(Path(folder, "bias.json").read_text())["biases"]
    estimated = [bias["coefficients"][0] for bias in sorted(rows, key=lambda row: int(row["name"].split()[1]))]
    planted = Network("station", **station).biases("state", 40, seed)[:, 0]
    return error, np.linalg.norm(estimated - planted) / np.linalg.norm(planted)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    for seed in SEEDS:
        print("seed {}: the buddy check finds {:.1%}, and loses {:.2%}".format(seed, *buddies(seed)))
        (clean, _), (ignored, _), (error, missed) = (cycled(seed, *switches) for switches in ((0, 0), (1, 0), (1, 1)))
        print(
            f"  unbiased {clean:.3f}, biased {ignored:.3f}, corrected {error:.3f}; biases within {missed:.1%}",
            flush=True,
        )
