"""The published scores of the small models, and the estimate of a parameter: python benchmarks/small_models.py TABLE.

TABLE is published or forcing. The runs go to runs/small_models, and resume there.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import yaml

import hybridvar

FOLDER = Path("runs/small_models")
PUBLISHED = {  # the analysis RMSE, as DAPPER 1.8 lists it
    "lorenz63_etkf": 0.60,
    "lorenz63_enkf_n": 0.54,
    "lorenz63_ienks": 0.31,
    "lorenz96_enkf_n": 0.21,
    "lorenz96_ienks": 0.46,
    "kuramoto_sivashinsky_letkf": 0.11,
    "kuramoto_sivashinsky_etkf": 0.115,
}
ESTIMATORS = {
    "letkf": [],
    "etkf": ["method=etkf", "cycling.members=24", "localization=null", "perturbations={inflation: 1.02}"],
    "hybrid": [
        *("method=hybrid", "cycling.members=5", "cycling.background=mean", "hybrid.static_weight=0.2"),
        *("static.variables.state={sigma: 0.3, length: 0.5}", "localization.length=3"),
        "perturbations={inflation: 1.06}",
    ],
}


def run(example, settings, name):
    config = yaml.safe_load(hybridvar.example(example))
    return hybridvar.run(config, settings=settings, output=FOLDER / name, report=False)


def published():
    for example, score in PUBLISHED.items():
        by_seed = run(example, ["cycling.seeds=[1, 2, 3]"], example).summary["by_seed"]
        errors = [scores["rmse"]["analysis"]["state"] for scores in by_seed.values()]
        print(example, score, np.round(errors, 3), f"{np.mean(errors) / score - 1:+.0%}", flush=True)


def forcing():
    for name, settings in ESTIMATORS.items():
        result = run("lorenz96_forcing", [*settings, "cycling.seeds=[1, 2, 3, 4, 5]"], f"forcing-{name}")
        history = result.history.sel(parameter="forcing")
        error = history["estimate"].values - 8
        spread = history["estimate_spread"].values
        last_outside = np.flatnonzero((np.abs(error) > 0.2).any(axis=0))[-1] + 1
        ratio = np.sqrt(np.mean((error / spread)[:, result.summary["spin_up"] :] ** 2))
        print(name, "last errors", error[:, -1].round(3), f"and spread {spread[:, -1].mean():.3f}", end="; ")
        print(f"within 0.2 after cycle {last_outside}; RMS of error/spread {ratio:.2f}", end="; ")
        print(f"state's RMSE {result.summary['rmse']['analysis']['state']:.3f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    {"published": published, "forcing": forcing}[sys.argv[1]]()
