"""Make the long table of radio occultations, for every format that has them, and read them from plain NetCDF."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import concerning
from hybridvar.io.observations.formats.columns import SOURCE_STATUS, flagged
from hybridvar.io.text import reading_as
from hybridvar.quantities import BENDING_ANGLE, REFRACTIVITY, SI
from hybridvar.units import conversion

OCCULTATION = "occultation"  # the type of such reports, and the dimension of a NetCDF file along which they lie

# These are bits of BUFR's flag table 0 33 039. The whole profile may be marked as not nominal, or its excess phase, or
# a product. The refractivity is made from the bending angles.
_BAD_BENDING = 0x8000 | 0x1000 | 0x0800
_BAD_BITS = {BENDING_ANGLE: _BAD_BENDING, REFRACTIVITY: _BAD_BENDING | 0x0400}
_SYSTEMS = {401: "G", 402: "R", 403: "E", 404: "C"}  # GPS, GLONASS, Galileo and BeiDou, in code table 0 02 020
_COLUMNS = {BENDING_ANGLE: ("impact_parameter", "radius_of_curvature", "geoid_undulation"), REFRACTIVITY: ("height",)}


def pair_name(receiver: float, system: float, transmitter: float) -> str:
    """Name an occultation's two satellites by their numbers, as in '755-G16'. It is '' if the receiver is unknown."""
    if np.isnan(receiver):
        return ""
    if np.isnan(transmitter):
        return f"{receiver:.0f}"
    return f"{receiver:.0f}-{_SYSTEMS.get(int(np.nan_to_num(system)), '')}{transmitter:02.0f}"


def occultation_table(variable: str, flags: Array | float, is_bad: Array | bool, **columns: Any) -> pd.DataFrame:
    """Return the rows of bending angles or refractivities that have a value, in SI units.

    A row is flagged if it `is_bad`, or if the `flags` of its profile, as BUFR has them, condemn this variable.
    """
    table = pd.DataFrame({"variable": variable, "units": SI[variable], "type": OCCULTATION, **columns})
    is_condemned = (np.nan_to_num(flags).astype(int) & _BAD_BITS[variable]) > 0
    table[SOURCE_STATUS] = flagged(np.broadcast_to(is_condemned | is_bad, len(table)))
    return table[table["value"].notna()]


def is_occultations(path: Path) -> bool:
    """Tell whether a NetCDF file has a profile of bending angles or of refractivity for each of some occultations."""
    try:
        with netCDF4.Dataset(path) as file:
            profiles = [file[name] for name in _COLUMNS if name in file.variables]
            return any(profile.ndim == 2 and OCCULTATION in profile.dimensions for profile in profiles)
    except OSError:
        return False


def _in_units(array: xr.DataArray, units: str) -> xr.DataArray:
    """Convert a variable from the units that it states, if it states any."""
    with concerning(str(array.name)):
        return array * conversion(array.attrs.get("units") or units, units)[0]


def read_occultations(path: Path) -> pd.DataFrame:
    """Read profiles from NetCDF as a long table. The variables are named as its columns are, and `flags` are BUFR's."""
    with reading_as("NetCDF", ValueError), xr.open_dataset(path, engine="netcdf4") as file:
        tables = []
        for variable in (name for name in _COLUMNS if name in file):
            arrays = {"value": file[variable] if variable == REFRACTIVITY else _in_units(file[variable], "rad")}
            arrays |= {name: _in_units(file[name], "m") for name in _COLUMNS[variable] if name in file}
            arrays |= {name: file[name] for name in ("latitude", "longitude", "time", "flags") if name in file}
            arrays["station"] = file[OCCULTATION].astype(str)
            columns = {name: array.broadcast_like(file[variable]).values.ravel() for name, array in arrays.items()}
            tables.append(occultation_table(variable, columns.pop("flags", 0), is_bad=False, **columns))
    return pd.concat(tables, ignore_index=True)
