"""Analyses and fits of the UWME case: python experiments/prepare_uwme.py && python benchmarks/uwme.py."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hybridvar

FOLDS = [f"observations.withhold.fold={fold}" for fold in range(5)]
FITTED = ["hybrid.static_weight", "hybrid.ensemble_weight", "localization.length"]
FITTED += ["static.variables.t2m.length", "observations.errors.t2m"]


def withheld(results):
    """The RMS over all folds."""
    departures = [each.feedback["an_depar"][each.feedback["status"] == "withheld"] for each in results]
    return np.sqrt(np.mean(np.concatenate(departures) ** 2))


def main(config):
    for weight in "1", "1/2", "1/11", "0":
        settings = [f"hybrid.static_weight={weight}", "perturbations.method=none"]
        summary = hybridvar.analyse(config, settings=settings).summary
        print(
            f"{weight}: J {summary['cost']['final']:.2f},",
            f"departure {summary['departures']['used']['t2m']['analysis']['rms']:.3f},",
            f"increment {summary['largest_increment']['t2m']:.2f},",
            f"withheld {withheld(hybridvar.analyse(config, settings=[*settings, fold]) for fold in FOLDS):.3f}",
        )
    start = ["observations.errors.t2m=2", "perturbations.method=none", f"tuning.parameters={FITTED}"]
    fits = [hybridvar.tune(config, settings=[*start, fold]) for fold in FOLDS]
    for fit in fits:
        print(f"{fit.summary['timing']['total']:.0f} s; poorly determined: {fit.summary['poorly_determined']}")
    print(pd.DataFrame(fit.best for fit in fits).round(2).to_string())
    print(f"withheld {withheld(hybridvar.analyse(fit.tuned) for fit in fits):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "experiments/uwme.yaml"))
