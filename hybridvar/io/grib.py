"""GRIB files, whose messages cfgrib sorts into several datasets, as one dataset."""

import warnings
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from hybridvar.errors import InputError

_SHARED = {"latitude", "longitude", "number"}


def open_hypercubes(path: Path) -> list[xr.Dataset]:
    """Still on disk. Scanning a file is slow, so what it found is kept until the file changes."""
    return [cube.copy() for cube in _scanned(path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)]


@lru_cache(maxsize=32)
def _scanned(path: Path, *stamp: int) -> list[xr.Dataset]:
    try:
        import cfgrib
    except (ImportError, RuntimeError):
        raise InputError("reading GRIB needs the 'grib' extra: pip install 'hybridvar[grib]'.") from None
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning), TemporaryDirectory() as scratch:
            # cfgrib would otherwise write its index beside the input, and trust one that it found there.
            options = {"indexpath": f"{scratch}/{{short_hash}}.idx", "errors": "raise", "read_keys": ["pv"]}
            return list(cfgrib.open_datasets(str(path), backend_kwargs=options, decode_timedelta=True, cache=False))
    except Exception as error:  # ecCodes and cfgrib raise many unrelated types
        raise InputError(f"cannot be read as GRIB: {error}") from error


def merge_hypercubes(cubes: list[xr.Dataset]) -> xr.Dataset:
    """Rejoin a control with its members. A name used on several level types stays with the pressure levels."""
    pieces: dict[tuple[str, str], list[xr.DataArray]] = defaultdict(list)
    for cube in cubes:
        for name, array in cube.data_vars.items():
            pieces[str(name), array.attrs.get("GRIB_typeOfLevel", "")].append(array)
    ensemble = any("number" in cube.dims for cube in cubes)

    merged = xr.Dataset(attrs=cubes[0].attrs)
    for (name, level_type), arrays in sorted(pieces.items(), key=lambda item: item[0][1] != "isobaricInhPa"):
        numbers = {tuple(array["number"].values.flat) for array in arrays if "number" in array.coords}
        if len(arrays) > 1 and len(numbers) == len(arrays):
            arrays = [xr.concat(arrays, "number", coords="minimal", compat="override", join="exact").sortby("number")]
        for array in arrays:
            if ensemble and "number" not in array.dims:
                array = array.drop_vars("number", errors="ignore")
            _add(merged, array, f"{name}_{level_type}" if name in merged else name)
    return merged


def _add(merged: xr.Dataset, array: xr.DataArray, name: str) -> None:
    """Add a variable, renaming any coordinate of its own that clashes with another's."""
    for coordinate in map(str, list(array.coords)):
        new, count = coordinate, 0
        while new in merged.coords and not np.array_equal(merged[new].values, array[coordinate].values):
            if coordinate in _SHARED:
                raise InputError(f"'{name}' has another {coordinate} than the other variables. Split the file.")
            count += 1
            new = f"{coordinate}_{count}"
        if new != coordinate:
            array = array.rename({coordinate: new})
    while name in merged:
        name += "_"
    array.encoding = {"coordinates": " ".join(map(str, array.coords))}
    merged[name] = array
