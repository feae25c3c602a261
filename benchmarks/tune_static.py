"""Tune 3D-Var's static covariance in a shallow-water experiment: python benchmarks/tune_static.py EXPERIMENT.

A compass search over the σ and length of height and of the unbalanced wind, on seeds that no score is taken from.
The objective is the geometric mean of the three analysis errors.
"""

import sys
import warnings
from functools import cache

import numpy as np

import hybridvar

SEEDS, CYCLES = (101, 102), 160
START = {"sigma": 9.0, "length": 420.0, "unbalanced": 0.8, "wind length": 300.0}


def settings(sigma, length, unbalanced, wind_length):
    wind = np.hypot(9.81 / 1e-4 * sigma / (1e3 * length), unbalanced)
    entries = {"h": (sigma, length), "u": (wind, wind_length), "v": (wind, wind_length)}
    return [f"static.variables.{name}={{sigma: {s:.3g}, length: {km:.0f} km}}" for name, (s, km) in entries.items()]


@cache
def score(*values):
    common = ["method=3dvar", f"cycling.cycles={CYCLES}", "cycling.forecast_cycles=1", *settings(*values)]
    try:
        runs = [hybridvar.run(sys.argv[1], settings=[*common, f"cycling.seed={seed}"]) for seed in SEEDS]
    except hybridvar.DivergenceError:
        return np.inf
    geometric_mean = np.exp(np.mean([np.log(list(run.summary["rmse"]["analysis"].values())) for run in runs]))
    print(f"{geometric_mean:.4f}", *settings(*values), flush=True)
    return geometric_mean


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    best = np.array(list(START.values()))
    for factor in 1.4, 1.15:
        improved = True
        while improved:
            improved = False
            # Each value alone, and σ with the length, which keeps the balanced wind.
            for direction in [*np.eye(4), np.array([1, 1, 0, 0])]:
                for sign in 1, -1:
                    while score(*(trial := np.round(best * factor ** (sign * direction), 6))) < 0.998 * score(*best):
                        best, improved = trial, True
    print(f"best of {score.cache_info().currsize}: {score(*best):.4f}", *settings(*best))
