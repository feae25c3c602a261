"""Weights from the innovations against a sweep with the truth: python benchmarks/tuning.py lorenz96|shallow_water.

Everything is tuned on seed 101, on one core, and scored on seeds 1 to 3. The sweep is kept in runs/, and resumes.
"""

import sys
import time
import warnings
from pathlib import Path

import hybridvar

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
WEIGHTS = [step / 10 for step in range(11)]
# The file, settings, the lengths to sweep, and the cycles to score on.
CASES = {
    "lorenz96": ("tune_weights.yaml", [], [1.5, 2.5, 4, 6, 10], 3100),
    "shallow_water": (
        "shallow_water_hirlam.yaml",
        ["cycling.seed=101", "cycling.cycles=200", "cycling.forecast_cycles=1"],
        [f"{length} km" for length in (700, 1100, 1700, 2600, 4000)],
        240,
    ),
}


def main(case, only_sweep=False):
    name, settings, lengths, cycles = CASES[case]

    def tune(config, tuning, *more, output=None):
        started = time.perf_counter()
        result = hybridvar.tune(config, settings=[*more, "parallel.workers=1", f"tuning={tuning}"], output=output)
        return result, result.summary.get("run_seconds", time.perf_counter() - started)

    def fresh(config):
        """The score on new seeds, as a sweep of one point."""
        tuning = {"method": "sweep", "parameters": {"cycling.cycles": [cycles]}, "seeds": [1, 2, 3]}
        return tune(config, tuning)[0].summary["score"]

    grid = {"method": "sweep", "parameters": {"hybrid.static_weight": WEIGHTS, "localization.length": lengths}}
    swept, budget = tune(EXPERIMENTS / name, grid, *settings, output=f"runs/tuning/{case}")
    print(swept.table.pivot(index="hybrid.static_weight", columns="localization.length", values="score").round(3))
    if only_sweep:
        return
    best = fresh(swept.tuned)
    print(f"sweep: {swept.best}, score {best:.4f}, {budget:.0f} s", flush=True)

    for start in "1", "1/11":
        both = {"parameters": ["hybrid.static_weight", "localization.length"]}
        fitted, seconds = tune(EXPERIMENTS / name, both, *settings, f"hybrid.static_weight={start}")
        print(
            f"likelihood from {start}: {fitted.best} ± {fitted.standard_error}, {len(fitted.summary['rounds'])} rounds,"
            f" score {fresh(fitted.tuned) / best - 1:+.1%}, time {seconds / budget:.3f} of the sweep's",
            flush=True,
        )
        online = [*settings, "hybrid.static_weight=adaptive", f"hybrid.adaptive.initial={start}"]
        run = hybridvar.run(EXPERIMENTS / name, settings=online)
        scoring = {"method": "sweep", "parameters": {"cycling.cycles": [cycles]}, "seeds": [1, 2, 3]}
        score = tune(EXPERIMENTS / name, scoring, *online)[0].summary["score"]
        print(
            f"adaptive from {start}: mean weight {run.summary['static_weight']:.3f}, score {score / best - 1:+.1%}, "
            f"time {run.summary['timing']['total'] / budget:.3f} of the sweep's",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(sys.argv[1], "--only-sweep" in sys.argv)
