"""The packaged hybrids beside their tuned LETKFs, on fresh seeds: python benchmarks/hybrids.py FOLDER [CASE ...].

The first run of each case is the LETKF, and the changes are from that. The runs resume in FOLDER.
"""

import json
import sys
import warnings
from pathlib import Path

import pandas as pd
import yaml
from scores import LETKF, TUNED

import hybridvar

SEEDS = [21, 22, 23, 24, 25]
STATIC = ["method=3dvar", "cycling.members=null", "hybrid=null", "localization=null", "perturbations=null"]


def of_study(example, name):
    """Return one run of a packaged study, as its example and its overrides."""
    overrides = yaml.safe_load(hybridvar.example(example))["study"]["runs"][name]
    return [example, *(f"{key}={json.dumps(value)}" for key, value in overrides.items())]


def with_baselines(example):
    """Return the runs of a shallow-water example's tuned LETKF, its hybrid and its 3D-Var."""
    return {"letkf": [example, *LETKF, *TUNED[example]], "hybrid": [example], "3dvar": [example, *STATIC]}


# The runs of each case. A run is an example and its overrides.
RUNS = {
    "shallow_water": with_baselines("shallow_water") | {"hirlam": ["shallow_water_hirlam"]},
    "limited_area": with_baselines("limited_area"),
    "shallow_water_4d": {name: of_study("shallow_water_4d", name) for name in ("letkf", "hybrid_fgat", "4denvar")},
    "lorenz96_4denvar": {"letkf": of_study("lorenz96_methods", "letkf"), "4denvar": ["lorenz96_4denvar"]},
}
CYCLES_AND_SPIN_UP = {
    "shallow_water": (70, 20),
    "limited_area": (45, 15),
    "shallow_water_4d": (35, 15),
    "lorenz96_4denvar": (350, 50),
}


def main(folder, *cases):
    for case in cases or RUNS:
        runs = RUNS[case]
        cycles, spin_up = CYCLES_AND_SPIN_UP[case]
        common = [f"cycling.seeds={SEEDS}", f"cycling.cycles={cycles}", f"cycling.spin_up={spin_up}"]
        common += ["cycling.forecast_cycles=1"]
        for name, (example, *settings) in runs.items():
            config = yaml.safe_load(hybridvar.example(example)) | {"study": None}
            hybridvar.run(config, settings=settings + common, output=Path(folder, case, name), report=False)
        scores = hybridvar.compare([Path(folder, case, name) for name in runs]).summary["scores"]
        print(case, pd.DataFrame(scores).round(3).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(*sys.argv[1:])
