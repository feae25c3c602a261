"""A search against a full sweep of the same six keys: python benchmarks/search.py [FOLDER].

Both tune the example tune_search on seed 101, and their results are scored on seeds 1 to 5. The runs go to FOLDER, by
default runs/search, and resume there.
"""

import sys
import warnings
from pathlib import Path

import yaml

import hybridvar

SWEPT = {
    "perturbations.method": ["etkf", "letkf"],
    "cycling.background": ["control", "mean"],
    "hybrid.static_weight": [0.04, 0.14, 0.5],
    "localization.length": [2, 3.2, 5.4],
    "perturbations.inflation": [1.04, 1.12, 1.21],
    "perturbations.additive": [0.03, 0.2],
}
SCORING = ["cycling.seeds=[1, 2, 3, 4, 5]", "cycling.cycles=1600"]


def main(folder):
    config = yaml.safe_load(hybridvar.example("tune_search"))
    tunings = {"sweep": {"method": "sweep", "parameters": SWEPT}}
    tunings |= {f"search-{seed}": config["tuning"] | {"search_seed": seed} for seed in (0, 1, 2)}
    for name, tuning in tunings.items():
        place = folder / f"{name}-tuning"
        result = hybridvar.tune(
            config | {"tuning": tuning}, settings=["parallel.workers=1"], output=place, report=False
        )
        print(f"{name}: {len(result.table)} runs, score {result.summary['score']:.4f}, at {result.best}", flush=True)
        hybridvar.run(result.tuned, settings=SCORING, output=folder / name, report=False)
    print(hybridvar.compare([folder / name for name in tunings]).table.to_string(index=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/search"))
