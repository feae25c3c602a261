"""Tunes the runs of the studies that compare methods: python benchmarks/methods.py STUDY [RUN ...].

STUDY is lorenz96_methods or shallow_water_4d. Each run is swept over its own few keys, on seeds from 101 up.
"""

import sys
import warnings

import yaml

import hybridvar

SCALE, WEIGHT, LENGTH, INFLATION = (
    "static.scale",
    "hybrid.static_weight",
    "localization.length",
    "perturbations.inflation",
)
SLOT, FACTORS, ROTATE = "cycling.analysis_slot", "observations.error_factors", "perturbations.rotate"
NETWORKS = "radiosonde", "pilot", "station", "aircraft", "ship"

GRIDS = {
    "lorenz96_methods": {
        "3dvar": {SCALE: [2, 3, 4, 5, 8], SLOT: [1, 2], "observations.networks.everywhere.when": ["all", "end"]},
        "oi": {SCALE: [0.3, 0.4, 0.5, 0.65, 1]},
        "fgat": {SCALE: [2, 3, 4, 6, 9], SLOT: [1, 2]},
        "4dvar": {SCALE: [0.8, 1, 1.2], "static.variables.state.length": [0.3, 0.45, 0.6]},
        "weak_4dvar": {SCALE: [0.8, 1, 1.2], "model_error.scale": [0.03, 0.1, 0.3]},
        "hybrid": {WEIGHT: [0.05, 0.15], LENGTH: [4, 6.5], INFLATION: [1.3, 1.5], SCALE: [1.5, 3]},
        "4denvar": {
            WEIGHT: [0.03, 0.1, 0.3],
            LENGTH: [4, 5.2, 7],
            INFLATION: [1.2, 1.33],
            "cycling.background": ["control", "mean"],
        },
        "hybrid_4dvar": {WEIGHT: [0.05, 0.15], LENGTH: [4, 6.5, 10], INFLATION: [1, 1.05, 1.15]},
        "etkf": {INFLATION: [1.05, 1.1, 1.15, 1.2, 1.3], SLOT: [0, 1], ROTATE: [False, True]},
        "letkf": {LENGTH: [3, 4], INFLATION: [1.15, 1.22, 1.3], SLOT: [0, 1], ROTATE: [False, True]},
        "enkf": {LENGTH: [7, 12], INFLATION: [1.1, 1.15, 1.25], SLOT: [0, 1]},
        "pf": {"perturbations.additive": [0.5, 1, 2, 4], SLOT: [1, 2]},
        "ekf": {"kalman.inflation": [1, 1.2], "model_error.scale": [0.25, 0.4, 0.55, 0.75]},
        "rrkf": {"kalman.inflation": [1, 1.2], "model_error.scale": [0.4, 0.55, 0.75, 1]},
    },
    "shallow_water_4d": {
        "hybrid": {
            FACTORS: [dict.fromkeys(NETWORKS, factor) for factor in (1.25, 1.5, 1.8)],
            WEIGHT: [0.15, 0.3, 0.5],
            SLOT: [3, 4],
        },
        "hybrid_fgat": {WEIGHT: [0.03, 0.1], SLOT: [3, 4]},
        "4denvar": {WEIGHT: [0.01, 0.03, 0.1]},
        "hybrid_4dvar": {WEIGHT: [0.01, 0.03, 0.1]},
    },
}
# A filter can lose the truth for good, and a short run would choose settings at the edge of that.
FRAGILE = "etkf", "letkf", "enkf", "ekf", "rrkf"
CYCLES = {"lorenz96_methods": 350, "shallow_water_4d": 90}


def main(study, *names):
    config = yaml.safe_load(hybridvar.example(study))
    runs = config.pop("study")["runs"]
    for name in names or GRIDS[study]:
        fixed = {key: [value] for key, value in runs[name].items()}
        tuning = {
            "method": "sweep",
            "parameters": fixed | GRIDS[study][name],
            "seeds": [101, 102] if name in FRAGILE else [101],
        }
        table = hybridvar.tune(
            config | {"tuning": tuning}, settings=[f"cycling.cycles={1050 if name in FRAGILE else CYCLES[study]}"]
        ).table
        print(
            name,
            table.sort_values("score")[[*GRIDS[study][name], "score"]].head(4).to_string(index=False),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(*sys.argv[1:])
