"""Fetch and prepare the inputs of fesom.yaml: python prepare_fesom.py [FOLDER].

The state and its mesh are FESOM2's test case, from the samples of UXarray (Apache-2.0). They are taken from the folder
named by HYBRIDVAR_DATA if that is set. The profiles are simulated: they measure that state plus warm and cold patches
which fade with depth. Needs the 'examples' extra.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

try:
    import pooch
except ImportError:
    sys.exit("This script needs an extra: pip install 'hybridvar[examples]'.")

SOURCE = "https://raw.githubusercontent.com/UXARRAY/uxarray/bd6fc375c03c7afde2aa622058db739e0c71d683/test/meshfiles"
CHECKSUMS = {
    "fesom.mesh.diag.nc": "e656878527a9d1bfc44d4d84332f4a998c8c2b14e922aae68e51a4f62a1bd28f",
    "temp.fesom.1948.nc": "bd6d867c7203207315ac1215aa998b3bc51488bf0459d9e291e25482c0ff567d",
}
FLOATS, DEPTHS, ERROR = 500, [5, 20, 50, 100, 150, 200, 300, 500, 750, 1000], 0.2


def fetch(name: str) -> Path:
    if not (local := os.environ.get("HYBRIDVAR_DATA")):
        return Path(pooch.retrieve(f"{SOURCE}/ugrid/fesom/{name}", CHECKSUMS[name]))
    path = Path(local, "meshes", name)
    if not path.is_file() or pooch.file_hash(str(path)) != CHECKSUMS[name]:
        sys.exit(f"{path} is missing or is not the published file. Unset HYBRIDVAR_DATA to download it.")
    return path


def profiles(mesh: xr.Dataset, state: xr.DataArray) -> pd.DataFrame:
    rng, area = np.random.default_rng(0), mesh["nod_area"].values[0]
    nodes = rng.choice(len(area), FLOATS, replace=False, p=area / area.sum())
    state = state.where(state != 0).assign_coords(latitude=mesh["lat"], longitude=mesh["lon"])
    sampled = state.squeeze(drop=True).isel(nod2=nodes).interp(nz1=DEPTHS).rename(nod2="station", nz1="depth")
    table = sampled.to_dataframe("value").dropna().reset_index()
    north, east = np.radians(table["latitude"]), np.radians(table["longitude"])
    patches = 2 * np.cos(north) * np.sin(5 * east) * np.cos(6 * north + 2 * east) * np.exp(-table["depth"] / 300)
    value = table["value"] + patches + ERROR * rng.standard_normal(len(table))
    return table.assign(variable="temp", value=value, error=ERROR, type="float")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "data" / "fesom"
    sources = {name: fetch(name) for name in CHECKSUMS}
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in sources.items():
        shutil.copyfile(source, folder / name)
    mesh, state = (xr.load_dataset(source) for source in sources.values())
    profiles(mesh, state["temp"]).to_csv(folder / "profiles.csv", index=False)
    print(f"Written to {folder}")
