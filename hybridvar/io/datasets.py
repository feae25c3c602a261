"""Opening fields at one valid time, and gathering members into one dataset."""

import glob
import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.errors import InputError, concerning
from hybridvar.io import conventions, grib
from hybridvar.io.text import read_bytes
from hybridvar.io.times import show_time

FieldSource = Path | xr.Dataset


def expand(paths: Sequence[Path]) -> list[Path]:
    """Files and patterns to files, with numbers in their natural order."""
    found: list[Path] = []
    for path in paths:
        # The folders that exist are taken as they are, even with brackets in their names.
        root = next(folder for folder in (path, *path.parents) if folder.exists() or folder == folder.parent)
        matches = (
            [str(path)] if root == path else glob.glob(os.path.join(glob.escape(str(root)), path.relative_to(root)))
        )
        matches = [match for match in matches if root == path or not match.endswith(".idx")]
        if not matches:
            raise InputError(f"{path}: no such file.")
        found += map(Path, sorted(matches, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)))
    return found


def _open_netcdf(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", cache=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as NetCDF or GRIB ({getattr(error, 'strerror', None) or error}).") from None


def _open(source: FieldSource) -> tuple[list[xr.Dataset], bool]:
    """The datasets in a source, and whether it is GRIB, which may hold several."""
    if isinstance(source, xr.Dataset):
        return [_with_positions(source)], False
    start = read_bytes(source, 1024)
    if b"GRIB" in start and not start.startswith((b"CDF", b"\x89HDF")):
        return grib.open_hypercubes(source), True
    return [_with_positions(_open_netcdf(source))], False


def _times(cubes: list[xr.Dataset]) -> list[np.datetime64]:
    stamps = (conventions.valid_time(cube) for cube in cubes)
    return sorted({each for times in stamps if times is not None for each in times.values.flat})


def by_valid_time(sources: Sequence[FieldSource]) -> dict[np.datetime64 | None, list[FieldSource]]:
    """The sources that hold each valid time, in the order of time."""
    found: dict[Any, list[FieldSource]] = {}
    for source in sources:
        with concerning(source if isinstance(source, Path) else "ensemble"):
            times: list[Any] = _times(_open(source)[0])
            for time in times or [None]:
                found.setdefault(time, []).append(source)
    if None in found and len(found) > 1:
        raise InputError("some of the files have a valid time and others none, so they cannot be sorted by time.")
    return dict(sorted(found.items()))


def open_fields(source: FieldSource, time: np.datetime64 | None, single: bool = False) -> xr.Dataset:
    """The fields that are valid at one time, still on disk. `single` asks for one state, not an ensemble."""
    cubes, is_grib = _open(source)
    stamps, held = [conventions.valid_time(cube) for cube in cubes], _times(cubes)
    shown = ", ".join(map(show_time, held[:8])) + (", …" if len(held) > 8 else "")
    if time is None and len(held) > 1:
        raise InputError(f"holds {len(held)} valid times. Choose one with input.time: {shown}.")
    if time is not None and held and time not in held:
        raise InputError(f"has nothing valid at {show_time(time)}, the time of the analysis. It holds {shown}.")

    chosen = []
    for cube, times in zip(cubes, stamps, strict=True):
        if times is not None and time is not None:
            places = np.argwhere(np.atleast_1d(times.values == time))
            if len(places) > 1:
                raise InputError(f"holds {len(places)} forecasts valid at {show_time(time)}. Keep one in the file.")
            if not len(places):
                continue
            cube = cube.isel({dim: at for dim, at in zip(times.dims, places[0], strict=False) if times.sizes[dim] > 1})
        chosen.append(cube)
    dataset = grib.merge_hypercubes(chosen) if is_grib else chosen[0]
    if single and dataset.sizes.get(member := conventions.member_name(dataset), 1) > 1:
        raise InputError(
            f"holds {dataset.sizes[member]} members, where one state is needed. Give it as input.ensemble."
        )
    return dataset


def _with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Latitudes and longitudes as coordinates, even where the file lists them as variables."""
    return dataset.set_coords(
        [
            name
            for name, array in dataset.data_vars.items()
            if any(conventions.is_position(name, array, kind) for kind in ("latitude", "longitude"))
        ]
    )


def time_of(dataset: xr.Dataset) -> np.datetime64 | None:
    times = conventions.valid_time(dataset)
    return None if times is None else times.values.flat[0]


def conform(dataset: xr.Dataset, reference: xr.Dataset, other: str, any_time: bool = False) -> xr.Dataset:
    """The dataset in the reference's order. Refuses another grid, level, time or unit; `other` names the reference."""
    own, wanted = time_of(dataset), time_of(reference)
    if own is not None and wanted is not None and own != wanted and not any_time:
        raise InputError(f"is valid at {show_time(own)}, but {other} at {show_time(wanted)}.")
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
    numeric = [
        name
        for name, coord in reference.coords.items()
        if name in dataset.coords and name not in members and coord.dtype.kind in "fiu"
        if coord.size > 1 or conventions.pressure_levels(coord)
    ]
    for name in numeric:
        if name in dataset.dims and name in reference.dims and dataset.sizes[name] == reference.sizes[name]:
            order = np.argsort(dataset[name].values)[np.argsort(np.argsort(reference[name].values))]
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


def open_ensemble(sources: Sequence[FieldSource], time: np.datetime64 | None) -> Ensemble:
    """One dataset with a member dimension, from one source that has it or from one for each member."""
    names = [str(source) if isinstance(source, Path) else f"ensemble[{i}]" for i, source in enumerate(sources)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]}: is listed twice in input.ensemble.")
    parts: list[xr.Dataset] = []
    for name, source in zip(names, sources, strict=True):
        with concerning(name if len(sources) > 1 or isinstance(source, Path) else "ensemble"):
            dataset = open_fields(source, time)
            if parts:
                if differing := set(dataset.data_vars) ^ set(parts[0].data_vars):
                    raise InputError(f"'{differing.pop()}' is in only one of this member and {names[0]}.")
                dataset = conform(dataset, parts[0], names[0])
            parts.append(dataset)

    dimension = conventions.member_name(parts[0]) or "member"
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
    bounds = {conventions.attribute(array, "bounds") for array in first.variables.values()}
    fields = [name for name, array in first.data_vars.items() if array.size > 1 and name not in bounds]
    dataset = xr.concat(parts, dimension, data_vars=fields, coords="minimal", compat="override", join="override")
    if dimension not in dataset.indexes or not dataset.indexes[dimension].is_unique:
        dataset = dataset.assign_coords({dimension: np.arange(len(labels))})
    return Ensemble(dataset, dimension, labels)


def pair(first: Sequence[FieldSource], second: Sequence[FieldSource], time: np.datetime64 | None) -> Ensemble:
    """Two forecasts of one time, as an ensemble of two."""
    if len(first) + len(second) > 2 or len((both := open_ensemble([*first, *second], time)).labels) > 2:
        when = "with no valid time" if time is None else f"valid at {show_time(time)}"
        raise InputError(f"calibration.forecasts: there must be one forecast of each range {when}, not several.")
    return both
