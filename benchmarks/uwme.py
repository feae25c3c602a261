"""Analyses and fits of the UWME case: python experiments/prepare_uwme.py && python benchmarks/uwme.py."""

import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hybridvar

FOLDS = [f"observations.withhold.fold={fold}" for fold in range(5)]
FITTED = ["hybrid.static_weight", "hybrid.ensemble_weight", "localization.length"]
FITTED += ["static.variables.t2m.length", "observations.errors.t2m"]


def withheld(results):
    """The RMS over all folds."""
    departures = [result.feedback["an_depar"][result.feedback["status"] == "withheld"] for result in results]
    return np.sqrt(np.mean(np.concatenate(departures) ** 2))


BASELINES = {
    "3dvar": [
        [f"static.variables.t2m={{sigma: {sigma}, length: {length} km}}"]
        for length, sigma in product((30, 45, 60, 80, 110), (1.5, 2, 2.6, 3.4))
    ],
    "letkf": [
        [f"localization.length={length} km", f"hybrid.ensemble_scale={scale}"]
        for length, scale in product((20, 35, 60, 100, 150), (2, 3, 5, 8))
    ],
}


def row(config, settings):
    summary = hybridvar.analyse(config, settings=[*settings, "perturbations.method=none"]).summary
    print(
        f"{settings}: J {summary['cost']['final'] or np.nan:.2f},",
        f"departure {summary['departures']['used']['t2m']['analysis']['rms']:.3f},",
        f"increment {summary['largest_increment']['t2m']:.2f}, withheld {score(config, settings):.3f}",
    )


def score(config, settings):
    return withheld(
        hybridvar.analyse(config, settings=[*settings, "perturbations.method=none", fold]) for fold in FOLDS
    )


def main(config):
    for weight in "1", "1/2", "1/11", "0":
        row(config, [f"hybrid.static_weight={weight}"])
    for method, points in BASELINES.items():  # chosen on the withheld stations themselves, which favours them
        row(config, min(([f"method={method}", *point] for point in points), key=lambda trial: score(config, trial)))
    start = ["observations.errors.t2m=2", "perturbations.method=none", f"tuning.parameters={FITTED}"]
    fits = [hybridvar.tune(config, settings=[*start, fold]) for fold in FOLDS]
    for fit in fits:
        print(f"{fit.summary['timing']['total']:.0f} s; poorly determined: {fit.summary['poorly_determined']}")
    print(pd.DataFrame(fit.best for fit in fits).round(2).to_string())
    print(f"withheld {withheld(hybridvar.analyse(fit.tuned) for fit in fits):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "experiments/uwme.yaml"))
