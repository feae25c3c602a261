"""What satellites add in a twin experiment: python benchmarks/satellites.py TABLE [FOLDER].

TABLE is scores, or tuning for the search on seed 101 that chose the settings of experiments/satellites.yaml.
The runs go to FOLDER, by default runs/satellites, and resume there.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import hybridvar

WITHOUT_SATELLITES = "-conventional"  # ends the name of such a run
KINDS = "amsua", "occultation", "radiosonde", "pilot", "aircraft", "station", "ship"  # each ends some networks' names


def filtering(kilometres, vertical_length, relaxation):
    """Return the settings of a localisation and a relaxation to the prior spread."""
    localization = {"length": f"{kilometres} km", "vertical_length": vertical_length}
    return {"localization": localization, "perturbations.relaxation.spread": relaxation}


def blending(scale, weight):
    """Return the settings of a hybrid's factor on the calibrated σ, and of its static weight."""
    return {"static.scale": scale, "hybrid.static_weight": weight}


TRIALS = {  # by run of the study; each trial was chosen in the light of the earlier ones, of every method
    "3dvar": [{"static.scale": scale} for scale in (1.5, 2.1, 1.2, 1.75)],
    "letkf": [
        filtering(2000, 0.8, 0.5),
        filtering(1400, 0.5, 0.85),
        filtering(2400, 0.35, 0.55),
        filtering(1100, 1.3, 0.42),
    ],
    "getkf": [
        filtering(1400, 0.9, 0.5),
        filtering(1100, 1.3, 0.42),
        filtering(900, 1.3, 0.4),
        filtering(1100, 2.0, 0.48),
    ],
    "hybrid": [
        filtering(1700, 0.5, 0.8) | blending(1.8, 0.5),
        filtering(2200, 0.4, 0.55) | blending(1.7, 0.5),
        filtering(1700, 0.8, 0.5) | blending(1.7, 0.5),
    ],
    "3dvar-conventional": [{"static.scale": scale} for scale in (1.5, 2.1, 2.8, 1.85)],
    "hybrid-conventional": [
        filtering(1700, 0.8, 0.5) | blending(1.9, 0.5),
        filtering(1400, 0.9, 0.55) | blending(1.9, 0.3),
        filtering(2000, 0.8, 0.5) | blending(2.3, 0.5),
        filtering(1700, 0.8, 0.5) | blending(1.9, 0.75),
    ],
}


def south(scores):
    """Return a run's analysis error of temperature in the southern hemisphere."""
    return scores["rmse_by_region"]["south"]["t"]


def tuning(config, folder):
    """Print the score of every trial, on the seed of the calibration."""
    trials = {}
    for name, changes in TRIALS.items():
        packaged = config["study"]["runs"][name]
        common = {key: value for key, value in packaged.items() if key not in ("cycling.seeds", "impact")}
        trials |= {f"{name}-{number}": (common, change) for number, change in enumerate(changes, 1)}
    config["study"]["runs"] = {name: common | change for name, (common, change) in trials.items()}
    for name, run in hybridvar.run(config, output=folder, report=False).runs.items():
        print(f"{name:24}{south(run.summary):.4f}", trials[name][1])


def by_seed(run, score):
    """Return one score of each of a run's seeds."""
    return np.array([score(scores) for scores in run.summary["by_seed"].values()])


def print_errors(runs):
    """Print each run's errors by seed, and how they differ from those without satellites."""
    measures = {
        "t, south": south,
        "t, north": lambda scores: scores["rmse_by_region"]["north"]["t"],
        "u, south": lambda scores: scores["rmse_by_region"]["south"]["u"],
    }
    for label, measure in measures.items():
        print(label)
        for name, run in runs.items():
            errors = by_seed(run, measure)
            print(f"  {name:22}", errors.round(3), end="")
            if conventional := runs.get(name + WITHOUT_SATELLITES):
                print("  change in %", (100 * (errors / by_seed(conventional, measure) - 1)).round(1), end="")
            print()


def print_health(runs):
    """Print each run's drift, mean error and spread, and how its radiances fit. All are means over the seeds."""
    for name, run in runs.items():
        summary = run.summary
        errors = run.history["rmse_by_region"].sel(region="south", variable="t").mean("seed").values
        earlier, later = np.array_split(errors[summary["spin_up"] :], 2)
        print(f"{name:22} t, south, in each half {earlier.mean():.3f} {later.mean():.3f}", end="")
        print(f"; bias of t {summary['bias']['analysis']['t']:.3f}", end="")
        if spread := summary["spread"].get("background"):
            print(f"; spread/error {spread['t'] / summary['rmse']['background']['t']:.2f}", end="")
        fits = [fit["background_rms"] for group, fit in summary["departures"].items() if "amsua" in group]
        print("; radiances' RMS departures" * bool(fits), *np.round(fits, 3))


def print_impact(run):
    """Print each kind of report's share of the impact in %, by seed, and the whole estimate over the true change."""
    impacts = {seed: scores["impact"] for seed, scores in run.summary["by_seed"].items()}
    by_network = pd.DataFrame({seed: impact["by_type"] for seed, impact in impacts.items()})
    by_kind = by_network.groupby(lambda network: next(kind for kind in KINDS if network.endswith(kind))).sum()
    print((100 * by_kind / by_kind.sum()).round(1).to_string())
    print("estimated / actual", [round(impact["estimated"] / impact["actual"], 3) for impact in impacts.values()])


def scores(config, folder):
    """Run the packaged study, and print its scores."""
    runs = hybridvar.run(config, output=folder, report=False).runs
    print_errors(runs)
    print_health(runs)
    print_impact(runs["hybrid"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    table = sys.argv[1]
    folder = Path(sys.argv[2] if len(sys.argv) > 2 else "runs/satellites", table)
    {"scores": scores, "tuning": tuning}[table](yaml.safe_load(hybridvar.example("satellites")), folder)
