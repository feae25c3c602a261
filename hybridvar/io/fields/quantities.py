"""Say what follows from a field's quantity: its bounds, and whether it has a mean."""

import re

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.identities import identity_of, stated_by
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.observations.cells import is_fill
from hybridvar.quantities import Identity
from hybridvar.quantities.kinds import kind_of
from hybridvar.quantities.row import FRACTION, UNBOUNDED
from hybridvar.units import conversion, measures

_CATEGORY_WORDS = re.compile(r"code.table|^category|^flag|_binary_mask$")
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")

_DEEPEST_UNDERSHOOT = 0.2  # how far an amount may go below 0, as a part of its greatest magnitude
_HIGHEST_OVERSHOOT = 1.2  # the most that a fraction may be, before it is taken for a percentage


def _some_values(array: xr.DataArray) -> Array:
    """Return the values of a variable's first, middle and last levels, without those that are missing."""
    leading_sizes = list(array.sizes.items())[:-2]
    sampled = {dim: sorted({0, size // 2, size - 1}) for dim, size in leading_sizes}
    values = np.asarray(loaded(array.variable.isel(sampled)).values, float)
    return values[~is_missing(values) & ~is_fill(values)]


def _bounds_in_the_table(array: xr.DataArray, identity: Identity) -> tuple[float, float]:
    """Return the bounds of a variable's quantity, or else of its kind, in its units. No units count as the table's."""
    units = attribute(array, "units")
    row = identity.row
    if row is not None:
        if row.bounds == UNBOUNDED or not row.is_measured_in(units):
            return row.bounds
        scale, offset = row.conversion(row.units, units)
        return scale * row.bounds[0] + offset, scale * row.bounds[1] + offset
    kind = kind_of(stated_by(array))
    if kind is None:
        return UNBOUNDED
    if kind.bounds == FRACTION and measures(units, "1"):
        return 0.0, conversion("1", units)[0]
    return kind.bounds


def _declared_share(array: xr.DataArray) -> tuple[float, float]:
    """Return the valid range that a pure number declares, if that is from 0 to 1 or to 100, and else no bounds.

    No other range counts as a bound, since files often declare just the range that their values happen to have.
    """
    attrs = array.attrs
    declared = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])).tolist()
    units = attribute(array, "units")
    is_pure_number = not units or measures(units, "1")
    if is_pure_number and "scale_factor" not in array.encoding and declared in ([0, 1], [0, 100]):
        return 0.0, float(declared[1])
    return UNBOUNDED


def physical_bounds(array: xr.DataArray, identity: Identity, as_read: xr.DataArray) -> tuple[float, float]:
    """Return the least and the greatest value that a variable can have, by its quantity and by what its file declares.

    `as_read` is the variable with all the attributes of its file, which a mean of members no longer has.
    A variable that goes far below 0 is an anomaly, whatever its name. One that goes far above 1 is no fraction, since
    files give the unit 1 to percentages too.
    """
    lowest, highest = _bounds_in_the_table(array, identity)
    is_vapour = identity.row is not None and identity.row.role == "q"
    if np.isfinite(lowest) and not is_vapour:
        values = _some_values(array)
        if values.min(initial=0) < -_DEEPEST_UNDERSHOOT * np.abs(values).max(initial=0):
            lowest, highest = UNBOUNDED
        elif values.max(initial=0) > _HIGHEST_OVERSHOOT * highest:
            highest = np.inf
    least_declared, greatest_declared = _declared_share(as_read)
    return float(max(lowest, least_declared)), float(min(highest, greatest_declared))


def is_direction(array: xr.DataArray) -> bool:
    """Return whether a variable is a compass direction."""
    row = identity_of(array).row
    if row is not None:
        return row.is_direction
    kind = kind_of(stated_by(array))
    return kind is not None and kind.is_direction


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


def member_mean(array: xr.DataArray, members: xr.Variable, dim: str) -> xr.Variable:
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
