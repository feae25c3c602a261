"""`auto` beside gridpp at withheld stations: python benchmarks/surface.py DATA PYTHON [CASE ...].

DATA has the folders rain, meps and ensembles. PYTHON is an interpreter with gridpp. A CASE is wrf, italy or meps.
Each of five folds is withheld in turn, and `auto` is fitted without it. Every withheld report is scored.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd

import hybridvar

AUTO = {"static": "auto", "localization": "auto", "perturbations": {"method": "none"}}
# The fields, the reports, and the thresholds of the threat scores in mm.
CASES = {
    "wrf": ({"ensemble": "ensembles/wrf-members/*.grib"}, "rain/wrf_gauges.csv", (1, 10)),
    "italy": ({"background": "rain/italy_radar.nc"}, "rain/italy_gauges.csv", (0.1, 1)),
    "meps": ({"ensemble": "meps/ensemble.nc"}, "meps/reports.csv", ()),
}
# gridpp's power of Box and Cox, and where its search starts: a length in km, σo²/σb², and any height in m.
GRIDPP = {
    ("wrf", "tp"): (0.5, [30, 0.24]),
    ("italy", "tp"): (0.33, [159, 0.001]),
    ("meps", "t2m"): (1, [77, 1.0, 320]),
    ("meps", "rh2m"): (1, [135, 0.56, 683]),
    ("meps", "ws10"): (1, [286, 0.6, 345]),
}


def withheld(data, case, time, fold):
    """The reports of one fold and time, with the background and the analysis at each."""
    fields, reports, _ = CASES[case]
    table = pd.read_csv(data / reports, dtype={"station": str}).query("time == @time").reset_index(drop=True)
    paths = {key: str(data / path) for key, path in fields.items()}
    config = AUTO if "ensemble" in fields else {"method": "3dvar", "static": "auto"}
    config = config | {"input": paths | {"time": time, "variables": list(table["variable"].unique())}}
    result = hybridvar.analyse(config | {"observations": {"withhold": {"fold": fold}}}, observations=table)
    for message in result.summary["doubts"]:
        print(f"{case}, {time}, fold {fold}: {message}")
    feedback = result.feedback
    table["background"] = table["value"] - feedback["fg_depar"].values
    table["auto"] = table["value"] - feedback["an_depar"].values
    return table[feedback["status"].values == "withheld"]


def by_gridpp(python, table, power, start):
    """gridpp's analysis from the same background, and the settings that it was tuned to."""
    columns = {name: table[name].to_numpy(float) for name in ("latitude", "longitude", "background", "fold")}
    columns |= {"observed": table["value"].to_numpy(), "time": pd.factorize(table["time"])[0]}
    columns["elevation"] = table["elevation"].to_numpy(float) if "elevation" in table else np.zeros(len(table))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, power=power, start=start, **columns)
        subprocess.run([python, Path(__file__).parent / "peers" / "gridpp_oi.py", source, target], check=True)
        with np.load(target) as answer:
            return answer["analysis"], answer["settings"]


def threat_score(observed, predicted):
    """The equitable threat score of two masks."""
    by_chance = observed.sum() * predicted.mean()
    return ((observed & predicted).sum() - by_chance) / ((observed | predicted).sum() - by_chance)


def scores(observed, predicted, thresholds):
    errors = predicted - observed
    row = {"RMSE": np.sqrt(np.mean(errors**2)), "MAE": np.mean(np.abs(errors))}
    return row | {f"ETS {least} mm": threat_score(observed >= least, predicted >= least) for least in thresholds}


def main(data, python, *cases):
    for case in cases or CASES:
        _, reports, thresholds = CASES[case]
        times = pd.read_csv(Path(data, reports))["time"].unique()
        started = process_time()
        scored = pd.concat(withheld(Path(data), case, time, fold) for time in times for fold in range(5))
        print(f"{case}: {(process_time() - started) / 5 / len(times):.0f} CPU seconds for each fit and analysis")
        for variable, table in scored.groupby("variable"):
            predictions = {name: table[name] for name in ("background", "auto")}
            if (case, variable) in GRIDPP:
                analysis, settings = by_gridpp(python, table, *GRIDPP[case, variable])
                predictions["gridpp: " + ", ".join(f"{setting:.3g}" for setting in settings)] = analysis
            rows = {name: scores(table["value"], values, thresholds) for name, values in predictions.items()}
            print(f"{case}, {variable}, {len(table)} reports\n{pd.DataFrame(rows).T.round(3).to_string()}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(*sys.argv[1:])
