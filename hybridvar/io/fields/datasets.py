"""Open the fields of a NetCDF, GRIB or Zarr source at one valid time."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from hybridvar.errors import InputError, concerning, optional
from hybridvar.io.fields import conventions, wrf
from hybridvar.io.fields.grib import open_grib
from hybridvar.io.fields.grib_messages import messages_in
from hybridvar.io.fields.handles import is_open_elsewhere, opened_once, unshared
from hybridvar.io.fields.meshes import on_its_mesh
from hybridvar.io.fields.missing import with_gaps
from hybridvar.io.fields.model_times import with_valid_time
from hybridvar.io.fields.slicing import selected
from hybridvar.io.fields.wrf_file import with_header
from hybridvar.io.observations.formats import format_of
from hybridvar.io.text import read_bytes, reading_as
from hybridvar.io.times import show_time

FieldSource = Path | xr.Dataset
STREAMING = ContextVar("streaming", default=False)  # whether Dask arrays are left uncomputed
# These parts of an encoding mean the same in every format.
_PORTABLE_ENCODING = {*conventions.REFERENCES, "units", "calendar", "dtype", "scale_factor", "add_offset", "_FillValue"}
_CLASSIC_NETCDF_STARTS = (b"CDF\1", b"CDF\2")
_MOST_TIMES_SHOWN = 8


def _with_distinct_dimensions(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with a number after each dimension that a variable repeats, which xarray cannot have."""
    for name, variable in list(dataset.variables.items()):
        dims = variable.dims
        if len(set(dims)) < len(dims):
            repeats = [dims[:axis].count(dim) for axis, dim in enumerate(dims)]
            renamed = [f"{dim}_{repeat + 1}" if repeat else dim for dim, repeat in zip(dims, repeats, strict=True)]
            dataset[name] = xr.Variable(renamed, variable.values, variable.attrs)
    return dataset


def _open_netcdf(path: Path, is_classic: bool) -> xr.Dataset:
    """Open a NetCDF file lazily. One in a classic format is first checked for being whole."""
    with reading_as("NetCDF or GRIB"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        if is_classic:  # the NetCDF library reads zeros past the end of a cut file of this format; SciPy refuses it
            try:
                netcdf_file(path, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                raise OSError("it is cut short or damaged") from None
        if not (is_classic or STREAMING.get()) and is_open_elsewhere(path):  # Dask's workers need a path
            dataset = xr.open_dataset(unshared(path), cache=False, decode_timedelta=False)
            dataset.encoding["source"] = str(path)
        else:
            dataset = xr.open_dataset(path, engine="netcdf4", cache=False, decode_timedelta=False)
        return _with_distinct_dimensions(dataset)


def _open_zarr(path: Path) -> xr.Dataset:
    """Open a Zarr store lazily, with its variables sorted by name. One that holds pickled objects is refused."""
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError("is a folder, but not a Zarr store. For the files in it, give a pattern such as members/*.nc.")
    optional("zarr", "zarr", "reading Zarr")
    for metadata in path.rglob(".zarray"):
        if b"pickle" in metadata.read_bytes():
            raise InputError(f"'{metadata.parent.name}' is stored by pickle, which would run code when read.")
    with reading_as("Zarr", KeyError, TypeError), warnings.catch_warnings(action="ignore"):
        dataset = xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, decode_timedelta=False)
    for variable in dataset.variables.values():  # its chunks and codecs mean nothing to the NetCDF that is written
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _PORTABLE_ENCODING}
    return dataset[sorted(map(str, dataset.variables))]  # Zarr lists them in another order each time


def _open_file(path: Path) -> xr.Dataset | None:
    """Open a NetCDF file or a Zarr store lazily, or return None for GRIB. Any other format is refused."""
    file_format = format_of(path)
    if file_format == "GRIB":
        return None
    if file_format == "Zarr":
        return _open_zarr(path)
    if file_format in ("NetCDF", "CSV"):  # a file of no known format counts as CSV, and is tried too
        is_classic = read_bytes(path, 4) in _CLASSIC_NETCDF_STARTS
        dataset = opened_once(path, lambda: _open_netcdf(path, is_classic))
        return with_header(dataset, path) if wrf.is_wrf(dataset) else dataset
    if file_format == "compressed":
        raise InputError("is compressed, which only a file of observations may be. Unpack it.")
    raise InputError(f"is {file_format}, which holds observations. Give it under observations.files.")


def _fields_among_coordinates(dataset: xr.Dataset) -> list[str]:
    """Return the terms of vertical formulas that are listed as coordinates but are fields, as a surface pressure is."""
    terms: list[str] = []
    level_dims: set[Hashable] = set()
    for coord in dataset.coords.values():
        terms += conventions.formula_terms(coord).values()
        if conventions.has_formula(coord):
            level_dims.update(coord.dims)
    listed = [name for name in terms if name in dataset.coords and name not in dataset.dims]
    return [name for name in listed if set(dataset[name].dims) - level_dims]


def _with_true_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with its positions and times as coordinates and its fields as none, however it lists them."""
    positions_and_times = []
    for name, array in dataset.data_vars.items():
        is_time = name in conventions.TIME_NAMES and array.dtype.kind == "M"
        if is_time or conventions.is_latitude_or_longitude(name, array):
            positions_and_times.append(name)
    return dataset.reset_coords(_fields_among_coordinates(dataset)).set_coords(positions_and_times)


def open_all_times(source: FieldSource) -> xr.Dataset | None:
    """Open a source lazily with all its times. The result is None for GRIB, which is a dataset only at one time."""
    dataset = _with_distinct_dimensions(source.copy()) if isinstance(source, xr.Dataset) else _open_file(source)
    if dataset is None:
        return None
    dataset = with_valid_time(_with_true_coordinates(dataset))
    return dataset if wrf.is_wrf(dataset) else with_gaps(dataset)


def open_mesh(path: Path) -> xr.Dataset:
    """Open the file of `input.mesh`, which holds the positions of fields that are in other files."""
    with concerning(f"input.mesh: {path}"):
        dataset = open_all_times(path)
        if dataset is None:
            raise InputError("is GRIB. Give the mesh as NetCDF.")
        return dataset


def _valid_times(source: FieldSource, dataset: xr.Dataset | None) -> list[np.datetime64]:
    """Return the valid times of a source in order, from its opened dataset or, if that is None, from its GRIB file."""
    if dataset is None:
        return sorted({message.valid for message in messages_in(cast(Path, source))})
    times = conventions.valid_time(dataset)
    if times is None:
        return []
    return sorted({time for time in times.values.flat if not np.isnat(time)})


def by_valid_time(sources: Sequence[FieldSource]) -> dict[np.datetime64 | None, list[FieldSource]]:
    """Return the sources that hold each valid time, in the order of time. If none has a time, all come under None."""
    sources_by_time: dict[Any, list[FieldSource]] = {}
    for source in sources:
        with concerning(source if isinstance(source, Path) else "ensemble"):
            times: list[Any] = _valid_times(source, open_all_times(source))
        for time in times or [None]:
            sources_by_time.setdefault(time, []).append(source)
    if None in sources_by_time and len(sources_by_time) > 1:
        raise InputError("some of the files have a valid time and others none, so they cannot be sorted by time.")
    return dict(sorted(sources_by_time.items()))


def _at_time(dataset: xr.Dataset, time: np.datetime64 | None) -> xr.Dataset:
    """Return a dataset at one of its valid times. Several forecasts that are valid then are refused."""
    times = None if time is None else conventions.valid_time(dataset)
    if time is None or times is None:
        return dataset
    matches = np.argwhere(np.atleast_1d(times.values == time))
    if len(matches) > 1:
        raise InputError(f"holds {len(matches)} forecasts valid at {show_time(time)}. Keep one in the file.")
    indices = {}
    for match in matches:
        for dim, index in zip(times.dims, match, strict=False):
            if times.sizes[dim] > 1:
                indices[dim] = [index] if wrf.is_wrf(dataset) else index  # WRF needs its dimension Time
    return dataset.isel(indices)


def _require_time_among(time: np.datetime64 | None, available: list[np.datetime64]) -> None:
    """Refuse a time that a source lacks, and insist on a time if it holds several. One without times fits any."""
    shown = ", ".join(map(show_time, available[:_MOST_TIMES_SHOWN]))
    if len(available) > _MOST_TIMES_SHOWN:
        shown += ", …"
    if time is None and len(available) > 1:
        raise InputError(f"holds {len(available)} valid times. Choose one with input.time: {shown}.")
    if time is not None and available and time not in available:
        raise InputError(f"has nothing valid at {show_time(time)}, the time of the analysis. It holds {shown}.")


def open_fields(
    source: FieldSource,
    time: np.datetime64 | None,
    single: bool = False,
    raw: bool = False,
    select: Mapping[str, Any] | None = None,
    mesh: Path | None = None,
    strict: bool = True,
) -> xr.Dataset:
    """Open the fields that are valid at one time, and leave their values on the disk.

    `single` asks for one state, not an ensemble. `raw` leaves WRF output as it is, and `select` and `mesh` are those
    keys of `input`. Unless `strict`, the fields may be on another grid than that mesh.
    """
    select = select or {}
    all_times = open_all_times(source)
    _require_time_among(time, _valid_times(source, all_times))
    if all_times is None:
        dataset = selected(open_grib(cast(Path, source), time, whole=select), select)
    else:
        dataset = _at_time(selected(all_times, select), time)
    dataset = on_its_mesh(dataset, open_mesh(mesh) if mesh else None, strict)
    if single:
        member_count = dataset.sizes.get(conventions.member_name(dataset), 1)
        if member_count > 1:
            raise InputError(f"holds {member_count} members, where one state is needed. Give it as input.ensemble.")
    return wrf.as_state(dataset) if wrf.is_wrf(dataset) and not raw else dataset


def loaded(variable: xr.Variable) -> xr.Variable:
    """Read a variable from its file, which may turn out to be damaged only now. One that is streamed stays there."""
    if variable.chunks and STREAMING.get():
        return variable
    try:
        return variable.compute()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{variable.encoding.get('source', 'a file')}: is damaged ({error}).") from None


def time_of(dataset: xr.Dataset) -> np.datetime64 | None:
    """Return the first valid time of a dataset, or None if it has none."""
    times = conventions.valid_time(dataset)
    if times is None:
        return None
    first = times.values.flat[0]
    return None if np.isnat(first) else first
