"""Read OPERA's ODIM_H5: polar volumes and scans through xradar, and vertical profiles of the wind.

An attribute holds for all the groups beneath its own, unless they give it again. xradar looks in one group alone, so
the packing and the Nyquist velocity are found here.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional, warn
from hybridvar.io.observations.formats.columns import ALTITUDE, SOURCE_STATUS, flagged
from hybridvar.io.observations.formats.radar.superobs import Superobbing
from hybridvar.io.observations.formats.radar.sweeps import Sweep, moments_of, table_of
from hybridvar.io.text import reading_as
from hybridvar.observations.remote.beam import Antenna
from hybridvar.quantities import SI, U, V

_POLAR_OBJECTS = "PVOL", "SCAN", "ELEV", "AZIM"
_IDENTIFIERS = "NOD", "WMO", "WIGOS", "RAD", "PLC"  # of a radar, the best first
_PURPOSE = "reading ODIM"


def is_odim(path: Path) -> bool:
    """Tell whether an HDF5 file is ODIM's, by its conventions or else by its groups."""
    with suppress(OSError, ValueError), netCDF4.Dataset(path) as dataset:
        has_groups = {"what", "where", "dataset1"} <= set(dataset.groups)
        return has_groups or ("what" in dataset.groups and "ODIM_H5" in str(getattr(dataset, "Conventions", "")))
    return False


def _attributes(file: Any, group: str = "/") -> dict[str, Any]:
    """Return the attributes of what, where and how that hold for a group, each as one number or text."""
    attributes: dict[str, Any] = {}
    path = PurePosixPath("/", group)
    for level in *reversed(path.parents), path:
        for kind in "how", "where", "what":
            given = file[str(level / kind)].attrs if str(level / kind) in file else {}
            attributes |= {name: np.ravel(value)[0] for name, value in given.items() if np.size(value) == 1}
    return {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in attributes.items()
    }


def _decoded(packed: Array, attributes: dict[str, Any]) -> tuple[Array, Array]:
    """Return a quantity's values, which are NaN for `nodata` and `undetect`, and where they are `undetect`."""
    has_no_data = packed == attributes.get("nodata", np.nan)
    is_undetected = (packed == attributes.get("undetect", np.nan)) & ~has_no_data
    values = packed.astype(float) * attributes.get("gain", 1.0) + attributes.get("offset", 0.0)
    return np.where(has_no_data | is_undetected, np.nan, values), is_undetected


def _station(attributes: dict[str, Any]) -> str:
    """Return the best name of a radar in a source such as 'WMO:02606,NOD:seang'. A WMO number of 0 is none."""
    entries = str(attributes.get("source", "")).replace(";", ",").split(",")
    names = {kind.strip(): name.strip() for kind, _, name in (entry.partition(":") for entry in entries)}
    return next((names[kind] for kind in _IDENTIFIERS if names.get(kind, "").strip("0")), "")


def _sweep(file: Any, packed: xr.Dataset) -> Sweep:
    """Decode the moments of a sweep that xradar has left packed."""
    rays = packed.drop_vars(list(packed.data_vars))
    undetected = {}
    of_sweep: dict[str, Any] = _attributes(file)
    for name in moments_of(packed):
        attributes = _attributes(file, packed[name].encoding["group"])
        quantity = attributes.get("quantity", name)
        values, undetected[quantity] = _decoded(packed[name].values, attributes)
        rays[quantity] = packed[name].dims, values
        if quantity.startswith("VRAD") or len(undetected) == 1:
            of_sweep = attributes
    return Sweep(
        rays=rays,
        undetected=undetected,
        antenna=Antenna(*(float(of_sweep[name]) for name in ("lat", "lon", "height"))),
        nyquist=float(of_sweep.get("NI", np.nan)),
        is_faulty=str(of_sweep.get("malfunc", "")).lower() == "true",
    )


def _sweeps(path: Path, file: Any) -> Iterator[Sweep]:
    """Yield the sweeps of a volume, one at a time."""
    backend = optional("xradar.io", "radar", _PURPOSE).OdimBackendEntrypoint
    for number in sorted(int(name.removeprefix("dataset")) for name in file if name.startswith("dataset")):
        with (
            warnings.catch_warnings(action="ignore"),  # such as that all rays have one time
            xr.open_dataset(path, engine=backend, group=f"sweep_{number - 1}", mask_and_scale=False) as packed,
        ):
            sweep = _sweep(file, packed.load())
        yield sweep


def _middles(heights: Array | None, count: int, attributes: dict[str, Any]) -> Array:
    """Return the height in m of the middle of each layer of a profile.

    Its `heights` may be in km or in m, and of the layers' bottoms or middles. The layers' stated depth shows which.
    """
    depth = attributes["interval"]
    lowest = attributes["minheight"]
    if heights is None or count < 2:
        return lowest + depth * (np.arange(count) + 0.5)
    if np.nanmedian(np.abs(np.diff(heights))) < depth / 100:
        heights = 1e3 * heights
    are_bottoms = abs(np.nanmin(heights) - lowest) < depth / 4
    return heights + are_bottoms * depth / 2


def _components(profile: dict[str, Array], is_of_birds: bool) -> tuple[Array, Array]:
    """Return u and v of a profile. A direction is that from which the wind comes, but to which birds fly."""
    for east, north in ("uwnd", "vwnd"), ("u", "v"):
        if east in profile and north in profile:
            return profile[east], profile[north]
    if "ff" not in profile or "dd" not in profile:
        raise InputError(f"is a radar's profile of {', '.join(profile)}, but has no wind.")
    speed = profile["ff"] if is_of_birds else -profile["ff"]
    return speed * np.sin(np.radians(profile["dd"])), speed * np.cos(np.radians(profile["dd"]))


def _wind_profile(file: Any) -> pd.DataFrame:
    """Return the components of the wind in a vertical profile. A layer with a gap in its azimuths is flagged."""
    profile = {}
    for name, group in file["dataset1"].items():
        if name.startswith("data"):
            of_quantity = _attributes(file, group.name)
            profile[of_quantity["quantity"].lower()], _ = _decoded(group["data"][...].ravel(), of_quantity)
    attributes = _attributes(file, "dataset1")
    station = _station(attributes)
    is_of_birds = "vol2bird" in str(attributes.get("task", ""))
    if is_of_birds:
        warn(f"The profile of '{station}' is vol2bird's, so its winds may include the flight of birds through the air.")
    u, v = _components(profile, is_of_birds)
    height = _middles(profile.get("hght"), len(u), attributes)
    layers = pd.DataFrame({"height": height, ALTITUDE: height}).assign(
        latitude=attributes["lat"],
        longitude=attributes["lon"],
        time=pd.to_datetime(attributes["date"] + attributes["time"], format="%Y%m%d%H%M%S"),
        station=station,
        type="radar_profile",
        units=SI[U],
    )
    layers[SOURCE_STATUS] = flagged(profile.get("gap", np.zeros(len(u))) > 0)
    has_wind = np.isfinite(u + v)
    components = [layers.assign(variable=U, value=u)[has_wind], layers.assign(variable=V, value=v)[has_wind]]
    return pd.concat(components, ignore_index=True)


def read_odim(path: Path, superobbing: Superobbing) -> pd.DataFrame:
    """Read an ODIM file as a long table. A composite or any other image is refused."""
    h5py = optional("h5py", "radar", _PURPOSE)
    with reading_as("ODIM", KeyError, IndexError, TypeError, RuntimeError), h5py.File(path, "r") as file:
        attributes = _attributes(file)
        kind = attributes.get("object", "PVOL")
        if kind == "VP":
            return _wind_profile(file)
        if kind not in _POLAR_OBJECTS:
            raise InputError(f"is ODIM's object '{kind}'. Only polar volumes, scans and wind profiles can be read.")
        return table_of(_sweeps(path, file), _station(attributes), superobbing)
