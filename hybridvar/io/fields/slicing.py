"""`input.select`: one value along a dimension that is neither horizontal, nor a pressure, a time or the members."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.fields import conventions


def own_meaning(dataset: xr.Dataset, dim: Hashable) -> str | None:
    """What a dimension stands for, if the analysis needs all of it or chooses along it by another key."""
    times, along = conventions.valid_time(dataset), [own for own in dataset.coords.values() if dim in own.dims]
    if dim == conventions.member_name(dataset):
        return "the members"
    if times is not None and dim in times.dims:
        return "time, which input.time chooses"
    placed = (conventions.is_position(own.name, own, kind) for own in along for kind in ("latitude", "longitude"))
    if any(placed) or conventions.axis_of(dataset[dim], dim):
        return "a direction of the grid"
    if any(own.ndim == 1 and (conventions.pressure_levels(own) or conventions.has_formula(own)) for own in along):
        return "levels that are analysed together"
    return None


def _place(coordinate: xr.DataArray, wanted: Any) -> int | None:
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind in "fiu":
        try:
            found = np.isclose(values, float(wanted), rtol=1e-6, atol=0)
        except ValueError:
            return None
    else:
        found = np.char.strip(values.astype(str)) == str(wanted).strip()
    if found.sum() > 1:
        raise InputError(f"input.select: '{coordinate.name}' has the value {wanted} more than once.")
    return int(found.argmax()) if found.any() else None


def selected(dataset: xr.Dataset, select: Mapping[str, Any]) -> xr.Dataset:
    """A key that a file lacks is passed over. A dimension without a coordinate counts from 0."""
    for key, wanted in select.items():
        # GRIB's variables may have different heights, on coordinates such as heightAboveGround_1.
        pattern = re.escape(key) + r"(_\d+)?" * ("GRIB_edition" in dataset.attrs)
        names = [str(name) for name in {*dataset.dims, *dataset.variables} if re.fullmatch(pattern, str(name))]
        places = {name: _place(dataset[name], wanted) for name in names if dataset[name].ndim <= 1}
        for name in (name for name in places if dataset[name].ndim):
            if meaning := own_meaning(dataset, dataset[name].dims[0]):
                raise InputError(f"input.select: '{key}' stands for {meaning}.")
        if places and all(place is None for place in places.values()):
            held = [str(value) for name in sorted(places) for value in np.atleast_1d(dataset[name].values)]
            shown = ", ".join(held[:12]) + ", …" * (len(held) > 12)
            raise InputError(f"input.select: '{key}' has no value {wanted}. It has {shown}.")
        for name, place in places.items():
            if place is not None and dataset[name].ndim:
                dim = dataset[name].dims[0]
                along = [each for each, array in dataset.data_vars.items() if dim in array.dims and each != name]
                dataset = dataset.assign_coords({name: dataset[name]}).isel({dim: place})
                for array in (dataset.variables[each] for each in along):  # the value is theirs, and no other's
                    listed = dict.fromkeys([*str(array.encoding.get("coordinates", "")).split(), name])
                    array.encoding = {**array.encoding, "coordinates": " ".join(listed)}
    return dataset
