"""Fetch and prepare the inputs of february_2019.yaml: python prepare_february_2019.py [FOLDER].

The reports are those of 17 to 20 February 2019 in harpData (Apache-2.0). The model starts from one ERA5 state of
January 1959, from NeuralGCM's samples (Apache-2.0, and Copernicus's terms). Both are taken from the folder named by
HYBRIDVAR_DATA if that is set. A free run from that state gives the first members and a rough static covariance.
With those, a hybrid cycles through the 17th and 18th, and its perturbations give the covariance that the experiment
uses. So nothing of 2019 enters but the reports. Needs the 'speedy' extra, and takes about four minutes.
"""

import os
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr
import yaml

import hybridvar as hv

try:
    import pooch
except ImportError:
    sys.exit("This script needs an extra: pip install 'hybridvar[speedy]'.")

GITHUB = "https://raw.githubusercontent.com"
REPORTS = f"{GITHUB}/harphub/harpData/abae411a8f6a4be1c2b27ffc9701de37dc4bf14b/inst/vobs"
STATE = f"{GITHUB}/google-research/neuralgcm/de57de3c031a6c86fe1ef45d02bd031b20d9d006/neuralgcm/data"
ERA5 = "era5_tl31_19590102T00.nc"
CHECKSUMS = {
    ERA5: "18f66e795af9f564a2b6e0d861b9a51e74ce831a82675b47ff957be709554a5e",
    "vobs2019021700": "16c1c534990d882011673f677c3ad9c1052522570112934c23661d14806ed920",
    "vobs2019021706": "ea0249614e56844b5f5beb04fb8c60380380649d6cd1ac877c5ed6a05378fd0b",
    "vobs2019021712": "dfc54638bf146e108b7931d72b88111343e8ec399578adee2d73a96fb2b322f4",
    "vobs2019021718": "2cadf37664a1d47229c3c06f27ef1bcc6b58b01fa55ceec16efe7c8c110ea344",
    "vobs2019021800": "91c4cf64e2a0d0c54f0fe73f1efba2e19c58acb8b9bb455d0baafe0340679180",
    "vobs2019021806": "fc93c37a593dbcf546b8d081a16792ed1041a485d7dc8c53253ec9acb21959bd",
    "vobs2019021812": "0633943ec0453d5365d74cc06be09ead67178f696245cfd3fe2dbddaa4a61757",
    "vobs2019021818": "9c9a5760542263af6d236fad28c29036f1b1bfc99f1adfa70bd8e525c52c0520",
    "vobs2019021900": "d524ef67252eea670453f05fa2441513bf174901d50450c166f83acef8507c92",
    "vobs2019021906": "30c8377f0d5d7f9aada16fbcc6803a1b69c4b5a4b3da56a968be3716e45b4139",
    "vobs2019021912": "b07160eedbdb3fc311f379df4a37605b97e38276b3d62c76c58d974800073793",
    "vobs2019021918": "a79e440956b61769c91cf7130d706b00e2f98ed5a825b57481df383bf9cc07b8",
    "vobs2019022000": "b87808744c233cbde72c0b836b2ff78ea014b6d9d305285f71eb76eba789d546",
    "vobs2019022006": "43666eb5c82f89b69389e5a5b4f5423425a293b72c2bb11a654d36ebb0888cac",
    "vobs2019022012": "38acdec56bdb4d21361ca93be4a26eb1693e44e5d95e8cc931c512d74c4dd9d3",
    "vobs2019022018": "6da7b7ce80074b2718278a4e7c744e6ab9a28a30996349d6d7243150d0988768",
}
NAMES = {"u": "u_component_of_wind", "v": "v_component_of_wind", "t": "temperature", "q": "specific_humidity"}
FIRST, SETTLE, DAYS = "1959-01-23T18", 5, 40  # the free run's date, and its days before and with samples
FIRST_CYCLES = [
    *("cycling.initialisation=null", "model.parameters.parts=1"),
    *("cycling.cycles=7", "cycling.spin_up=3", "cycling.forecast_cycles=1", "cycling.seed=101"),
    *("static.scale=0.45", "hybrid.static_weight=1/2", "localization={length: 800 km, vertical_length: 0.4}"),
    *("perturbations.additive=0.6", "perturbations.relaxation={perturbations: 0.5}"),
]


def fetch(name: str) -> Path:
    if not (local := os.environ.get("HYBRIDVAR_DATA")):
        return Path(pooch.retrieve(f"{STATE if name == ERA5 else REPORTS}/{name}", CHECKSUMS[name]))
    path = Path(local, "february_2019", name)
    if not path.is_file() or pooch.file_hash(str(path)) != CHECKSUMS[name]:
        sys.exit(f"{path} is missing or is not the published file. Unset HYBRIDVAR_DATA to download it.")
    return path


def on_the_model(era5: xr.Dataset, model: hv.Model) -> np.ndarray:
    """The surface pressure is that at which ERA5 has the height of the model's ground."""
    space, east = model.space, era5.isel(longitude=[0]).assign_coords(longitude=[360.0])
    era5 = xr.concat([era5, east], "longitude", data_vars="all").interp(
        latitude=np.clip(space.grid.y.coordinates, *era5["latitude"].values[[0, -1]]),
        longitude=space.grid.x.coordinates,
    )
    era5 = era5.transpose("latitude", "longitude", "level")
    levels, heights = np.log(100.0 * era5["level"].values), era5["geopotential"].values / 9.80665
    columns, state = {name: era5[era5_name].values for name, era5_name in NAMES.items()}, np.empty(space.shape)
    for point in np.ndindex(space.grid.shape):
        ground, lowest = model.orography[point], heights[point][-1]
        surface = np.interp(-ground, -heights[point], levels) + max(lowest - ground, 0) / 8000
        state[space.fields("ps"), *point] = np.exp(surface)
        for name, values in columns.items():
            wanted = surface + np.log(space.variable(name).sigma)
            state[space.fields(name), *point] = np.interp(wanted, levels, values[point])
    return state


def free_run(model: hv.Model, state: np.ndarray) -> np.ndarray:
    """The state at 18 UTC on each day."""
    advance, time, days = jax.jit(model.advance), np.datetime64(FIRST, "s").astype(float), []
    for _ in range(SETTLE + DAYS):
        for _ in range(4):
            state, time = advance(state, time=time)[0], time + model.seconds
        days.append(state)
    return np.stack(days[SETTLE:])


if __name__ == "__main__":
    here = Path(__file__).parent
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else here / "data" / "february_2019"
    if not (here / "speedy.py").exists():
        (here / "speedy.py").write_text(hv.example("speedy"), "utf-8")
    import speedy

    sources = {name: fetch(name) for name in CHECKSUMS}
    with jax.enable_x64(True):
        model = speedy.build()
        days = free_run(model, on_the_model(xr.load_dataset(sources.pop(ERA5)), model))
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in sources.items():
        shutil.copyfile(source, folder / name)
    hv.to_dataset(model.space, days.astype(np.float32)).to_netcdf(folder / "climate.nc")
    changes = hv.to_dataset(model.space, np.diff(days, axis=0))
    hv.calibrate({}, ensemble=changes, output=folder / "rough", overwrite=True, report=False)
    experiment = yaml.safe_load(hv.example("february_2019"))
    experiment["input"]["ensemble"], experiment["static"]["file"] = str(folder / "climate.nc"), str(folder / "rough")
    experiment["observations"]["files"] = [str(folder / "vobs{time:%Y%m%d%H}")]
    hv.calibrate(experiment, settings=FIRST_CYCLES, output=folder / "calibration", overwrite=True)
    print(f"Written to {folder}")
