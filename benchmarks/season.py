"""`auto` on the UWME season, beside a tuned gridpp, which it needs: python benchmarks/season.py [TUNED.yaml].

Both are fitted on the first 26 dates. On the last 26 each fold of stations is withheld in turn, and the score is the
RMS departure from the analysis there, whatever became of the report. Run experiments/prepare_uwme.py first.
"""

import sys
import time
import warnings
from pathlib import Path

import gridpp
import numpy as np
import pandas as pd
import scipy.optimize
import xarray as xr

import hybridvar as hv

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
FIELDS = xr.load_dataset(EXPERIMENTS / "data/uwme/season.nc")
REPORTS = pd.read_csv(EXPERIMENTS / "data/uwme/season.csv", parse_dates=["time"], dtype={"station": str})
FIRST, LAST = np.split(FIELDS["time"].values, 2)


def rms(departures):
    return float(np.sqrt(np.mean(np.concatenate(departures) ** 2)))


def ours(config, settings=()):
    departures = []
    for date in LAST:
        table = REPORTS[REPORTS["time"] == date]
        for fold in range(5):
            overrides = [
                f"input.time={str(date)[:16]}",
                f"observations.withhold={{fold: {fold}}}",
                "perturbations.method=none",
            ]
            feedback = hv.analyse(
                config, ensemble=FIELDS, observations=table, settings=[*overrides, *settings]
            ).feedback
            departures.append(feedback["an_depar"].values[table["fold"] == fold])
    return rms(departures), sum(map(len, departures))


def peer(dates, length, height, ratio, neighbours):
    departures, structure = [], gridpp.BarnesStructure(1e3 * length, height)
    for date in dates:
        table = REPORTS[REPORTS["time"] == date]
        background = FIELDS["t2m"].sel(time=date, station=table["station"].to_numpy(str)).mean("member").values
        for out in (table["fold"].values == fold for fold in range(5)):
            there, here = (
                gridpp.Points(*table[rows][["latitude", "longitude", "elevation"]].to_numpy(float).T)
                for rows in (out, ~out)
            )
            given = table["value"].values[~out], np.full(np.sum(~out), ratio), background[~out]
            analysis = gridpp.optimal_interpolation(there, background[out], here, *given, structure, neighbours)
            departures.append(table["value"].values[out] - analysis)
    return rms(departures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.HybridvarWarning)
    start = time.perf_counter()
    tuned = sys.argv[1] if len(sys.argv) > 1 else hv.tune(EXPERIMENTS / "uwme_season.yaml").tuned
    print(f"fitted in {time.perf_counter() - start:.0f} s; auto: RMS and count", ours(tuned), flush=True)
    best = scipy.optimize.minimize(
        lambda x: peer(FIRST[::2], *np.exp(x), 50),
        np.log([90, 700, 0.2]),
        method="Nelder-Mead",
        options={"maxfev": 40, "initial_simplex": np.log([90, 700, 0.2]) + np.vstack([np.zeros(3), -0.4 * np.eye(3)])},
    )
    print("gridpp: km, m and σo²/σb²", np.exp(best.x).round(2), "RMS", peer(LAST, *np.exp(best.x), 50))
