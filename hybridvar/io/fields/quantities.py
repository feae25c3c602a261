"""Recognise the quantities that are not unbounded numbers: amounts, fractions, directions and categories."""

import re

import numpy as np
import xarray as xr

from hybridvar.io.fields.conventions import attribute, has_role
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.names import DIRECTION, SPEED, quantity_of
from hybridvar.io.observations.cells import is_fill
from hybridvar.units import conversion, measures

# A pattern of WORDS is sought in a variable's description, and a pattern of NAMES must match its whole name.
_SIGNED_WORDS = re.compile(
    r"tendency|anomal|change|difference|increment|perturbation|bias|diverg|converg|advec|log|\bln\b|transport"
)
_COMPONENT_WORDS = re.compile(r"(east|north|up|down)ward|\bnet_")
_FRACTION_WORDS = re.compile(r"area_fraction|cloud_(cover|fraction)|albedo|sea_ice_(cover|concentration)")
_FRACTION_NAMES = re.compile(r"[thml]?cc|clt|cldfra|cld_amt|[thml]cdc|siconc|ci|aice|icec|seaice|sic|fal|albedo|snowc")
_AMOUNT_WORDS = re.compile(
    r"(mass|mole|volume)_(fraction|concentration|content)|number_concentration|mixing_ratio|humidity|salinity"
    r"|(precipitation|rainfall|snowfall|snow|graupel|runoff)_(amount|rate|flux|thickness|depth)|precipitable_water"
    r"|(cloud|rain|snow|ice|liquid|soil)_(water|ice|moisture)|water_vapou?r$|total_precipitation|wind_speed$|wind_gust"
    r"|speed_of_gust|visibility|kinetic_energy|optical_(thickness|depth)|available_potential_energy"
    r"|(boundary|mixed)_layer_(thickness|height|depth)|sea_ice_thickness|significant_(wave_)?height"
)
_AMOUNT_NAMES = re.compile(
    r"q[cirsghlt]|qn?(cloud|rain|ice|snow|graup|hail)|c[lirs]wc|cl[wi]|(clw|ic|rw|sn)mr|grle|o3(mr)?|(liq|ice)_wat"
    r"|(rain|snow)wat|graupel|mixr|(rain|snow|graupel|hail)(n?c|sh)|[tc]p|lsp|n?a[c]?pcp|pr|prate|precip|rain|sf|sde?"
    r"|snowh?|snod|weasd|tcwv?|pwat|prw|swvl\d|smois|soilw|sh2o|tke|gust|i?10fg|fg10|si10|vis|cape|blh|pblh|swh"
)
_DIRECTION_WORDS = re.compile(r"(^|_)direction|azimuth")
_DIRECTION_NAMES = re.compile(r"\w*dir(ection)?_?\d*m?|mwd|mdts|mdww")
_CATEGORY_WORDS = re.compile(r"code.table|^category|^flag|_binary_mask$")
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")

_UNBOUNDED = (-np.inf, np.inf)
_NOT_NEGATIVE = (0.0, np.inf)
_PERCENTAGE = (0.0, 100.0)
_DEEPEST_UNDERSHOOT = 0.2  # how far an amount may go below 0, as a part of its greatest magnitude


def _description_and_name(array: xr.DataArray) -> tuple[str, str]:
    """Return what a variable says it is, as words joined by underscores, and its short name, both in lower case.

    The description is its standard name, or else its long name. The name is '' if a standard name overrules it.
    """
    standard_name = attribute(array, "standard_name").lower().replace("unknown", "")
    description = standard_name or attribute(array, "long_name") or attribute(array, "description")
    description = re.sub(r"[ -]+", "_", description.lower())
    if standard_name:
        return description, ""
    name = attribute(array, "GRIB_shortName") or str(array.name)
    return description, name.lower()


def _has_negative_values(array: xr.DataArray) -> bool:
    """Return whether a variable goes so far below 0 that it must be an anomaly, whatever its name.

    Only its first, middle and last levels are read.
    """
    leading_sizes = list(array.sizes.items())[:-2]
    sampled = {dim: sorted({0, size // 2, size - 1}) for dim, size in leading_sizes}
    values = np.asarray(loaded(array.variable.isel(sampled)).values, float)
    values = values[~is_missing(values) & ~is_fill(values)]
    return bool(values.size and values.min() < -_DEEPEST_UNDERSHOOT * np.abs(values).max())


def physical_bounds(array: xr.DataArray) -> tuple[float, float]:
    """Return the least and the greatest value that a variable can have, by what it says it is.

    Amounts, speeds and the like are never negative, and a fraction of an area is at most all of it.
    """
    description, name = _description_and_name(array)
    units = attribute(array, "units")
    if has_role(array, "q"):
        return _NOT_NEGATIVE
    if _SIGNED_WORDS.search(description.replace("_", " ")) or _COMPONENT_WORDS.search(description):
        return _UNBOUNDED
    if measures(units, "K") or units.lower().startswith(("db", "log", "ln")):
        return _UNBOUNDED

    is_called_fraction = _FRACTION_WORDS.search(description) or _FRACTION_NAMES.fullmatch(name)
    is_fraction = is_called_fraction and (not units or measures(units, "1"))
    is_called_amount = _AMOUNT_WORDS.search(description) or _AMOUNT_NAMES.fullmatch(name)
    is_amount = is_called_amount or quantity_of(array) in (SPEED, "relative_humidity")
    if not (is_fraction or is_amount) or _has_negative_values(array):
        return _UNBOUNDED
    # With the unit 1, files hold fractions and percentages alike. So only the unit % gives an upper bound.
    is_percentage = is_fraction and units and conversion(units, "1")[0] == 0.01
    return _PERCENTAGE if is_percentage else _NOT_NEGATIVE


def is_direction(array: xr.DataArray) -> bool:
    """Return whether a variable is a compass direction: an angle by its units, or without units by its name alone."""
    description, name = _description_and_name(array)
    units = attribute(array, "units")
    has_direction_name = quantity_of(array) == DIRECTION or bool(_DIRECTION_NAMES.fullmatch(name))
    if has_direction_name and not units:
        return True
    is_called_direction = has_direction_name or bool(_DIRECTION_WORDS.search(description))
    return is_called_direction and measures(units, "degree") and units != "1"


def is_category(array: xr.DataArray) -> bool:
    """Return whether a variable's numbers are codes or flags, by its attributes."""
    if any(key in array.attrs for key in _FLAG_ATTRIBUTES):
        return True
    return any(_CATEGORY_WORDS.search(attribute(array, key).lower()) for key in ("units", "standard_name"))


def cannot_be_averaged(array: xr.DataArray) -> str | None:
    """Return 'a direction' or 'a category' for a variable that has no plain mean, and None for any other."""
    if is_direction(array):
        return "a direction"
    if is_category(array):
        return "a category"
    return None


def typical(array: xr.DataArray, members: xr.Variable, dim: str) -> xr.Variable:
    """Return the mean along `dim` of the members of the variable `array`.

    For a direction it is the direction of their mean unit vector, and for a category it is the first member.
    """
    if is_category(array):
        return members.isel({dim: 0})
    if not is_direction(array):
        return members.mean([dim], skipna=False, dtype=float)
    to_radians = conversion(attribute(array, "units") or "degree", "radian")[0]
    angle = members.astype(float) * to_radians
    east = angle.copy(data=np.sin(angle.data)).mean([dim], skipna=False)
    north = angle.copy(data=np.cos(angle.data)).mean([dim], skipna=False)
    mean_angle = np.round(np.arctan2(east.data, north.data), 12)  # rounded, or a hair west of north would be 360°
    return east.copy(data=mean_angle % (2 * np.pi) / to_radians)
