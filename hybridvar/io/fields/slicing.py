"""Apply `input.select`: keep one value along a dimension that is not horizontal, a pressure, a time or the members."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.fields import conventions

_MOST_VALUES_SHOWN = 12


def reserved_meaning(dataset: xr.Dataset, dim: Hashable) -> str | None:
    """Return in words what a dimension stands for, if `input.select` may not choose along it, and else None.

    It may not where the analysis needs the whole dimension, or where another key chooses along it.
    """
    times = conventions.valid_time(dataset)
    coords_along = [coord for coord in dataset.coords.values() if dim in coord.dims]
    if dim == conventions.member_name(dataset):
        return "the members"
    if times is not None and dim in times.dims:
        return "time, which input.time chooses"
    has_positions = any(conventions.is_latitude_or_longitude(coord.name, coord) for coord in coords_along)
    if has_positions or conventions.axis_of(dataset[dim], dim):
        return "a direction of the grid"
    for coord in coords_along:
        if coord.ndim == 1 and (conventions.pressure_levels(coord) or conventions.has_formula(coord)):
            return "levels that are analysed together"
    return None


def _index_of(coordinate: xr.DataArray, wanted: Any) -> int | None:
    """Return the index at which a coordinate has the wanted number or text, or None if it lacks it."""
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind in "fiu":
        try:
            matches = np.isclose(values, float(wanted), rtol=1e-6, atol=0)
        except ValueError:
            return None
    else:
        matches = np.char.strip(values.astype(str)) == str(wanted).strip()
    if matches.sum() > 1:
        raise InputError(f"input.select: '{coordinate.name}' has the value {wanted} more than once.")
    return int(matches.argmax()) if matches.any() else None


def _coordinates_meant(dataset: xr.Dataset, key: str) -> list[str]:
    """Return the names of the scalar and one-dimensional coordinates that a key of `input.select` stands for.

    GRIB's variables may have different heights, on coordinates such as heightAboveGround_1. A key means those too.
    """
    pattern = re.escape(key)
    if "GRIB_edition" in dataset.attrs:
        pattern += r"(_\d+)?"
    names = [str(name) for name in {*dataset.dims, *dataset.variables} if re.fullmatch(pattern, str(name))]
    return [name for name in names if dataset[name].ndim <= 1]


def _values_in_words(dataset: xr.Dataset, names: list[str]) -> str:
    """Return the first values of these coordinates, as a list for a message."""
    values: list[str] = []
    for name in names:
        values += map(str, np.atleast_1d(dataset[name].values))
    shown = ", ".join(values[:_MOST_VALUES_SHOWN])
    return shown + ", …" if len(values) > _MOST_VALUES_SHOWN else shown


def _at_index(dataset: xr.Dataset, name: str, index: int) -> xr.Dataset:
    """Return the dataset at one index along the coordinate `name`, which becomes a scalar.

    The variables that lay along it list it as their coordinate, because the value is theirs and no other's.
    """
    dim = dataset[name].dims[0]
    sliced_names = [other for other, array in dataset.data_vars.items() if dim in array.dims and other != name]
    dataset = dataset.assign_coords({name: dataset[name]}).isel({dim: index})
    for sliced_name in sliced_names:
        variable = dataset.variables[sliced_name]
        listed = str(variable.encoding.get("coordinates", "")).split()
        without_repeats = dict.fromkeys([*listed, name])
        variable.encoding = {**variable.encoding, "coordinates": " ".join(without_repeats)}
    return dataset


def selected(dataset: xr.Dataset, select: Mapping[str, Any]) -> xr.Dataset:
    """Return the dataset at the value that `select` gives for each coordinate.

    A key that the file lacks is passed over. A dimension without a coordinate counts from 0.
    """
    for key, wanted in select.items():
        indices = {name: _index_of(dataset[name], wanted) for name in _coordinates_meant(dataset, key)}
        for name in indices:
            meaning = reserved_meaning(dataset, dataset[name].dims[0]) if dataset[name].ndim else None
            if meaning:
                raise InputError(f"input.select: '{key}' stands for {meaning}.")
        if indices and all(index is None for index in indices.values()):
            shown = _values_in_words(dataset, sorted(indices))
            raise InputError(f"input.select: '{key}' has no value {wanted}. It has {shown}.")
        for name, index in indices.items():
            if index is not None and dataset[name].ndim:
                dataset = _at_index(dataset, name, index)
    return dataset
