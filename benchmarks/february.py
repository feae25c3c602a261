"""Scores runs of february_2019: python benchmarks/february.py FOLDER ...

The score is the RMS of observed minus the 6 h background, at the radiosondes north of 20 N on 850, 700, 500 and
300 hPa, at 00 and 12 UTC on the 19th and 20th. Withheld, averaged and rejected reports count, except for departures
over 15 K, 40 m/s or 20 hPa.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

COLUMNS = ["type", "quantity", "latitude", "pressure", "status", "fg_depar", "an_depar"]
KINDS = {"T": (["air_temperature"], 15), "wind": (["eastward_wind", "northward_wind"], 40)}
REJECTED = ["background_check", "buddy_check"]


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def screened(feedback):
    """With the reason in place of the status, for a withheld report that a check would reject."""
    return feedback.assign(status=feedback.get("screening", feedback["status"]))


def score(folder, days=(19, 20)):
    paths = [Path(folder, "cycles", f"201902{day}T{hour}00", "feedback.nc") for day in days for hour in ("00", "12")]
    table = pd.concat(screened(xr.load_dataset(path))[COLUMNS].to_dataframe() for path in paths)
    checked = table["status"].isin(["used", "withheld", "averaged", "thinned", *REJECTED])
    found = {"rejected %": 100 * table["status"][checked].isin(REJECTED).mean()}
    sondes = table[(table["type"] == "temp") & (table["latitude"] > 20) & table["pressure"].isin([85e3, 7e4, 5e4, 3e4])]
    for name, (quantities, limit) in KINDS.items():
        own = sondes[sondes["quantity"].isin(quantities) & (sondes["fg_depar"].abs() <= limit)]
        withheld = own[own["status"] == "withheld"]
        found |= {name: rms(own["fg_depar"]), f"{name} count": len(own)}
        found |= {f"withheld {name}": rms(withheld["fg_depar"]), f"analysed {name}": rms(withheld["an_depar"])}
    pressures = table[checked & (table["quantity"] == "surface_air_pressure") & (table["fg_depar"].abs() <= 2e3)]
    return found | {"ps hPa": rms(pressures["fg_depar"]) / 100}


if __name__ == "__main__":
    print(pd.DataFrame({folder: score(folder) for folder in sys.argv[1:]}).round(3).to_string())
