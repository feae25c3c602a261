"""Every way in which a field marks a value as missing, beyond the two attributes that xarray knows."""

from collections.abc import Callable
from functools import partial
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

_MARKS = "_FillValue", "missing_value"
_FILL = 1e30  # NetCDF's and GRIB's default fill values are above this
_LARGE_FILLS = [own for fill in (1e20, 9.999e20) for own in (fill, float(np.float32(fill)))]  # CMIP's and wgrib's
_SUSPECT = 0.0, -99.0, -999.0, -9999.0, -99999.0, -32767.0, -32768.0, 9999.0
_SENTINELS = (-32768, -32767, 32767, -9999, -99999, -2147483648, -2147483647, 2147483647)  # of integers without a mark


def _numbers(attribute: Any) -> Array:
    try:
        return np.array(attribute.split() if isinstance(attribute, str) else attribute, float).ravel()
    except (TypeError, ValueError):
        return np.zeros(0)


def _limits(variable: xr.Variable) -> tuple[float, float]:
    """CF gives them as the values are stored. For packed integers, many files give them unpacked, as floats."""
    attrs, encoding = variable.attrs, variable.encoding
    given = {key: attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs}
    low, high = both if len(both := _numbers(given.get("valid_range", ()))) == 2 else (-np.inf, np.inf)
    low = next(iter(_numbers(given.get("valid_min", ()))), low)
    high = next(iter(_numbers(given.get("valid_max", ()))), high)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if not low < high:
        return -np.inf, np.inf
    slack = 1e-6 * np.abs([low, high])
    if stored.kind in "iu":
        slack = np.full(2, abs(encoding.get("scale_factor", 1)) / 2)
    if stored.kind == "f" or all(np.asarray(own).dtype.kind in "iu" for own in given.values()):
        low, high = np.sort(np.array([low, high]) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    return low - slack[0], high + slack[1]


def _fills(variable: xr.Variable) -> list[float]:
    """Those of its attributes that were never applied, or else the library's own and the usual ones for integers."""
    encoding = variable.encoding
    fills = [own for key in _MARKS for own in _numbers(variable.attrs.get(key, ()))]
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind in "iu" and stored.itemsize > 1 and not (fills or encoding.keys() & _MARKS):
        packed = {"scale_factor", "add_offset"} & set(encoding)  # packing uses the whole range of its type
        fills = [] if packed else [netCDF4.default_fillvals[stored.str[1:]], *_SENTINELS]
    return fills


def _blanked(values: Array, low: float, high: float, fills: list[float], dtype: Any) -> Array:
    values = np.asarray(values)
    marked = np.isin(values, np.array(fills, values.dtype if values.dtype.kind == "f" else float))
    return np.where((values < low) | (values > high) | marked, np.nan, values).astype(dtype)


class _WhenRead(BackendArray):
    def __init__(self, variable: xr.Variable, change: Callable[[Array], Array], dtype: Any) -> None:
        self.variable, self.change, self.shape, self.dtype = variable, change, variable.shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda at: self.change(self.variable[at].values)
        )


def with_gaps(dataset: xr.Dataset) -> xr.Dataset:
    """With NaN for values outside their valid range, and for fill values. What is on the disk stays there."""
    changed = {}
    for name, array in dataset.data_vars.items():
        if (own := array.variable).dtype.kind not in "fiu" or not own.ndim:
            continue
        (low, high), fills = _limits(own), _fills(own)
        if not fills and np.isinf([low, high]).all():
            continue
        dtype = own.dtype if own.dtype.kind == "f" else np.dtype(float)
        blank = partial(_blanked, low=low, high=high, fills=fills, dtype=dtype)
        if own.dtype.kind != "f" and not np.isnan(blank(own.values)).any():
            continue  # whole numbers stay so
        attrs = {key: value for key, value in own.attrs.items() if key not in _MARKS}
        encoding = {key: own.encoding[key] for key in ("coordinates", "grid_mapping", "source") if key in own.encoding}
        if "scale_factor" in own.encoding or "add_offset" in own.encoding:
            attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
        if own.chunks:
            data = own.data.map_blocks(blank, dtype=dtype)
        else:
            data = indexing.LazilyIndexedArray(_WhenRead(own, blank, dtype))
        changed[name] = xr.Variable(own.dims, data, attrs, encoding)
    return dataset.assign(changed)


def is_missing(values: Array) -> Array:
    missing = ~((values < 1e19) & (values > -1e19))
    if missing.any():
        missing[missing] = ~((size := np.abs(values[missing])) < _FILL) | np.isin(size, _LARGE_FILLS)
    return missing


def warn_of_fills(variable: Variable, values: Array) -> None:
    """Of a patch that holds one round number in all members, as land does when it is stored without a mask."""
    for fill in _SUSPECT if values.size and np.ptp(values) else ():
        if not (count := int(np.count_nonzero(same := values == fill))):
            continue
        others = values[~same]
        apart = np.abs(others - fill).min() > np.ptp(others) / 10
        if apart if fill else _is_never_zero(variable, others, count):
            warn(
                f"'{variable.name}' is exactly {fill:g} at {count} points, as if that stood for land or for a gap. "
                "They are analysed as values. To mask them, make them NaN or set _FillValue."
            )


def _is_of_the_water(variable: Variable) -> bool:
    return measures(variable.units, "K") or variable.units.lower() in ("psu", "1e-3", "0.001")


def sea_floor(space: Space, state: Array, mask: Array) -> Array | None:
    """Where a temperature or a salinity is exactly 0 from some depth to the last level, if it is anywhere.

    Another variable on those levels has that floor too, if it is 0 there.
    """
    floor, floors = np.zeros_like(mask), {}
    for own in sorted((own for own in space.variables if own.coordinate == DEPTH), key=_is_of_the_water, reverse=True):
        upwards = space.indices(own.name)[np.argsort(own.pressure)[::-1]]
        zero = np.logical_and.accumulate((state[upwards] == 0) | mask[upwards]) & ~mask[upwards]
        if _is_of_the_water(own) and zero.any() and not zero.all():
            floor[upwards] = floors[own.pressure] = zero
            warn(
                f"'{own.name}' is exactly 0 from some depth downwards, at {zero.sum()} points. They are taken for land "
                "or the sea floor: they are masked, and stay 0."
            )
        elif own.pressure in floors and zero[floors[own.pressure]].all():
            floor[upwards] = floors[own.pressure]
    return floor if floor.any() else None


def _is_never_zero(variable: Variable, others: Array, count: int) -> bool:
    """A temperature or a salinity is not exactly 0 in earnest. Other values must all keep well clear of it."""
    if _is_of_the_water(variable):
        return count > len(others) / 100 and bool(np.any(others % 1) or np.abs(others).min() > 1)
    return variable.minimum < 0 and np.abs(others).min() > np.ptp(others) / 2 > 0
