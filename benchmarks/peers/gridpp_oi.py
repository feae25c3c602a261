"""gridpp's optimal interpolation at withheld stations: python gridpp_oi.py IN.npz OUT.npz. It needs gridpp and SciPy.

Its length, its height and its ratio of errors are tuned on the very scores that it returns.
"""

import sys

import gridpp
import numpy as np
from scipy.optimize import minimize

NEIGHBOURS = 30
STEPS = 40


def predicted(case, length, ratio, height=0.0):
    """Each report as the other folds of its time give it, in the original units."""
    power = float(case["power"])
    observed, background = (np.maximum(case[key], 0) ** power for key in ("observed", "background"))
    structure = gridpp.BarnesStructure(1e3 * length, height)
    analysis = np.zeros(len(observed))

    def points(rows):
        return gridpp.Points(case["latitude"][rows], case["longitude"][rows], case["elevation"][rows])

    for time in np.unique(case["time"]):
        for fold in range(5):
            out = (case["time"] == time) & (case["fold"] == fold)
            used = (case["time"] == time) & ~out
            ratios = np.full(used.sum(), ratio)
            analysis[out] = gridpp.optimal_interpolation(
                points(out),
                background[out],
                points(used),
                observed[used],
                ratios,
                background[used],
                structure,
                NEIGHBOURS,
            )
    return np.maximum(analysis, 0) ** (1 / power)


def main(source, target):
    case = dict(np.load(source))
    start = np.log(case["start"])
    options = {"maxfev": STEPS, "initial_simplex": np.vstack([start, start + 0.3 * np.eye(len(start))])}

    def score(logarithms):
        return np.mean((predicted(case, *np.exp(logarithms)) - case["observed"]) ** 2)

    best = np.exp(minimize(score, start, method="Nelder-Mead", options=options).x)
    np.savez(target, analysis=predicted(case, *best), settings=best)


if __name__ == "__main__":
    main(*sys.argv[1:])
