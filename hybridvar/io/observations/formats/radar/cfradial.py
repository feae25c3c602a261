"""Read CfRadial, of version 1 or 2, through xradar."""

import warnings
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional
from hybridvar.io.observations.formats.radar.superobs import Superobbing
from hybridvar.io.observations.formats.radar.sweeps import Sweep, moments_of, table_of
from hybridvar.io.text import reading_as
from hybridvar.observations.remote.beam import Antenna

_STANDING_STILL = 1e-3, 1e-3, 50.0  # in degrees and m: by how much the positions of a fixed antenna may differ


def _version(path: Path) -> int | None:
    """Return 1 for a file with its sweeps end to end, 2 for one with a group for each, and None for any other."""
    with suppress(OSError, ValueError), netCDF4.Dataset(path) as dataset:
        if {"sweep_start_ray_index", "range", "azimuth"} <= set(dataset.variables):
            return 1
        sweeps = [group for name, group in dataset.groups.items() if name.startswith("sweep")]
        if any({"range", "azimuth"} <= set(sweep.variables) for sweep in sweeps):
            return 2
    return None


def is_cfradial(path: Path) -> bool:
    """Tell whether a NetCDF file holds the sweeps of a radar."""
    return _version(path) is not None


def _antenna(root: xr.Dataset) -> Antenna:
    """Return the place of a radar, or refuse one that moves, whose velocities would include its own."""
    place = []
    for name, allowed in zip(("latitude", "longitude", "altitude"), _STANDING_STILL, strict=True):
        values = pd.Series(np.ravel(root[name].values if name in root.variables else np.nan), dtype=float)
        if values.max() - values.min() > allowed:
            raise InputError("is from a radar that moves, as on an aircraft or a ship. Only a fixed one can be read.")
        place.append(values.median())
    return Antenna(*place)


def _undetected(moment: xr.DataArray) -> Array:
    """Tell which gates have the code for no echo, which a file that was converted from ODIM keeps."""
    step = moment.encoding.get("scale_factor", 1.0)
    code = moment.attrs.get("_Undetect", np.nan) * step + moment.encoding.get("add_offset", 0.0)
    is_packed = np.dtype(moment.encoding.get("dtype", float)).kind in "iu"
    return np.isclose(moment.values, code, rtol=1e-6, atol=is_packed * abs(step) / 4)


def _sweep(rays: xr.Dataset, antenna: Antenna) -> Sweep:
    """Return a sweep with its Nyquist velocity, if the file gives one."""
    nyquist = rays["nyquist_velocity"].values.astype(float) if "nyquist_velocity" in rays else np.nan
    undetected = {name: _undetected(rays[name]) for name in moments_of(rays)}
    return Sweep(rays=rays, undetected=undetected, antenna=antenna, nyquist=nyquist)


def read_cfradial(path: Path, superobbing: Superobbing) -> pd.DataFrame:
    """Read a CfRadial file as a long table."""
    backends = optional("xradar.io", "radar", "reading CfRadial")
    open_tree = backends.open_cfradial1_datatree if _version(path) == 1 else backends.open_cfradial2_datatree
    with reading_as("CfRadial", KeyError, IndexError, AttributeError, RuntimeError):
        with warnings.catch_warnings(action="ignore"):  # of optional metadata
            tree = open_tree(path)
        with tree:
            antenna = _antenna(tree.to_dataset())
            station = str(tree.attrs.get("instrument_name") or "").replace("None", "")
            groups = [group for name, group in tree.children.items() if name.startswith("sweep")]
            sweeps = (_sweep(group.to_dataset().compute(), antenna) for group in groups)
            return table_of(sweeps, station or str(tree.attrs.get("site_name") or ""), superobbing)
