"""Errors against the withheld ERA5 member: python experiments/prepare_era5.py && python benchmarks/era5.py."""

import sys
import tempfile
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hybridvar


def errors(config: Path, letkf: Sequence[tuple[int, float]] = ()) -> pd.DataFrame:
    """The area-weighted RMSE of t and z, over both levels, for the background and for each analysis.

    `letkf` holds the lengths in km and the scales of the ensemble at which to try the LETKF.
    """
    truth = xr.load_dataset(config.parent / "data" / "era5" / "truth.nc")
    members = xr.load_dataset(config.parent / "data" / "era5" / "members.grib", engine="cfgrib", indexpath="")
    members, area = members.sel(time=truth.time.values), np.cos(np.radians(truth.latitude))
    spread = members.var("number", ddof=1).weighted(area).mean(["latitude", "longitude"]) ** 0.5

    def analytic(length):
        sigmas = {name: {f"{p:g} hPa": float(s) for p, s in spread[name].to_series().items()} for name in "tz"}
        return ["method=3dvar", *(f"static.variables.{n}={{sigma: {s}, length: {length}}}" for n, s in sigmas.items())]

    with tempfile.TemporaryDirectory() as folder:
        hybridvar.calibrate(config, output=folder, report=False)
        calibrated = ["static=null", f"static.file={folder}"]
        cases = {
            "hybrid, as packaged": [],
            **{f"3D-Var, the ensemble's σ, {length}": analytic(length) for length in ("200 km", "300 km", "450 km")},
            "3D-Var, calibrated": [*calibrated, "method=3dvar"],
            "hybrid, calibrated": calibrated,
        }
        for length, scale in letkf:
            settings = ["method=letkf", f"localization.length={length} km", f"hybrid.ensemble_scale={scale}"]
            cases[f"LETKF, {length} km, scale {scale}"] = settings
        states = {"background": members.mean("number")}
        for name, settings in cases.items():
            states[name] = hybridvar.analyse(config, settings=[*settings, "perturbations.method=none"]).analysis
    squares = {name: ((state - truth) ** 2).weighted(area).mean() for name, state in states.items()}
    return pd.DataFrame({name: {n: float(square[n]) ** 0.5 for n in "tz"} for name, square in squares.items()}).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    tried = list(product((200, 300, 450, 600), (0.7, 1, 1.4)))
    print(errors(Path(sys.argv[1] if len(sys.argv) > 1 else "experiments/era5.yaml"), tried).round(4).to_string())
