"""Every way in which NetCDF marks a value as missing, beyond the `_FillValue` and `missing_value` that xarray knows."""

from functools import partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.coding.common import lazy_elemwise_func

from hybridvar.arrays import Array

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
    low, high = (
        next(iter(_numbers(given.get(key, ()))), own) for key, own in (("valid_min", low), ("valid_max", high))
    )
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
    fills = [own for key in ("_FillValue", "missing_value") for own in _numbers(variable.attrs.get(key, ()))]
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if (
        stored.kind in "iu"
        and stored.itemsize > 1
        and not fills
        and not {"_FillValue", "missing_value"} & set(encoding)
    ):
        packed = {"scale_factor", "add_offset"} & set(encoding)  # packing uses the whole range of its type
        fills = [] if packed else [netCDF4.default_fillvals[stored.str[1:]], *_SENTINELS]
    return fills


def _blanked(values: Array, low: float, high: float, fills: list[float], dtype: Any) -> Array:
    values = np.asarray(values)
    marked = np.isin(values, np.array(fills, values.dtype if values.dtype.kind == "f" else float))
    return np.where((values < low) | (values > high) | marked, np.nan, values).astype(dtype)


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
        attrs = {key: value for key, value in own.attrs.items() if key not in ("_FillValue", "missing_value")}
        encoding = {key: own.encoding[key] for key in ("coordinates", "grid_mapping", "source") if key in own.encoding}
        if "scale_factor" in own.encoding or "add_offset" in own.encoding:
            attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
        changed[name] = xr.Variable(own.dims, lazy_elemwise_func(own._data, blank, dtype), attrs, encoding)
    return dataset.assign(changed)
