"""Opening fields at one valid time."""

import warnings
from collections.abc import Mapping, Sequence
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
from hybridvar.io.fields.handles import opened_once
from hybridvar.io.fields.meshes import on_its_mesh
from hybridvar.io.fields.missing import with_gaps
from hybridvar.io.fields.slicing import selected
from hybridvar.io.fields.wrf_file import with_form
from hybridvar.io.observations.formats import format_of
from hybridvar.io.text import read_bytes, reading_as
from hybridvar.io.times import show_time

FieldSource = Path | xr.Dataset
STREAMING = ContextVar("streaming", default=False)  # whether Dask arrays are left uncomputed
_PORTABLE = {*conventions.REFERENCES, "units", "calendar", "dtype", "scale_factor", "add_offset", "_FillValue"}


def _open_netcdf(path: Path, classic: bool) -> xr.Dataset:
    with reading_as("NetCDF or GRIB"):
        if classic:  # the NetCDF library reads zeros past the end of a cut file of this format; SciPy refuses it
            try:
                netcdf_file(path, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                raise OSError("it is cut short or damaged") from None
        return xr.open_dataset(path, engine="netcdf4", cache=False, decode_timedelta=False)


def _open_zarr(path: Path) -> xr.Dataset:
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError("is a folder, but not a Zarr store. For the files in it, give a pattern such as members/*.nc.")
    optional("zarr", "zarr", "reading Zarr")
    if (unsafe := next((file for file in path.rglob(".zarray") if b"pickle" in file.read_bytes()), None)) is not None:
        raise InputError(f"'{unsafe.parent.name}' is stored by pickle, which would run code when read.")
    with reading_as("Zarr", KeyError, TypeError), warnings.catch_warnings(action="ignore"):
        dataset = xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, decode_timedelta=False)
    for variable in dataset.variables.values():  # its chunks and codecs mean nothing to the NetCDF that is written
        variable.encoding = {key: own for key, own in variable.encoding.items() if key in _PORTABLE}
    return dataset[sorted(map(str, dataset.variables))]  # Zarr lists them in another order each time


def _open(source: FieldSource) -> xr.Dataset | None:
    """None for GRIB, which is a dataset only at one time."""
    if isinstance(source, xr.Dataset):
        dataset = source
    elif (kind := format_of(source)) == "GRIB":
        return None
    elif kind == "Zarr":
        dataset = _open_zarr(source)
    elif kind in ("NetCDF", "CSV"):
        is_classic = read_bytes(source, 4) in (b"CDF\1", b"CDF\2")
        dataset = opened_once(source, lambda: _open_netcdf(source, is_classic))
        dataset = with_form(dataset, source) if wrf.is_wrf(dataset) else dataset
    elif kind == "compressed":
        raise InputError("is compressed, which only a file of observations may be. Unpack it.")
    else:
        raise InputError(f"is {kind}, which holds observations. Give it under observations.files.")
    return _with_positions(wrf.with_times(dataset)) if wrf.is_wrf(dataset) else with_gaps(_with_positions(dataset))


def open_mesh(path: Path) -> xr.Dataset:
    with concerning(f"input.mesh: {path}"):
        if (dataset := _open(path)) is None:
            raise InputError("is GRIB. Give the mesh as NetCDF.")
        return dataset


def _times(source: Any, dataset: xr.Dataset | None) -> list[np.datetime64]:
    if dataset is None:
        return sorted({message.valid for message in messages_in(source)})
    times = conventions.valid_time(dataset)
    return [] if times is None else sorted({each for each in times.values.flat if not np.isnat(each)})


def by_valid_time(sources: Sequence[FieldSource]) -> dict[np.datetime64 | None, list[FieldSource]]:
    """The sources that hold each valid time, in the order of time."""
    found: dict[Any, list[FieldSource]] = {}
    for source in sources:
        with concerning(source if isinstance(source, Path) else "ensemble"):
            times: list[Any] = _times(source, _open(source))
            for time in times or [None]:
                found.setdefault(time, []).append(source)
    if None in found and len(found) > 1:
        raise InputError("some of the files have a valid time and others none, so they cannot be sorted by time.")
    return dict(sorted(found.items()))


def _at(dataset: xr.Dataset, time: np.datetime64 | None) -> xr.Dataset:
    if time is None or (times := conventions.valid_time(dataset)) is None:
        return dataset
    if len(places := np.argwhere(np.atleast_1d(times.values == time))) > 1:
        raise InputError(f"holds {len(places)} forecasts valid at {show_time(time)}. Keep one in the file.")
    chosen = {dim: at for place in places for dim, at in zip(times.dims, place, strict=False) if times.sizes[dim] > 1}
    return dataset.isel({dim: [at] if wrf.is_wrf(dataset) else at for dim, at in chosen.items()})  # WRF needs its Time


def open_fields(
    source: FieldSource,
    time: np.datetime64 | None,
    single: bool = False,
    raw: bool = False,
    select: Mapping[str, Any] | None = None,
    mesh: Path | None = None,
    strict: bool = True,
) -> xr.Dataset:
    """The fields that are valid at one time, still on disk. `single` asks for one state, not an ensemble.

    `raw` leaves WRF output as it is, and `select` and `mesh` are those keys of `input`. Unless `strict`, the fields
    may be on another grid than that mesh.
    """
    held, select = _times(source, whole := _open(source)), select or {}
    shown = ", ".join(map(show_time, held[:8])) + (", …" if len(held) > 8 else "")
    if time is None and len(held) > 1:
        raise InputError(f"holds {len(held)} valid times. Choose one with input.time: {shown}.")
    if time is not None and held and time not in held:
        raise InputError(f"has nothing valid at {show_time(time)}, the time of the analysis. It holds {shown}.")
    if whole is None:
        dataset = selected(open_grib(cast(Path, source), time, select), select)
    else:
        dataset = _at(selected(whole, select), time)
    dataset = on_its_mesh(dataset, open_mesh(mesh) if mesh else None, strict)
    if single and dataset.sizes.get(member := conventions.member_name(dataset), 1) > 1:
        raise InputError(
            f"holds {dataset.sizes[member]} members, where one state is needed. Give it as input.ensemble."
        )
    return wrf.as_state(dataset) if wrf.is_wrf(dataset) and not raw else dataset


def _with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Latitudes, longitudes and valid times as coordinates, even where the file lists them as variables."""
    terms = [name for own in dataset.coords.values() for name in conventions.formula_terms(own).values()]
    levels = {dim for own in dataset.coords.values() if conventions.has_formula(own) for dim in own.dims}
    fields = [name for name in terms if name in dataset.coords and set(dataset[name].dims) - levels]
    fields = [name for name in fields if name not in dataset.dims]  # such as the surface pressure
    positions = [
        name
        for name, array in dataset.data_vars.items()
        if any(conventions.is_position(name, array, kind) for kind in ("latitude", "longitude"))
        or (name in conventions.TIME_NAMES and array.dtype.kind == "M")
    ]
    return dataset.reset_coords(fields).set_coords(positions)


def loaded(variable: xr.Variable) -> xr.Variable:
    """Read from its file, which may turn out to be damaged only now. One that is being streamed stays there."""
    try:
        return variable if variable.chunks and STREAMING.get() else variable.compute()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{variable.encoding.get('source', 'a file')}: is damaged ({error}).") from None


def time_of(dataset: xr.Dataset) -> np.datetime64 | None:
    times = conventions.valid_time(dataset)
    return None if times is None or np.isnat(times.values.flat[0]) else times.values.flat[0]
