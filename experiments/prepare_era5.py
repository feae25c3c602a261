"""Fetch and prepare the inputs of era5.yaml: python prepare_era5.py [FOLDER].

The data are ECMWF's ERA5 ensemble, from the samples of cfgrib (Apache-2.0). They are taken from the folder named
by HYBRIDVAR_DATA if that is set. One member is set aside as the truth, and sampled for observations.
Needs the 'examples' and 'grib' extras.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

try:
    import eccodes
    import pooch
except ImportError:
    sys.exit("This script needs two extras: pip install 'hybridvar[examples,grib]'.")

NAME = "era5-levels-members.grib"
SOURCE = (
    f"https://raw.githubusercontent.com/ecmwf/cfgrib/2b58e81ace22c1632b3aded1de86207b103fe382/tests/sample-data/{NAME}"
)
CHECKSUM = "c144fde61ca5d53702bf6f212775ef2cc783bdd66b6865160bf597c1b35ed898"
TRUTH, TIME, STATIONS = 9, "2017-01-01T12:00", 2000
ERRORS = {"t": 0.2, "z": 8.0}  # small, because the members are analyses and differ little


def fetch() -> Path:
    if not (local := os.environ.get("HYBRIDVAR_DATA")):
        return Path(pooch.retrieve(SOURCE, CHECKSUM))
    path = Path(local, "ensembles", NAME)
    if not path.is_file() or pooch.file_hash(str(path)) != CHECKSUM:
        sys.exit(f"{path} is missing or is not the published file. Unset HYBRIDVAR_DATA to download it.")
    return path


def copy_other_members(source: Path, target: Path) -> None:
    with source.open("rb") as old, target.open("wb") as new:
        while (message := eccodes.codes_grib_new_from_file(old)) is not None:
            if eccodes.codes_get(message, "number") != TRUTH:
                eccodes.codes_write(message, new)
            eccodes.codes_release(message)


def soundings(truth: xr.Dataset) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    latitude, longitude = np.degrees(np.arcsin(rng.uniform(-1, 1, STATIONS))), rng.uniform(0, 357, STATIONS)
    sampled = truth.reset_coords(drop=True).interp(latitude=("station", latitude), longitude=("station", longitude))
    table = sampled.to_dataframe().reset_index().rename(columns={"isobaricInhPa": "pressure (hPa)"})
    table = table.melt(["station", "latitude", "longitude", "pressure (hPa)"])
    table["error"] = table["variable"].map(ERRORS)
    return table.assign(value=table["value"] + table["error"] * rng.standard_normal(len(table)))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "data" / "era5"
    source = fetch()
    truth = xr.load_dataset(source, engine="cfgrib", indexpath="").sel(number=TRUTH, time=TIME)
    folder.mkdir(parents=True, exist_ok=True)
    copy_other_members(source, folder / "members.grib")
    truth.to_netcdf(folder / "truth.nc")
    soundings(truth).to_csv(folder / "soundings.csv", index=False)
    print(f"Written to {folder}")
