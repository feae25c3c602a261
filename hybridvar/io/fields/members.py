"""Gathering members into one dataset, once they are known to match."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import ordered_like
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.fields import conventions
from hybridvar.io.fields.datasets import FieldSource, loaded, open_fields, time_of
from hybridvar.io.times import show_time

Opener = Callable[..., xr.Dataset]  # like `open_fields`


def require_one_time(dataset: xr.Dataset, reference: xr.Dataset, other: str) -> None:
    own, wanted = time_of(dataset), time_of(reference)
    if own is not None and wanted is not None and own != wanted:
        raise InputError(f"is valid at {show_time(own)}, but {other} at {show_time(wanted)}.")


def conform(dataset: xr.Dataset, reference: xr.Dataset, other: str, any_time: bool = False) -> xr.Dataset:
    """The dataset in the reference's order. Refuses another grid, level, time or unit; `other` names the reference."""
    if not any_time:
        require_one_time(dataset, reference, other)
    shared = [name for name in dataset.data_vars if name in reference]
    members = {conventions.member_name(dataset), conventions.member_name(reference)}

    def refuse(what: Hashable) -> InputError:
        name = next((name for name in shared if what in dataset[name].coords or what in dataset[name].dims), what)
        return InputError(f"'{name}' is on another grid or other levels than in {other}: '{what}' differs.")

    for name in shared:
        sizes = [
            {dim: size for dim, size in array.sizes.items() if size > 1 and dim not in members}
            for array in (dataset[name], reference[name])
        ]
        if sizes[0] != sizes[1]:
            raise InputError(f"'{name}' is on another grid than in {other}: {sizes[0]} against {sizes[1]}.")
        units = [conventions.attribute(array, "units") for array in (dataset[name], reference[name])]
        if all(units) and not conventions.same_units(*units):
            raise InputError(f"'{name}' is in {units[0]}, but in {units[1]} in {other}.")
        if len({conventions.attribute(own[name], "GRIB_periodInMinutes") for own in (dataset, reference)} - {""}) > 1:
            warn(f"'{name}' is accumulated or averaged over periods of different lengths in different files.")
    numeric = [
        name
        for name, coord in reference.coords.items()
        if name in dataset.coords and name not in members and coord.dtype.kind in "fiu"
        if coord.size > 1 or conventions.pressure_levels(coord)
    ]
    for name in numeric:
        if (levels := conventions.pressure_levels(reference[name])) and (
            found := conventions.pressure_levels(dataset[name])
        ):
            in_its_units = np.reshape(found, dataset[name].shape) * (reference[name].values.flat[0] / levels[0])
            dataset = dataset.assign_coords({name: (dataset[name].dims, in_its_units, reference[name].attrs)})
        if name in dataset.dims and name in reference.dims and dataset.sizes[name] == reference.sizes[name]:
            order = ordered_like(dataset[name].values, reference[name].values)
            dataset = dataset.isel({name: order}) if np.any(np.diff(order) != 1) else dataset
    for name in numeric:
        mine, theirs = dataset[name].variable.squeeze(), reference[name].variable.squeeze()
        if dict(mine.sizes) != dict(theirs.sizes) or abs(mine - theirs).max() > 1e-6 * abs(theirs).max():
            raise refuse(name)
    return dataset.assign_coords({name: reference[name].variable for name in numeric if reference[name].size > 1})


@dataclass(frozen=True)
class Ensemble:
    dataset: xr.Dataset
    dimension: Hashable
    labels: list[str]  # how a message names each member

    def like(self, first: "Ensemble") -> "Ensemble":
        """In the order of the ensemble of another time, whose grid it must share."""
        with concerning(f"member {self.labels[0]}"):
            return Ensemble(conform(self.dataset, first.dataset, "the first sample", True), self.dimension, self.labels)


def open_ensemble(
    sources: Sequence[FieldSource],
    time: np.datetime64 | None,
    opener: Opener = open_fields,
) -> Ensemble:
    """One dataset with a member dimension, from one source that has it or from one for each member."""
    names = [str(source) if isinstance(source, Path) else f"ensemble[{i}]" for i, source in enumerate(sources)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]}: is listed twice in input.ensemble.")
    parts: list[xr.Dataset] = []
    for name, source in zip(names, sources, strict=True):
        with concerning(name if len(sources) > 1 or isinstance(source, Path) else "ensemble"):
            dataset = opener(source, time)
            if parts:
                if differing := set(dataset.data_vars) ^ set(parts[0].data_vars):
                    raise InputError(f"'{differing.pop()}' is in only one of this member and {names[0]}.")
                dataset = conform(dataset, parts[0], names[0])
            parts.append(dataset)

    dimension = next(filter(None, map(conventions.member_name, parts)), "member")
    own_names = map(conventions.member_name, parts)
    parts = [
        part.rename({own: dimension}) if own not in (None, dimension) else part
        for part, own in zip(parts, own_names, strict=True)
    ]
    labels = [
        label
        for name, part in zip(names, parts, strict=True)
        for label in ([f"{own} of {name}" for own in part[dimension].values] if dimension in part.dims else [name])
    ]
    if len(labels) < 2:
        raise InputError(
            f"{names[0]}: an ensemble needs at least two members, and this has one. Name its member dimension "
            "'member', list one file for each member, or give it as input.background with method: 3dvar."
        )
    if len(parts) == 1:
        return Ensemble(parts[0], dimension, labels)
    first = parts[0]
    fixed = conventions.describing(first)
    fields = [name for name, array in first.data_vars.items() if array.size > 1 and name not in fixed]
    if not all(dimension in part.coords for part in parts):
        parts = [part.drop_vars([dimension], errors="ignore") for part in parts]
    parts = [part.assign({name: loaded(part[name].variable) for name in fields}) for part in parts]
    dataset = xr.concat(parts, dimension, data_vars=fields, coords="minimal", compat="override", join="override")
    for array in (dataset[name] for name in fields):  # the first member's packing need not fit the others
        array.encoding = {key: array.encoding[key] for key in conventions.REFERENCES if key in array.encoding}
    if dimension not in dataset.indexes or not dataset.indexes[dimension].is_unique:
        dataset = dataset.assign_coords({dimension: np.arange(len(labels))})
    return Ensemble(dataset, dimension, labels)


def pair(
    first: Sequence[FieldSource], second: Sequence[FieldSource], time: np.datetime64 | None, opener: Opener
) -> Ensemble:
    """Two forecasts of one time, as an ensemble of two."""
    if len(first) + len(second) > 2 or len((both := open_ensemble([*first, *second], time, opener)).labels) > 2:
        when = "with no valid time" if time is None else f"valid at {show_time(time)}"
        raise InputError(f"calibration.forecasts: there must be one forecast of each range {when}, not several.")
    return both
