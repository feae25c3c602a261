"""Flatten the arrays of a NetCDF file of reports into rows, in any of CF's discrete sampling geometries.

A station's position, a profile's time and a level's value lie along different dimensions. A link leads from each place
on one of those to a place on another, as from a level to its profile in a ragged array.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError

RAGGED_ATTRIBUTES = "sample_dimension", "instance_dimension"


class DimensionLink(NamedTuple):
    """A DimensionLink holds, for each place on the dimension `source`, its place on `target`, or −1 for none."""

    source: Hashable
    target: Hashable
    places: Array


def _contiguous(name: Hashable, counts: xr.Variable, sizes: Mapping[Hashable, int]) -> DimensionLink:
    """Return the link of a ragged array whose variable `name` counts the samples of each instance."""
    source = counts.attrs["sample_dimension"]
    numbers = np.nan_to_num(counts.values).astype(int)
    if source not in sizes or (numbers < 0).any() or numbers.sum() > sizes[source]:
        raise InputError(f"the counts in '{name}' do not fit the dimension '{source}'.")
    places = np.full(sizes[source], -1)
    places[: numbers.sum()] = np.repeat(np.arange(len(numbers)), numbers)
    return DimensionLink(source, counts.dims[0], places)


def _indexed(name: Hashable, indices: xr.Variable, sizes: Mapping[Hashable, int]) -> DimensionLink:
    """Return the link of a ragged array whose variable `name` gives the instance of each sample, counted from 0."""
    target = indices.attrs["instance_dimension"]
    places = np.nan_to_num(indices.values, nan=-1).astype(int)
    if target not in sizes or (places >= sizes[target]).any():
        raise InputError(f"the indices in '{name}' do not fit the dimension '{target}'. They must count from 0.")
    return DimensionLink(indices.dims[0], target, places)


def ragged_links(dataset: xr.Dataset) -> list[DimensionLink]:
    """Return the links of a dataset's ragged arrays."""
    links = []
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and "sample_dimension" in variable.attrs:
            links.append(_contiguous(name, variable, dataset.sizes))
        elif variable.ndim == 1 and "instance_dimension" in variable.attrs:
            links.append(_indexed(name, variable, dataset.sizes))
    return links


def reach(dimensions: Iterable[Hashable], links: list[DimensionLink]) -> set[Hashable]:
    """Return these dimensions, and all that links lead to from them."""
    reached = set(dimensions)
    for _ in links:
        reached |= {link.target for link in links if link.source in reached}
    return reached


def places_of_rows(sizes: Mapping[Hashable, int], links: list[DimensionLink]) -> dict[Hashable, Array]:
    """Return the place of each row on each dimension that it reaches, for one row for each value of an array.

    `sizes` are those of the array's dimensions. A value that a link leads nowhere from is padding, and gets no row.
    """
    count = int(np.prod(list(sizes.values())))
    places = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), count), strict=True))
    for link in links * len(links):
        if link.source in places and link.target not in places:
            places[link.target] = link.places[places[link.source]]
            is_linked = places[link.target] >= 0
            places = {dimension: indices[is_linked] for dimension, indices in places.items()}
    return places


def column(variable: xr.Variable, places: Mapping[Hashable, Array]) -> Array:
    """Return a variable's value in each row. A dimension that the rows do not reach must have the size 1."""
    count = len(next(iter(places.values()))) if places else 1
    indices = tuple(places.get(dimension, np.zeros(count, int)) for dimension in variable.dims)
    return variable.values[indices] if indices else np.repeat(variable.values, count)
