"""Check that members match, and gather them into one dataset."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import ordered_like
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.fields import conventions
from hybridvar.io.fields.datasets import FieldSource, loaded, open_fields, time_of
from hybridvar.io.fields.statistics import are_members, over_members
from hybridvar.io.times import show_time
from hybridvar.units import same_units

Opener = Callable[..., xr.Dataset]  # a function like `open_fields`
_COORDINATE_TOLERANCE = 1e-6  # as a part of the coordinate's greatest magnitude
_TILE = re.compile(r"[._]tile([1-6])[._]")


def require_one_time(dataset: xr.Dataset, reference: xr.Dataset, other: str) -> None:
    """Refuse a dataset that is valid at another time than the reference, which `other` names in the message."""
    time = time_of(dataset)
    reference_time = time_of(reference)
    if time is not None and reference_time is not None and time != reference_time:
        raise InputError(f"is valid at {show_time(time)}, but {other} at {show_time(reference_time)}.")


def _require_same_shape_and_units(
    array: xr.DataArray, reference: xr.DataArray, member_dims: set[Hashable | None], other: str
) -> None:
    """Refuse a variable whose shape, apart from its members, or whose units differ from the reference's.

    A different period of accumulation gives only a warning. `other` names the reference's dataset in a message.
    """

    def sizes_of(variable: xr.DataArray) -> dict[Hashable, int]:
        return {dim: size for dim, size in variable.sizes.items() if size > 1 and dim not in member_dims}

    name = array.name
    if sizes_of(array) != sizes_of(reference):
        raise InputError(
            f"'{name}' is on another grid than in {other}: {sizes_of(array)} against {sizes_of(reference)}."
        )
    units = conventions.attribute(array, "units")
    reference_units = conventions.attribute(reference, "units")
    if units and reference_units and not same_units(units, reference_units):
        raise InputError(f"'{name}' is in {units}, but in {reference_units} in {other}.")
    period = conventions.attribute(array, "GRIB_periodInMinutes")
    reference_period = conventions.attribute(reference, "GRIB_periodInMinutes")
    if period and reference_period and period != reference_period:
        warn(f"'{name}' is accumulated or averaged over periods of different lengths in different files.")


def _coordinates_to_compare(
    dataset: xr.Dataset, reference: xr.Dataset, member_dims: set[Hashable | None]
) -> list[Hashable]:
    """Return the numeric coordinates of both datasets that have several values, or are a pressure."""
    names = []
    for name, coord in reference.coords.items():
        is_shared_number = name in dataset.coords and name not in member_dims and coord.dtype.kind in "fiu"
        if is_shared_number and (coord.size > 1 or conventions.pressure_levels(coord)):
            names.append(name)
    return names


def _in_reference_pressure_units(dataset: xr.Dataset, reference: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return the dataset with the coordinate `name` in the reference's units, if it is a pressure in both."""
    reference_pascals = conventions.pressure_levels(reference[name])
    if not reference_pascals:
        return dataset
    pascals = conventions.pressure_levels(dataset[name])
    if not pascals:
        return dataset
    units_per_pascal = reference[name].values.flat[0] / reference_pascals[0]
    converted = np.reshape(pascals, dataset[name].shape) * units_per_pascal
    return dataset.assign_coords({name: (dataset[name].dims, converted, reference[name].attrs)})


def _in_reference_order(dataset: xr.Dataset, reference: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return the dataset sorted along `name` as the reference is, if that is a dimension of one length in both."""
    if name not in dataset.dims or name not in reference.dims or dataset.sizes[name] != reference.sizes[name]:
        return dataset
    order = ordered_like(dataset[name].values, reference[name].values)
    is_in_order = np.all(np.diff(order) == 1)
    return dataset if is_in_order else dataset.isel({name: order})


def _coordinates_differ(coord: xr.DataArray, reference: xr.DataArray) -> bool:
    """Return whether two coordinates differ in their shape, or by more than rounding in their values."""
    values = coord.variable.squeeze()
    reference_values = reference.variable.squeeze()
    if dict(values.sizes) != dict(reference_values.sizes):
        return True
    return bool(abs(values - reference_values).max() > _COORDINATE_TOLERANCE * abs(reference_values).max())


def conform(dataset: xr.Dataset, reference: xr.Dataset, other: str, any_time: bool = False) -> xr.Dataset:
    """Return the dataset in the reference's order of points and levels, and with the reference's coordinates.

    Another grid, level or unit is refused, and so is another time unless `any_time`. `other` names the reference in
    a message.
    """
    if not any_time:
        require_one_time(dataset, reference, other)
    shared = [name for name in dataset.data_vars if name in reference]
    member_dims = {conventions.member_name(dataset), conventions.member_name(reference)}
    for name in shared:
        _require_same_shape_and_units(dataset[name], reference[name], member_dims, other)

    coord_names = _coordinates_to_compare(dataset, reference, member_dims)
    for coord_name in coord_names:
        dataset = _in_reference_pressure_units(dataset, reference, coord_name)
        dataset = _in_reference_order(dataset, reference, coord_name)
    for coord_name in coord_names:
        if _coordinates_differ(dataset[coord_name], reference[coord_name]):
            affected = [name for name in shared if coord_name in (*dataset[name].coords, *dataset[name].dims)]
            name = affected[0] if affected else coord_name
            raise InputError(f"'{name}' is on another grid or other levels than in {other}: '{coord_name}' differs.")
    return dataset.assign_coords({name: reference[name].variable for name in coord_names if reference[name].size > 1})


@dataclass(frozen=True)
class Ensemble:
    """An Ensemble holds all members in one dataset, along one dimension."""

    dataset: xr.Dataset
    dimension: Hashable
    labels: list[str]  # how a message names each member

    def like(self, first: "Ensemble") -> "Ensemble":
        """Return this ensemble in the order of points and levels of one of another time, whose grid it must share."""
        with concerning(f"member {self.labels[0]}"):
            dataset = conform(self.dataset, first.dataset, "the first sample", any_time=True)
        return Ensemble(dataset, self.dimension, self.labels)


def _without_statistics(datasets: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Leave out, with a warning, the sources that are an ensemble's mean, spread or the like, and none of its members.

    A statistic that only some of the members have beside their own fields is left out too.
    """
    statistics = {
        source_name: {str(name): over_members(array) for name, array in dataset.data_vars.items() if array.size > 1}
        for source_name, dataset in datasets.items()
    }
    is_member = dict(zip(datasets, are_members(list(statistics.values())), strict=True))
    in_all_members = set.intersection(*(set(statistics[name]) for name in datasets if is_member[name]))
    members = {}
    for source_name, dataset in datasets.items():
        derived = {name: statistic for name, statistic in statistics[source_name].items() if statistic}
        if not is_member[source_name]:
            held = " and ".join(dict.fromkeys(derived.values()))
            warn(f"{source_name} holds the {held} of an ensemble, and so is not taken for a member.")
            continue
        unshared = [name for name in derived if name not in in_all_members]
        for name in unshared:
            warn(f"'{name}' in {source_name} is the {derived[name]} of an ensemble, and is left out.")
        members[source_name] = dataset.drop_vars(unshared) if unshared else dataset
    return members


def _open_matching(
    sources: Sequence[FieldSource], source_names: list[str], time: np.datetime64 | None, opener: Opener
) -> dict[str, xr.Dataset]:
    """Open the sources that hold members at one time, and return them by name.

    Each must have the variables and the grid of the first, and is put in its order.
    """
    datasets = {}
    for source_name, source in zip(source_names, sources, strict=True):
        with concerning(source_name if len(sources) > 1 or isinstance(source, Path) else "ensemble"):
            datasets[source_name] = opener(source, time)
    datasets = _without_statistics(datasets)
    first_name, *other_names = datasets
    for source_name in other_names:
        with concerning(source_name):
            if differing := set(datasets[source_name].data_vars) ^ set(datasets[first_name].data_vars):
                raise InputError(f"'{differing.pop()}' is in only one of this member and {first_name}.")
            datasets[source_name] = conform(datasets[source_name], datasets[first_name], first_name)
    return datasets


def _with_member_name(dataset: xr.Dataset, dimension: Hashable) -> xr.Dataset:
    """Return the dataset with its member dimension or label, if it has one, renamed to `dimension`."""
    current = conventions.member_name(dataset)
    return dataset if current in (None, dimension) else dataset.rename({current: dimension})


def _concatenated(datasets: list[xr.Dataset], dimension: Hashable, member_count: int) -> xr.Dataset:
    """Read the fields of matching datasets, and join them along the member dimension. The rest comes from the first.

    The members are numbered from 0, unless they all have labels that differ.
    """
    first = datasets[0]
    not_fields = conventions.auxiliary_names(first)
    fields = [name for name, array in first.data_vars.items() if array.size > 1 and name not in not_fields]
    if not all(dimension in dataset.coords for dataset in datasets):
        datasets = [dataset.drop_vars([dimension], errors="ignore") for dataset in datasets]
    datasets = [dataset.assign({name: loaded(dataset[name].variable) for name in fields}) for dataset in datasets]
    joined = xr.concat(datasets, dimension, data_vars=fields, coords="minimal", compat="override", join="override")
    for name in fields:  # the first member's packing need not fit the others
        array = joined[name]
        array.encoding = {key: array.encoding[key] for key in conventions.REFERENCES if key in array.encoding}
    if dimension not in joined.indexes or not joined.indexes[dimension].is_unique:
        joined = joined.assign_coords({dimension: np.arange(member_count)})
    return joined


def _refuse_tiles(source_names: list[str]) -> None:
    """Refuse files that their names show to be different tiles of a cubed sphere, as FV3 writes them."""
    tiles = {tile[1] for name in source_names if (tile := _TILE.search(Path(name).name))}
    if len(tiles) > 1:
        raise InputError(
            f"{source_names[0]}: these files are tiles of a cubed sphere, and not members. Join each member's tiles "
            "along a new dimension, and those of the grid likewise, as xarray.concat(tiles, 'tile') does."
        )


def open_ensemble(
    sources: Sequence[FieldSource],
    time: np.datetime64 | None,
    opener: Opener = open_fields,
) -> Ensemble:
    """Open an ensemble at one time, from one source that has a member dimension or from one for each member."""
    source_names = [
        str(source) if isinstance(source, Path) else f"ensemble[{number}]" for number, source in enumerate(sources)
    ]
    if repeated := [name for name in source_names if source_names.count(name) > 1]:
        raise InputError(f"{repeated[0]}: is listed twice in input.ensemble.")
    _refuse_tiles(source_names)
    by_source_name = _open_matching(sources, source_names, time, opener)
    source_names = list(by_source_name)
    datasets = list(by_source_name.values())
    dimension = next(filter(None, map(conventions.member_name, datasets)), "member")
    datasets = [_with_member_name(dataset, dimension) for dataset in datasets]

    labels = []
    for source_name, dataset in zip(source_names, datasets, strict=True):
        if dimension in dataset.dims:
            labels += [f"{member} of {source_name}" for member in dataset[dimension].values]
        else:
            labels.append(source_name)
    if len(labels) < 2:
        raise InputError(
            f"{source_names[0]}: an ensemble needs at least two members, and this has one. Name its member dimension "
            "'member', list one file for each member, or give it as input.background with method: 3dvar."
        )
    if len(datasets) == 1:
        return Ensemble(datasets[0], dimension, labels)
    return Ensemble(_concatenated(datasets, dimension, len(labels)), dimension, labels)


def open_pair(
    first: Sequence[FieldSource], second: Sequence[FieldSource], time: np.datetime64 | None, opener: Opener
) -> Ensemble:
    """Open a longer and a shorter forecast for one time as an ensemble of two. More than two in all are refused."""
    if len(first) + len(second) <= 2:
        ensemble = open_ensemble([*first, *second], time, opener)
        if len(ensemble.labels) <= 2:
            return ensemble
    when = "with no valid time" if time is None else f"valid at {show_time(time)}"
    raise InputError(f"calibration.forecasts: there must be one forecast of each range {when}, not several.")
