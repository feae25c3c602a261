"""Bands, wavelets, time shifts and fits beside a tuned single length: python benchmarks/scales.py CASE [ROW ...].

CASE is shallow_water or february_2019. The second needs experiments/prepare_february_2019.py to have been run. The
rows' settings come from seed 101, and in February from the 17th and 18th. `--fit` repeats the fit of the last row.
"""

import runpy
import sys
import tempfile
import warnings
from pathlib import Path

import hybridvar as hv

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
WEIGHTS = "hybrid.static_weight, hybrid.ensemble_weight"


def bands(*rows, more=""):
    listed = [f"{{below: {below} km, length: {length} km}}" for below, length in rows[:-1]]
    return f"localization={{bands: [{', '.join(listed)}, {{length: {rows[-1]} km}}]{more}}}"


def profile(*values):
    levels = 25, 95, 200, 340, 510, 685, 835, 950
    return "{" + ", ".join(f"{level} hPa: {value}" for level, value in zip(levels, values, strict=True)) + "}"


WATER = {
    "one length": [],
    "bands": [bands((1500, 1000), 2200)],
    "empirical": ["localization.length=empirical"],
    "time shift": ["hybrid.time_shift=3 h"],
    "spectral": ["static={file: CALIBRATED, scale: 2}"],
    "wavelet": ["static={file: CALIBRATED, scale: 2}"],
    "fit": [bands((1000, 3956), (2000, 1341), 1979), "hybrid={static_weight: 0.029, ensemble_weight: 0.654}"],
}
SAME = ", vertical_length: 0.35, filter_length: 650 km"
FEBRUARY = {
    "one length": [],
    "bands": [bands((3000, 450), 900, more=SAME)],
    "time shift": ["model.parameters={parts: 2}", "hybrid.time_shift=3 h", f"localization={{length: 800 km{SAME}}}"],
    "wavelet": ["static.file=CALIBRATED"],
    "fit": [
        bands((3000, 370), 614, more=SAME),
        f"hybrid.static_weight={profile(0.874, 0.528, 0.001, 0.001, 0.002, 0.003, 0.001, 0.133)}",
        f"hybrid.ensemble_weight={profile(0.001, 0.001, 0.928, 2.454, 1.788, 1.732, 1.462, 0.874)}",
    ],
}
FITS = {
    "shallow_water": [bands((1000, 1700), (2000, 1700), 1700), "cycling.cycles=100", "tuning.rounds=2"],
    "february_2019": [
        *(FEBRUARY["bands"][0], "cycling.cycles=7", "cycling.spin_up=5", "hybrid.ensemble_weight=0.5"),
        "tuning={rounds: 1, by_level: true, exact: 256}",
    ],
}


def calibrated(case, path, common, form, folder):
    """From the ensembles of the tuning seed, as the packaged covariance of February is."""
    first = ["cycling.seed=101", "cycling.cycles=140"]
    if case == "february_2019":
        first = runpy.run_path(str(EXPERIMENTS / "prepare_february_2019.py"))["FIRST_CYCLES"]
        first = [*first, f"static.file={EXPERIMENTS / 'data/february_2019/rough'}"]
    hv.calibrate(path, settings=[*common, *first, f"calibration.form={form}"], output=folder, report=False)
    return str(folder)


def main(case, *chosen):
    path = EXPERIMENTS / ("shallow_water_hirlam.yaml" if case == "shallow_water" else f"{case}.yaml")
    common = ["cycling.forecast_cycles=1"]
    common += ["localization.winds=components", "cycling.cycles=200"] * (case == "shallow_water")
    common += ["cycling.initialisation=null", "model.parameters.parts=1"] * (case == "february_2019")
    if chosen == ("--fit",):
        lengths = ", ".join(f"localization.bands.{band}.length" for band in range(2 + (case == "shallow_water")))
        settings = [*common, "cycling.seed=101", *FITS[case], f"tuning.parameters=[{WEIGHTS}, {lengths}]"]
        return print(hv.tune(path, settings=settings).table)
    for name, settings in (WATER if case == "shallow_water" else FEBRUARY).items():
        with tempfile.TemporaryDirectory() as scratch:
            if chosen and name not in chosen:
                continue
            if name in ("spectral", "wavelet"):
                folder = calibrated(case, path, common, name, Path(scratch, "static"))
                settings = [setting.replace("CALIBRATED", folder) for setting in settings]
            for seed in (1, 2) if case == "shallow_water" else (1,):
                overrides, folder = [*common, *settings, f"cycling.seed={seed}"], Path(scratch, str(seed))
                errors = hv.run(path, settings=overrides, output=folder, report=False).summary["rmse"].get("analysis")
                errors = errors or runpy.run_path(str(Path(__file__).with_name("february.py")))["score"](folder)
                print(name, seed, {key: round(float(value), 3) for key, value in errors.items()}, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.HybridvarWarning)
    main(*sys.argv[1:])
