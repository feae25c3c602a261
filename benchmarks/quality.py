"""The analysis error and the impact: python benchmarks/quality.py cost | coverage [TUNED.yaml] | fit.

`cost` times both against the minimisation, on the case of minimisation.py, without compilation. `coverage` counts the
withheld reports of the UWME season that lie inside their 90 % intervals, with one fold withheld on each of the last 26
dates. Run experiments/prepare_uwme.py first. `fit` times a fit of 3 numbers and one of 108.
"""

import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hybridvar as hv
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.in_memory import analysis_alone
from hybridvar.assimilation.on_grid import OnGrid
from hybridvar.assimilation.uncertainty import drawn, uncertainty
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.factories.scheme import build_scheme

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def seconds(function):
    """Of a second call."""
    function()
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def cost():
    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(True):
        runpy.run_path(str(Path(__file__).with_name("minimisation.py")))["write_case"](Path(folder))
        inputs = Inputs.gather(Path(folder, "config.yaml"), ["observations.withhold=0.05"])
        date = read_date(inputs)
        scheme, reports = build_scheme(inputs.config, date.space, True), date.observations(inputs.config.observations)
        runs = [analysis_alone(scheme, date.forecast, reports) for _ in range(3)]
        unit = np.median([result.minimum.seconds for result in runs])
        times = {
            "the whole analysis": seconds(lambda: analysis_alone(scheme, date.forecast, reports)),
            "impact": seconds(lambda: on_withheld(runs.pop())),
            "analysis error": seconds(lambda: drawn(OnGrid(runs[0].gain), 50, 0)),
            "analysis error and influence": seconds(lambda: uncertainty(scheme, date.forecast, runs[0], 50)),
        }
    print(f"minimisation {unit:.2f} s;", {name: f"{seconds / unit:.1f} times that" for name, seconds in times.items()})


def coverage(tuned=None):
    fields, by_date = xr.load_dataset(EXPERIMENTS / "data/uwme/season.nc"), []
    reports = pd.read_csv(EXPERIMENTS / "data/uwme/season.csv", parse_dates=["time"], dtype={"station": str})
    tuned = tuned or hv.tune(EXPERIMENTS / "uwme_season.yaml").tuned
    for number, date in enumerate(fields["time"].values[26:]):
        table = reports[reports["time"] == date]
        overrides = [f"input.time={str(date)[:16]}", f"observations.withhold={{fold: {number % 5}}}"]
        overrides += ["perturbations.method=none", "analysis_error=true"]
        result = hv.analyse(tuned, ensemble=fields, observations=table, settings=overrides)
        there = result.analysis_error["t2m"].sel(station=table["station"].to_numpy(str)).values
        size = result.feedback["an_depar"].values / np.hypot(there, result.feedback["error_used"].values)
        by_date.append(size[table["fold"] == number % 5])
    size = np.concatenate(by_date)
    print(
        f"{np.mean(np.abs(size) < 1.645):.1%} of {len(size)} reports; RMS over the stated error"
        f" {np.sqrt(np.mean(size**2)):.2f}"
    )


def fit():
    rng, levels, count = np.random.default_rng(0), np.geomspace(100, 1000, 36), 20_000
    fields = {name: (("member", "level", "x"), rng.standard_normal((10, 36, 600))) for name in "ab"}
    ensemble = xr.Dataset(fields, {"level": ("level", levels, {"units": "hPa"}), "x": np.arange(600)})
    which, level, x = np.unravel_index(rng.permutation(2 * 36 * 600)[:count], (2, 36, 600))
    truth = np.einsum("k,vklx->vlx", rng.standard_normal(10) / 4, ensemble.to_array().values)
    values = (truth + rng.standard_normal(truth.shape))[which, level, x] + 0.3 * rng.standard_normal(count)
    table = pd.DataFrame(
        {"variable": np.take(["a", "b"], which), "x": x, "pressure": 100 * levels[level], "value": values, "error": 0.3}
    )
    config = {
        "input": {"periodic": True},
        "localization": {"length": 5},
        "hybrid": {"static_weight": 1, "ensemble_weight": 1},
    }
    config["static"] = {"variables": {name: {"sigma": 0.7, "length": 0.3} for name in "ab"}, "vertical_length": 0}
    for by_level in False, True:
        names = ["hybrid.ensemble_weight", "static.variables.a.sigma", "static.variables.b.sigma"]
        fitted_config = config | {"tuning": {"parameters": names, "by_level": by_level}}
        result = hv.tune(fitted_config, ensemble=ensemble, observations=table)
        print(f"{len(result.best)} numbers: {result.summary['timing']['total']:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.HybridvarWarning)
    {"cost": cost, "coverage": coverage, "fit": fit}[sys.argv[1]](*sys.argv[2:])
