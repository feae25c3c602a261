"""Surface reports, moved from the height of their station to that of the model's ground."""

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import PRESSURE, TEMPERATURE
from hybridvar.units import DRY_AIR, GRAVITY, conversion, geopotential_scale

_LAPSE_RATE, _SEA_LEVEL = 0.0065, 288.15  # of the standard atmosphere: K/m and K
_STANDARD_NAMES = {"surface_altitude", "surface_geopotential"}
_NAMES = {"orog", "orography", "oro", "hsurf", "terrain", "topo", "topography", "hgt_m", "geopotential_height_surface"}


def _is_orography(array: xr.DataArray) -> bool:
    if attribute(array, "standard_name") in _STANDARD_NAMES or str(array.name).lower() in _NAMES:
        return True
    if attribute(array, "GRIB_shortName") == "z":  # the IFS puts it on model level 1, and HARMONIE at 0 m
        kind, listed = attribute(array, "GRIB_typeOfLevel"), str(array.encoding.get("coordinates", "")).split()
        levels = [array[name].values.tolist() for name in listed if name.startswith(kind) and name in array.coords]
        return kind == "surface" or (kind, levels) in (("hybrid", [1]), ("heightAboveGround", [0]))
    return array.name == "HGT" and "stagger" in array.attrs


def find_orography(fields: xr.Dataset) -> str | None:
    return next((str(name) for name, array in fields.data_vars.items() if _is_orography(array)), None)


def read_orography(layout: Layout, name: str | None) -> Array | None:
    """In m, (ny, nx). `name` is the user's choice; with 'none', no height of the ground is known."""
    fields, dims, asked = layout.background, layout.frame.dimensions, name is not None
    if name == "none":
        return np.full(layout.space.grid.shape, np.nan)
    if (name := name or find_orography(fields)) is None:
        return None
    with concerning("input.orography"):
        if name not in fields:
            raise InputError(f"the fields have no variable '{name}'. {suggest(name, fields.data_vars)}")
        array, units = fields[name], attribute(fields[name], "units")
        if not units or {dim for dim, size in array.sizes.items() if size > 1} != set(dims):
            if asked:
                raise InputError(f"'{name}' must be one level on the analysed grid, with units.")
            if not units:
                warn(f"The orography '{name}' has no units, so no report is corrected for the height of its station.")
            return None
        scale = geopotential_scale(units) / GRAVITY
    values = scale * layout.frame.values(array).astype(float)
    return np.where(np.abs(values) < 1e5, values, np.nan)


def height_correction(quantity: str | None, units: str, value: Array, station: Array, ground: Array) -> Array:
    """What to add to values in these units, in the standard atmosphere; 0 where a height is not known."""
    if quantity == TEMPERATURE:
        return np.nan_to_num(_LAPSE_RATE * (station - ground) * conversion("K", units or "K")[0])
    if quantity == PRESSURE:
        own, other = (_SEA_LEVEL - _LAPSE_RATE * np.clip(height, -500, 9000) for height in (station, ground))
        return np.nan_to_num(value * ((other / own) ** (GRAVITY / DRY_AIR / _LAPSE_RATE) - 1))
    return np.zeros(len(value))
