"""Writes the small files that every later release must open: python -m tests.stored.make FOLDER.

Run it once for each new format version, with the release that brings it. Never write a stored folder again.
"""

import json
import sys
from pathlib import Path

import hybridvar
from tests.cases import Case

CYCLING = {
    "model": {"name": "lorenz96", "parameters": {"size": 12}},
    "cycling": {"cycles": 3, "members": 4, "seed": 1},
    "observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 1}}}},
    "static": {"variables": {"state": {"sigma": 0.5, "length": 1}}},
    "localization": {"length": 2},
    "perturbations": {"inflation": "adaptive"},
}


def case():
    return Case("ring", members=12, count=10, nx=5)


if __name__ == "__main__":
    folder, files = Path(sys.argv[1]), case()
    hybridvar.run(CYCLING, output=folder / "cycling", report=False)
    errors = hybridvar.run(CYCLING, settings=["cycling.cycles=6"]).history["rmse_analysis"]
    (folder / "six-cycles.json").write_text(json.dumps(errors.values.ravel().tolist()))
    files.analyse(output=folder / "analysis", report=False)
    hybridvar.calibrate(files.config(), ensemble=files.ensemble, output=folder / "calibration", report=False)
