"""Recognise every way in which a field marks a value as missing, beyond the two attributes that xarray knows."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import DEPTH
from hybridvar.units import measures

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")
_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_PACKING_ATTRIBUTES = ("scale_factor", "add_offset")
_KEPT_ENCODING = ("coordinates", "grid_mapping", "source")

_BELOW_LARGE_FILLS = 1e19
_DEFAULT_FILLS_FROM = 1e30  # NetCDF's and GRIB's default fill values are above this
# CMIP's and wgrib's, in double and in single precision.
_LARGE_FILLS = [1e20, float(np.float32(1e20)), 9.999e20, float(np.float32(9.999e20))]
# These are taken for fill values in integers that declare none.
_INTEGER_FILLS = (-32768, -32767, 32767, -9999, -99999, -2147483648, -2147483647, 2147483647)
# These may be fill values or true ones, and so only give a warning.
_SUSPECT_FILLS = (0.0, -99.0, -999.0, -9999.0, -99999.0, -32767.0, -32768.0, 9999.0)


def _numbers(attribute: Any) -> Array:
    """Return the numbers in an attribute, which may be text, as a flat array. It is empty if they are no numbers."""
    try:
        return np.array(attribute.split() if isinstance(attribute, str) else attribute, float).ravel()
    except (TypeError, ValueError):
        return np.zeros(0)


def _stored_type(variable: xr.Variable) -> np.dtype:
    """Return the type that a variable has in its file, before it is unpacked."""
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _is_packed(variable: xr.Variable) -> bool:
    """Return whether a variable is stored with a scale factor or an offset."""
    return any(key in variable.encoding for key in _PACKING_ATTRIBUTES)


def _as_meant(numbers: Array, variable: xr.Variable) -> Array:
    """Return the numbers of an attribute as the values are meant, which `_Unsigned` may say are not as stored."""
    stored = _stored_type(variable)
    is_unsigned = str(variable.encoding.get("_Unsigned", "")).lower() == "true"
    if not is_unsigned or stored.kind != "i":
        return numbers
    return np.where(np.isfinite(numbers) & (numbers < 0), numbers + 2.0 ** (8 * stored.itemsize), numbers)


def _unpacked(numbers: Array, variable: xr.Variable) -> Array:
    """Return stored numbers as the values that they stand for."""
    return numbers * variable.encoding.get("scale_factor", 1) + variable.encoding.get("add_offset", 0)


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Return the least and greatest valid values of a variable, unpacked, and widened by what rounding may add.

    CF gives the limits as the values are stored. For packed integers, many files give them unpacked, as floats.
    """
    limits = {key: variable.attrs[key] for key in _RANGE_ATTRIBUTES if key in variable.attrs}
    valid_range = _numbers(limits.get("valid_range", ()))
    low, high = valid_range if len(valid_range) == 2 else (-np.inf, np.inf)
    low = next(iter(_numbers(limits.get("valid_min", ()))), low)
    high = next(iter(_numbers(limits.get("valid_max", ()))), high)
    stored = _stored_type(variable)
    limits_are_integers = all(np.asarray(limit).dtype.kind in "iu" for limit in limits.values())
    if limits_are_integers:
        low, high = _as_meant(np.array([low, high]), variable)
    if not low < high:
        return -np.inf, np.inf

    scale = variable.encoding.get("scale_factor", 1)
    slack = np.full(2, abs(scale) / 2) if stored.kind in "iu" else 1e-6 * np.abs([low, high])
    if stored.kind == "f" or limits_are_integers:
        low, high = np.sort(_unpacked(np.array([low, high]), variable))
    return low - slack[0], high + slack[1]


def _fill_values(variable: xr.Variable) -> list[float]:
    """Return the fill values that a variable may still hold after xarray has read it.

    They are those of its attributes that were never applied. Integers that declare none get the NetCDF library's
    default and the usual ones, unless they are packed: `_StoredFill` is for those.
    """
    unapplied: list[float] = []
    for key in _FILL_ATTRIBUTES:
        unapplied.extend(_numbers(variable.attrs.get(key, ())))
    declares_one = bool(unapplied) or any(key in variable.encoding for key in _FILL_ATTRIBUTES)
    stored = _stored_type(variable)
    is_wide_integer = stored.kind in "iu" and stored.itemsize > 1
    if is_wide_integer and not declares_one and not _is_packed(variable):
        type_code = stored.str[1:]  # without the byte order
        library_default: Any = netCDF4.default_fillvals[type_code]
        return [library_default, *_INTEGER_FILLS]
    return unapplied


class _StoredFill:
    """A _StoredFill finds one stored integer that marks gaps, among values that have been unpacked."""

    def __init__(self, name: Hashable, variable: xr.Variable, number: float, is_declared: bool) -> None:
        self.name = name
        self.variable = variable
        self.value = _unpacked(_as_meant(np.array(number, float), variable), variable)
        self.step = abs(variable.encoding.get("scale_factor", 1))
        self.is_declared = is_declared

    def _matches(self, values: Array) -> Array:
        """Return where values are the unpacked fill value."""
        return np.abs(values - self.value) < self.step / 2

    @cached_property
    def _marks_gaps(self) -> bool:
        """Return whether the number marks gaps. An undeclared one is a value if packing uses the range right up to it.

        The whole variable is read to tell, so this is asked only once the number has turned up.
        """
        if self.is_declared:
            return True
        values = np.asarray(self.variable.values, float)
        is_fill = self._matches(values)
        distances = np.abs(values[~is_fill & np.isfinite(values)] - self.value)
        if not distances.size:
            return True
        whole_range = self.step * (2.0 ** (8 * _stored_type(self.variable).itemsize) - 3)
        if distances.max() < whole_range and distances.min() > np.ptp(distances) / 10:
            return True
        if is_fill.sum() > 1:
            warn(
                f"'{self.name}' has NetCDF's default fill value at {is_fill.sum()} points. Its packing reaches that "
                f"far, so they are taken for the value {self.value:.6g}. If they are gaps, set _FillValue."
            )
        return False

    def __call__(self, values: Array) -> Array:
        """Return where values are gaps."""
        is_fill = self._matches(values)
        return is_fill & (is_fill.any() and self._marks_gaps)


def _stored_fills(name: Hashable, variable: xr.Variable) -> list[_StoredFill]:
    """Return the fill values that xarray leaves in packed or unsigned integers.

    It overlooks a missing_value that `_Unsigned` changes, and the library's default, which holds if none is declared.
    """
    stored = _stored_type(variable)
    if stored.kind not in "iu":
        return []
    if "_Unsigned" in variable.encoding and "missing_value" in variable.encoding:
        numbers = _numbers(variable.encoding["missing_value"])
        return [_StoredFill(name, variable, number, is_declared=True) for number in numbers]
    declares_one = any(key in variable.encoding or key in variable.attrs for key in _FILL_ATTRIBUTES)
    is_in_mid_range = "_Unsigned" in variable.encoding  # where the signed type's default is an ordinary value
    if declares_one or is_in_mid_range or not _is_packed(variable):
        return []
    library_default: Any = netCDF4.default_fillvals[stored.str[1:]]
    return [_StoredFill(name, variable, library_default, is_declared=False)]


def _blanked(
    values: Array, low: float, high: float, fills: list[float], stored_fills: list[_StoredFill], dtype: Any
) -> Array:
    """Return the values as `dtype`, with NaN for the fill values and for those outside low to high."""
    values = np.asarray(values)
    fill_type = values.dtype if values.dtype.kind == "f" else float
    is_gap = (values < low) | (values > high) | np.isin(values, np.array(fills, fill_type))
    for stored_fill in stored_fills:
        is_gap |= stored_fill(values)
    return np.where(is_gap, np.nan, values).astype(dtype)


class _WhenRead(BackendArray):
    """A _WhenRead leaves a variable on the disk, and applies `change` to each part of it that is read."""

    def __init__(self, variable: xr.Variable, change: Callable[[Array], Array], dtype: Any) -> None:
        self.variable = variable
        self.change = change
        self.shape = variable.shape
        self.dtype = dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        """Return the changed values for any of xarray's kinds of index."""
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Read and change the values at one index for each axis."""
        return self.change(self.variable[key].values)


def _variable_with_gaps(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    """Return a variable that reads as NaN where this one is invalid or filled, or None if it needs no change."""
    if variable.dtype.kind not in "fiu" or not variable.ndim:
        return None
    low, high = _valid_range(variable)
    fills = _fill_values(variable)
    stored_fills = _stored_fills(name, variable)
    if not fills and not stored_fills and np.isinf([low, high]).all():
        return None
    is_float = variable.dtype.kind == "f"
    dtype = variable.dtype if is_float else np.dtype(float)
    blank = partial(_blanked, low=low, high=high, fills=fills, stored_fills=stored_fills, dtype=dtype)
    if not is_float and not np.isnan(blank(variable.values)).any():
        return None  # whole numbers without a gap stay whole

    attrs = {key: value for key, value in variable.attrs.items() if key not in _FILL_ATTRIBUTES}
    if _is_packed(variable) or "_Unsigned" in variable.encoding:
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    encoding = {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding}
    if variable.chunks:
        data = variable.data.map_blocks(blank, dtype=dtype)
    else:
        data = indexing.LazilyIndexedArray(_WhenRead(variable, blank, dtype))
    return xr.Variable(variable.dims, data, attrs, encoding)


def with_gaps(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with NaN for fill values and values outside their valid range. What is on disk stays there."""
    changed = {}
    for name, array in dataset.data_vars.items():
        variable = _variable_with_gaps(name, array.variable)
        if variable is not None:
            changed[name] = variable
    return dataset.assign(changed)


def is_missing(values: Array) -> Array:
    """Return where values are NaN, infinite, or one of the huge numbers that files use as fill values."""
    missing = ~((values < _BELOW_LARGE_FILLS) & (values > -_BELOW_LARGE_FILLS))
    if missing.any():  # only the few huge values need a closer look
        magnitude = np.abs(values[missing])
        missing[missing] = ~(magnitude < _DEFAULT_FILLS_FROM) | np.isin(magnitude, _LARGE_FILLS)
    return missing


def _is_temperature_or_salinity(variable: Variable) -> bool:
    """Return whether a variable has the units of a temperature or of a salinity."""
    return measures(variable.units, "K") or variable.units.lower() in ("psu", "1e-3", "0.001")


def _zeros_look_like_fills(variable: Variable, nonzero: Array, zero_count: int) -> bool:
    """Return whether a variable's exact zeros seem to stand for gaps, given its other values.

    A temperature or a salinity is not exactly 0 in earnest at more than 1% of the points, unless it is rounded to whole
    numbers that pass through 0. Any other variable must have no bound at 0, and all its values must keep well clear.
    """
    if _is_temperature_or_salinity(variable):
        return zero_count > len(nonzero) / 100 and bool(np.any(nonzero % 1) or np.abs(nonzero).min() > 1)
    return variable.minimum < 0 and np.abs(nonzero).min() > np.ptp(nonzero) / 2 > 0


def warn_of_fills(variable: Variable, values: Array) -> None:
    """Warn if a patch of a variable's values is one round number that stands apart from the rest.

    Land looks so, in all members alike, when it is stored without a mask.
    """
    if not values.size or not np.ptp(values):
        return
    if variable.transform:
        values = variable.transform.inverse(values)
        values = np.where(np.isclose(values, values.round(), rtol=1e-12, atol=0), values.round(), values)
    for fill in _SUSPECT_FILLS:
        is_fill = values == fill
        count = int(np.count_nonzero(is_fill))
        if not count:
            continue
        other_values = values[~is_fill]
        if fill == 0:
            is_suspect = _zeros_look_like_fills(variable, other_values, count)
        else:
            is_suspect = np.abs(other_values - fill).min() > np.ptp(other_values) / 10
        if is_suspect:
            warn(
                f"'{variable.name}' is exactly {fill:g} at {count} points, as if that stood for land or for a gap. "
                "They are analysed as values. To mask them, make them NaN or set _FillValue."
            )


def sea_floor(space: Space, state: Array, mask: Array) -> Array | None:
    """Return where (fields, ny, nx) zeros in the state stand for the sea floor or land, or None if they do nowhere.

    That is where a temperature or a salinity is exactly 0 from some depth to the last level. Another variable on those
    levels has that floor too, if it is 0 there. Values that `mask` covers already are left out.
    """
    floor = np.zeros_like(mask)
    floor_by_levels = {}
    on_depths = [variable for variable in space.variables if variable.coordinate == DEPTH]
    for variable in sorted(on_depths, key=_is_temperature_or_salinity, reverse=True):
        levels = variable.pressure
        upwards = space.indices(variable.name)[np.argsort(levels)[::-1]]
        is_empty = (state[upwards] == 0) | mask[upwards]
        zero_to_bottom = np.logical_and.accumulate(is_empty) & ~mask[upwards]
        if _is_temperature_or_salinity(variable) and zero_to_bottom.any() and not zero_to_bottom.all():
            floor[upwards] = zero_to_bottom
            floor_by_levels[levels] = zero_to_bottom
            warn(
                f"'{variable.name}' is exactly 0 from some depth downwards, at {zero_to_bottom.sum()} points. "
                "They are taken for land or the sea floor: they are masked, and stay 0."
            )
        elif levels in floor_by_levels and zero_to_bottom[floor_by_levels[levels]].all():
            floor[upwards] = floor_by_levels[levels]
    return floor if floor.any() else None
