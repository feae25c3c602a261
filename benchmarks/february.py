"""Scores runs of february_2019: python benchmarks/february.py FOLDER ...

The score is the RMS of observed minus the 6 h background, at the radiosondes north of 20 N on 850, 700, 500 and
300 hPa, at 00 and 12 UTC on the 19th and 20th. Withheld, averaged and rejected reports count, except for departures
over 15 K, 40 m/s or 20 hPa.

With --europe, runs of february_2019_europe and of its host are scored on the reports that all of them reach: those
from 40 to 72 N and from 15 W to 40 E, and then all in the limited area.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

COLUMNS = ["type", "quantity", "latitude", "longitude", "pressure", "status", "fg_depar", "an_depar"]
KINDS = {"T": (["air_temperature"], 15), "wind": (["eastward_wind", "northward_wind"], 40)}
REJECTED = ["background_check", "buddy_check"]


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def screened(feedback):
    """With the reason in place of the status, for a withheld report that a check would reject."""
    return feedback.assign(status=feedback.get("screening", feedback["status"]))


def read(folder, days):
    """Return the feedback at 00 and 12 UTC on these days."""
    paths = [Path(folder, "cycles", f"201902{day}T{hour}00", "feedback.nc") for day in days for hour in ("00", "12")]
    return pd.concat((screened(xr.load_dataset(path))[COLUMNS].to_dataframe() for path in paths), ignore_index=True)


def score(folder, days=(19, 20)):
    return score_of(read(folder, days))


def in_europe(folders, days=(19, 20)):
    """Return each run's scores on the reports that all reach, in Europe and in the whole of the limited area."""
    tables = {folder: read(folder, days) for folder in folders}
    reached = np.all([table["fg_depar"].notna() for table in tables.values()], axis=0)
    scores = {}
    for folder, table in tables.items():
        is_european = table["latitude"].between(40, 72) & ((table["longitude"] + 180) % 360).between(165, 220)
        scores["Europe", folder] = score_of(table[reached & is_european])
        scores["area", folder] = score_of(table[reached])
    return scores


def score_of(table):
    checked = table["status"].isin(["used", "withheld", "averaged", "thinned", *REJECTED])
    scores = {"rejected %": 100 * table["status"][checked].isin(REJECTED).mean()}
    sondes = table[(table["type"] == "temp") & (table["latitude"] > 20) & table["pressure"].isin([85e3, 7e4, 5e4, 3e4])]
    for name, (quantities, limit) in KINDS.items():
        of_quantity = sondes[sondes["quantity"].isin(quantities) & (sondes["fg_depar"].abs() <= limit)]
        withheld = of_quantity[of_quantity["status"] == "withheld"]
        scores |= {name: rms(of_quantity["fg_depar"]), f"{name} count": len(of_quantity)}
        scores |= {f"withheld {name}": rms(withheld["fg_depar"]), f"analysed {name}": rms(withheld["an_depar"])}
    pressures = table[checked & (table["quantity"] == "surface_air_pressure") & (table["fg_depar"].abs() <= 2e3)]
    return scores | {"ps hPa": rms(pressures["fg_depar"]) / 100}


if __name__ == "__main__":
    if sys.argv[1] == "--europe":
        scores = in_europe(sys.argv[2:])
    else:
        scores = {folder: score(folder) for folder in sys.argv[1:]}
    print(pd.DataFrame(scores).round(3).to_string())
