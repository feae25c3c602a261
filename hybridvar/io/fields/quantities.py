"""Quantities that are not unbounded numbers: amounts, fractions, directions and categories."""

import re

import numpy as np
import xarray as xr

from hybridvar.io.fields.conventions import attribute, has_role
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.names import DIRECTION, SPEED, quantity_of
from hybridvar.io.observations.cells import is_fill
from hybridvar.units import conversion, measures

_SIGNED = re.compile(
    r"tendency|anomal|change|difference|increment|perturbation|bias|diverg|converg|advec|log|\bln\b|transport"
)
_FRACTION = re.compile(r"area_fraction|cloud_(cover|fraction)|albedo|sea_ice_(cover|concentration)")
_FRACTIONS = re.compile(r"[thml]?cc|clt|cldfra|cld_amt|[thml]cdc|siconc|ci|aice|icec|seaice|sic|fal|albedo|snowc")
_AMOUNT = re.compile(
    r"(mass|mole|volume)_(fraction|concentration|content)|number_concentration|mixing_ratio|humidity|salinity"
    r"|(precipitation|rainfall|snowfall|snow|graupel|runoff)_(amount|rate|flux|thickness|depth)|precipitable_water"
    r"|(cloud|rain|snow|ice|liquid|soil)_(water|ice|moisture)|water_vapou?r$|total_precipitation|wind_speed$|wind_gust"
    r"|speed_of_gust|visibility|kinetic_energy|optical_(thickness|depth)|available_potential_energy"
    r"|(boundary|mixed)_layer_(thickness|height|depth)|sea_ice_thickness|significant_(wave_)?height"
)
_AMOUNTS = re.compile(
    r"q[cirsghlt]|qn?(cloud|rain|ice|snow|graup|hail)|c[lirs]wc|cl[wi]|(clw|ic|rw|sn)mr|grle|o3(mr)?|(liq|ice)_wat"
    r"|(rain|snow)wat|graupel|mixr|(rain|snow|graupel|hail)(n?c|sh)|[tc]p|lsp|n?a[c]?pcp|pr|prate|precip|rain|sf|sde?"
    r"|snowh?|snod|weasd|tcwv?|pwat|prw|swvl\d|smois|soilw|sh2o|tke|gust|i?10fg|fg10|si10|vis|cape|blh|pblh|swh"
)
_BEARING = re.compile(r"(^|_)direction|azimuth")
_CATEGORY = re.compile(r"code.table|^category|^flag|_binary_mask$")


def _said(array: xr.DataArray) -> tuple[str, str]:
    """Its standard name, or else its description; and its name, unless a standard name overrules that."""
    standard = attribute(array, "standard_name").lower().replace("unknown", "")
    described = standard or attribute(array, "long_name") or attribute(array, "description")
    name = attribute(array, "GRIB_shortName") or str(array.name)
    return re.sub(r"[ -]+", "_", described.lower()), "" if standard else name.lower()


def _is_signed(array: xr.DataArray) -> bool:
    """Whether three of its levels go so far below 0 that it must be an anomaly, whatever its name."""
    some = {dim: sorted({0, size // 2, size - 1}) for dim, size in list(array.sizes.items())[:-2]}
    values = np.asarray(loaded(array.variable.isel(some)).values, float)
    values = values[~is_missing(values) & ~is_fill(values)]
    return bool(values.size and values.min() < -0.2 * np.abs(values).max())


def physical_bounds(array: xr.DataArray) -> tuple[float, float]:
    """Amounts, speeds and the like are never negative, and a fraction of an area is at most all of it."""
    (described, name), units = _said(array), attribute(array, "units")
    if has_role(array, "q"):
        return 0.0, np.inf
    if _SIGNED.search(described.replace("_", " ")) or re.search(r"(east|north|up|down)ward|\bnet_", described):
        return -np.inf, np.inf
    if measures(units, "K") or units.lower().startswith(("db", "log", "ln")):
        return -np.inf, np.inf
    fraction = (_FRACTION.search(described) or _FRACTIONS.fullmatch(name)) and (not units or measures(units, "1"))
    amount = quantity_of(array) in (SPEED, "relative_humidity") or _AMOUNT.search(described) or _AMOUNTS.fullmatch(name)
    if not (fraction or amount) or _is_signed(array):
        return -np.inf, np.inf
    # With the unit 1, files hold fractions and percentages alike.
    return 0.0, 100.0 if fraction and units and conversion(units, "1")[0] == 0.01 else np.inf


def is_direction(array: xr.DataArray) -> bool:
    described, name = _said(array)
    units = attribute(array, "units")
    named = quantity_of(array) == DIRECTION or re.fullmatch(r"\w*dir(ection)?_?\d*m?|mwd|mdts|mdww", name)
    return bool(named and not units) or (
        bool(named or _BEARING.search(described)) and measures(units, "degree") and units != "1"
    )


def is_category(array: xr.DataArray) -> bool:
    said = (attribute(array, key).lower() for key in ("units", "standard_name"))
    return bool({"flag_values", "flag_masks", "flag_meanings"} & set(array.attrs)) or any(map(_CATEGORY.search, said))


def cannot_be_averaged(array: xr.DataArray) -> str | None:
    """What it is instead."""
    return "a direction" if is_direction(array) else "a category" if is_category(array) else None


def typical(array: xr.DataArray, members: xr.Variable, dim: str) -> xr.Variable:
    """The mean of the members. For a direction it is that of their unit vectors, and for a category the first's."""
    if is_category(array):
        return members.isel({dim: 0})
    if not is_direction(array):
        return members.mean([dim], skipna=False, dtype=float)
    scale = conversion(attribute(array, "units") or "degree", "radian")[0]
    angle = members.astype(float) * scale
    east, north = (angle.copy(data=own(angle.data)).mean([dim], skipna=False) for own in (np.sin, np.cos))
    return east.copy(data=np.round(np.arctan2(east.data, north.data), 12) % (2 * np.pi) / scale)
