"""What initialisation and the host's long waves are worth in limited_area: python benchmarks/limited_area.py [SEED].

The constraint's settings are a first guess, and were not tuned.
"""

import sys
import warnings
from pathlib import Path

import hybridvar as hv

EXPERIMENT = Path(__file__).parents[1] / "experiments" / "limited_area.yaml"
SHORT = ["cycling.cycles=60", "cycling.spin_up=12", "cycling.forecast_cycles=4", "cycling.noise=true"]
THREE_D_VAR = ["method=3dvar", "cycling.members=null", "cycling.background=null"]
THREE_D_VAR += ["hybrid=null", "localization=null", "perturbations=null"]
LONG_WAVES = "host.large_scales={length: 2400 km, errors: {h: 5, u: 1, v: 1}}"
METHODS = {"hybrid": [], "3dvar": THREE_D_VAR}
ROWS = {
    "plain": [],
    "iau": ["cycling.initialisation=iau"],
    "dfi": ["cycling.initialisation=dfi"],
    "long waves": [LONG_WAVES],
}


def row(settings):
    """Return the background's errors, and the tendencies of the height in the first hour."""
    summary = hv.run(EXPERIMENT, settings=[*SHORT, *settings], report=False).summary
    figures = summary["rmse"]["background"] | {
        name: summary["noise"][name] for name in ("tendency", "settled", "excess")
    }
    return "  ".join(f"{name} {value:.3f}" for name, value in figures.items())


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.HybridvarWarning)
    seed = sys.argv[1] if len(sys.argv) > 1 else 1
    for method, of_method in METHODS.items():
        for name, of_row in ROWS.items():
            print(f"{method:7} {name:11}", row([*of_method, *of_row, f"cycling.seed={seed}"]), flush=True)
