"""Tunes the baselines that stand beside the hybrid: python benchmarks/tune_baselines.py [CASE ...].

Each case is a sweep of one packaged experiment, on seeds from 101 up, with the hybrid's number of members.
"""

import sys
import warnings

import yaml

import hybridvar

LETKF = {"method": "letkf", "static": None, "hybrid": None}
LENGTH, PERTURBATIONS = "localization.length", "perturbations"


def kilometres(*lengths):
    return [{"length": f"{length} km"} for length in lengths]


def spread(*shares, **more):
    """Adaptive inflation, and each share of relaxation to the prior spread."""
    return [{"inflation": "adaptive", **more}, *({"relaxation": {"spread": share}, **more} for share in shares)]


# The experiment, its fixed keys, the swept keys, the cycles and the seeds.
CASES = {
    "lorenz96": (
        "lorenz96_hirlam",
        LETKF,
        {
            LENGTH: [1.5, 2, 2.5, 3, 4],
            PERTURBATIONS: [{"inflation": f, "rotate": r} for f in (1.04, 1.06, 1.08, 1.12) for r in (False, True)],
        },
        3000,
        [101, 102],
    ),
    "shallow_water": (
        "shallow_water",
        LETKF,
        {"localization": kilometres(800, 1200, 1700, 2400), PERTURBATIONS: spread(0.2, 0.4, 0.6)},
        160,
        [101],
    ),
    "limited_area": (
        "limited_area",
        LETKF,
        {
            "localization": kilometres(500, 800, 1200, 1700),
            PERTURBATIONS: spread(0.4, 0.6, 0.8, host={"width": "600 km"}),
        },
        160,
        [101],
    ),
    "shallow_water_4d": (
        "shallow_water_4d",
        LETKF,
        {"localization": kilometres(800, 1200, 1700), PERTURBATIONS: spread(0.6, 0.8)},
        90,
        [101],
    ),
    "shallow_water_4d, 3dvar": (
        "shallow_water_4d",
        {"method": "3dvar", "hybrid": None, "localization": None, PERTURBATIONS: None, "cycling.members": None},
        {"static.scale": [0.7, 1, 1.4, 2], "cycling.analysis_slot": [3, 4, 5]},
        90,
        [101],
    ),
    "hirlam_study": (
        "hirlam_study",
        LETKF | {"diagnostics": None, "calibration": None, "perturbations.method": None},
        {LENGTH: ["1400 km", "1700 km", "2000 km"], "perturbations.relaxation.spread": [0.5, 0.6, 0.7]},
        120,
        [101],
    ),
}


def main(name):
    example, fixed, swept, cycles, seeds = CASES[name]
    config = yaml.safe_load(hybridvar.example(example))
    config.pop("study", None)
    config["tuning"] = {"method": "sweep", "parameters": swept, "seeds": seeds}
    settings = [f"{key}={'null' if value is None else value}" for key, value in fixed.items()]
    settings += [f"cycling.cycles={cycles}", "cycling.forecast_cycles=1", "parallel.workers=1"]
    table = hybridvar.tune(config, settings=settings).table
    print(name, table.sort_values("score")[[*swept, "score"]].to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    for case in sys.argv[1:] or CASES:
        main(case)
