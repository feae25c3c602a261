"""Fetch and prepare the inputs of uwme.yaml and uwme_season.yaml: python prepare_uwme.py [FOLDER].

The data are the University of Washington mesoscale ensemble, from the R package ensembleBMA (GPL >= 2).
They are taken from the folder named by HYBRIDVAR_DATA if that is set. Needs the 'examples' extra.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

try:
    import pooch
    import rdata
except ImportError:
    sys.exit("This script needs the 'examples' extra: pip install 'hybridvar[examples]'.")

SOURCE = "https://raw.githubusercontent.com/cran/ensembleBMA/2bbb7ed69a64dd97b55a40d832b19fbc77e89b10/data/"
CHECKSUMS = {
    "srft": "8311c98298620767a02d0911d77d4ee74b298567ed8b2117fbefe243d0c67548",
    "srftGrid": "a5b611620afa8083226b171b3a06e3274eb40e6aea6831d452f51cd472925f16",
}
# The package's manual dates the grid 31 January, but it matches the table's forecasts for the 27th.
VALID = pd.Timestamp("2004-01-27")
SHAPE = 89, 92
# The source names no projection. This one fits its points to about a metre.
MAPPING = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": -121.0,
    "latitude_of_projection_origin": 45.0,
    "earth_radius": 6370000.0,
}


def fetch(name: str) -> pd.DataFrame:
    if local := os.environ.get("HYBRIDVAR_DATA"):
        path = Path(local, "uwme", f"{name}.rda")
        if not path.is_file() or pooch.file_hash(str(path)) != CHECKSUMS[name]:
            sys.exit(f"{path} is missing or is not the published file. Unset HYBRIDVAR_DATA to download it.")
    else:
        path = Path(pooch.retrieve(f"{SOURCE}{name}.rda", CHECKSUMS[name]))
    return rdata.read_rda(path, default_encoding="ascii")[name].rename(columns=str)


def ensemble(grid: pd.DataFrame) -> xr.Dataset:
    latitude, longitude = (grid.pop(name).to_numpy().reshape(SHAPE) for name in ("latitude", "longitude"))
    x, y = pyproj.Proj(pyproj.CRS.from_cf(MAPPING))(longitude, latitude)
    coords = {
        "member": list(grid.columns),
        "latitude": (("y", "x"), latitude, {"units": "degrees_north"}),
        "longitude": (("y", "x"), longitude, {"units": "degrees_east"}),
        "time": VALID,
    }
    for name, values in ("y", y.mean(axis=1)), ("x", x.mean(axis=0)):
        steps = 12000.0 * np.arange(len(values))
        attrs = {"units": "m", "standard_name": f"projection_{name}_coordinate"}
        coords[name] = (name, steps + np.mean(values - steps), attrs)
    attrs = {"units": "K", "standard_name": "air_temperature", "grid_mapping": "crs"}
    t2m = ("member", "y", "x"), grid.to_numpy(np.float32).T.reshape(-1, *SHAPE), attrs
    return xr.Dataset({"t2m": t2m, "crs": ((), 0, MAPPING)}, coords)


def stations(reports: pd.DataFrame) -> pd.DataFrame:
    reports = reports[reports["date"] == f"{VALID:%Y%m%d%H}"]
    table = reports[["station", "latitude", "longitude"]].assign(station=reports["station"].str.strip())
    fold = table.groupby(["latitude", "longitude"], sort=False).ngroup() % 5
    return table.assign(time=VALID, variable="t2m", value=reports["observation"], error=2.0, fold=fold)


def season(reports: pd.DataFrame, members: list[str]) -> tuple[xr.Dataset, pd.DataFrame]:
    """All dates, at the stations that keep their latitude and have an elevation. Departures over 15 K are left out."""
    table = reports.assign(
        station=reports["station"].astype(str).str.strip(),
        time=pd.to_datetime(reports["date"].astype(str), format="%Y%m%d%H"),
    )
    place = ["latitude", "longitude", "elevation"]
    table = table[table["elevation"] > -500]
    table = table[table.groupby("station")["latitude"].transform("nunique") == 1]
    sites = table.groupby("station")[place].first().drop_duplicates(place[:2])
    table = table.drop(columns=place)
    table = table.merge(sites.reset_index().assign(fold=np.arange(len(sites)) % 5)).drop_duplicates(["time", "station"])
    table = table[(table["observation"] - table[members].mean(axis=1)).abs() <= 15]
    sites = sites.to_xarray()
    t2m = table.set_index(["time", "station"])[members].to_xarray().to_dataarray("member").astype(np.float32)
    fields = xr.Dataset(
        {
            "t2m": t2m.transpose("time", ...).assign_attrs(units="K", standard_name="air_temperature"),
            "orography": sites["elevation"].assign_attrs(units="m", standard_name="surface_altitude"),
        },
        {"latitude": sites["latitude"], "longitude": sites["longitude"]},
    )
    return fields, table[["time", "station", "type", *place, "fold"]].assign(variable="t2m", value=table["observation"])


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "data" / "uwme"
    fields, table = ensemble(fetch("srftGrid")), stations(reports := fetch("srft"))
    folder.mkdir(parents=True, exist_ok=True)
    fields.to_netcdf(folder / "ensemble.nc")
    table.to_csv(folder / "stations.csv", index=False)
    fields, table = season(reports, list(reports.columns[:8]))
    fields.to_netcdf(folder / "season.nc")
    table.to_csv(folder / "season.csv", index=False)
    print(f"Written to {folder}")
