"""The runs of hirlam_regional, and what each part of its cycle is worth: python benchmarks/regional.py [ROW ...].

All seeds share the covariance that is calibrated on the tuning seed. No forecast goes beyond 6 h, but for the settled
one beside which the rows of noise measure the tendency.
"""

import argparse
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yaml

import hybridvar as hv
from hybridvar.cycling.twin import Twin

STUDY = yaml.safe_load(hv.example("hirlam_regional"))
TUNING_SEED = 101
ZONE = 6  # rows, in which the area is relaxed towards its host
HYBRID = STUDY["study"]["runs"]["hybrid-1-2"]
CONVENTIONAL = {name: keys for name, keys in STUDY["observations"]["networks"].items() if "amsua" not in name}
LARGE_SCALES = {"length": "3000 km", "errors": {"u": 1, "v": 1, "t": 1}}
UNINITIALISED = HYBRID | {"cycling.initialisation": None}
NOISE = STUDY["study"]["runs"]["3dvar"] | {"cycling.noise": True, "cycling.forecast_cycles": 4, "cycling.cycles": 16}
ROWS = STUDY["study"]["runs"] | {
    "uninitialised": UNINITIALISED,
    "no-host": UNINITIALISED | {"perturbations.host": None},
    "one-host": HYBRID | {"perturbations.host": None},  # and all members take the control's boundaries
    "no-radiances": UNINITIALISED | {"observations.networks": CONVENTIONAL},
    "large-scales": UNINITIALISED | {"host.large_scales": LARGE_SCALES},
    "noise": NOISE | {"cycling.initialisation": None},
    "noise-iau": NOISE,
    "noise-dfi": NOISE | {"cycling.initialisation": "dfi"},
}


def one_host_for_all():
    """Return a context in which each update of the hosts gives every member the control's."""
    nudge = Twin.nudge
    return patch.object(Twin, "nudge", lambda twin, hosts, *rest: nudge(twin, hosts, *rest)[[0] * len(hosts)])


def experiment(seed):
    config = {key: value for key, value in STUDY.items() if key not in ("study", "calibration", "diagnostics")}
    return config | {"cycling": config["cycling"] | {"seed": seed, "forecast_cycles": 1}}


def by_region(trajectory):
    """Describe the analysed wind's error in the relaxation zone and inside it, and any spread over that error."""
    scored = trajectory.isel(cycle=slice(STUDY["cycling"]["spin_up"] + 1, None))
    error = sum((scored[f"{name}_analysis"] - scored[f"{name}_truth"]) ** 2 for name in "uv").values.mean(axis=(0, 1))
    in_zone = np.pad(np.zeros(np.subtract(error.shape, 2 * ZONE), bool), ZONE, constant_values=True)
    text = f"  wind in the zone {np.sqrt(error[in_zone].mean()):.3f}, inside {np.sqrt(error[~in_zone].mean()):.3f}"
    if "u_spread" not in scored:
        return text
    spread = sum(scored[f"{name}_spread"] ** 2 for name in "uv").values.mean(axis=(0, 1))
    ratio = np.sqrt(spread.sum() / error.sum())
    ratio_in_zone = np.sqrt(spread[in_zone].sum() / error[in_zone].sum())
    return f"{text}  spread / error {ratio:.2f}, in the zone {ratio_in_zone:.2f}"


def score(row, overrides, seed, calibration, folder):
    settings = [
        f"{key}={yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]}" for key, value in overrides.items()
    ]
    has_members = overrides.get("method") != "3dvar"
    settings.append("cycling.keep=[truth, analysis, spread]" if has_members else "cycling.keep=[truth, analysis]")
    config = experiment(seed) | {"static": {"file": str(calibration)}}
    with one_host_for_all() if row == "one-host" else nullcontext():
        result = hv.run(config, settings=settings, output=folder, overwrite=True, report=False)
    line = f"{row:13} seed {seed}"
    for kind in "analysis", "background":
        errors = result.summary["rmse"][kind]
        line += f"  {kind}: wind {np.hypot(errors['u'], errors['v']):.3f} t {errors['t']:.3f} ps {errors['ps']:.1f}"
    if noise := result.summary.get("noise"):
        by_step = (result.history["tendency"] - result.history["settled_tendency"])[STUDY["cycling"]["spin_up"] :]
        line += f"  excess {noise['excess']:.1f} Pa/h over {noise['settled']:.1f}, in 6 h {float(by_step.mean()):.1f}"
    print(line + by_region(result.trajectory), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[7, 8, 9])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hv.HybridvarWarning)
    with tempfile.TemporaryDirectory() as scratch:
        calibration = Path(scratch) / "calibration"
        hv.calibrate(experiment(TUNING_SEED) | {"calibration": STUDY["calibration"]}, output=calibration, report=False)
        for seed in arguments.seeds:
            for row in arguments.rows:
                score(row, ROWS[row], seed, calibration, Path(scratch) / "run")
