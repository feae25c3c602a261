"""Open each file of fields once for a command, and close it when the command ends.

The NetCDF library can crash the process when one of several handles on a file with strings is closed, so no handle
may be left for the garbage collector to close at a moment of its choosing.
"""

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import netCDF4
import xarray as xr
from xarray.backends.file_manager import FILE_CACHE

# A file is known by its path, its size and the time of its last change, so that one which is written anew is read anew.
_open_files: ContextVar[dict[tuple[Path, int, int], xr.Dataset]] = ContextVar("open_files")


@contextmanager
def closing_files() -> Iterator[None]:
    """Close, on leaving, every file that `opened_once` has opened inside."""
    inherited = _open_files.get({})
    datasets = dict(inherited)
    token = _open_files.set(datasets)
    try:
        yield
    finally:
        _open_files.reset(token)
        for identity in datasets.keys() - inherited.keys():
            datasets[identity].close()


def opened_once(path: Path, open_dataset: Callable[[], xr.Dataset]) -> xr.Dataset:
    """Return the lazy dataset of a file, and call `open_dataset` only if this command has not opened it yet."""
    datasets = _open_files.get({})
    status = path.stat()
    identity = (path.resolve(), status.st_size, status.st_mtime_ns)
    if identity not in datasets:
        datasets[identity] = open_dataset()
    return datasets[identity].copy()


def is_open_elsewhere(path: Path) -> bool:
    """Return whether xarray holds a file open already, as it does for a user who has looked at it in a notebook."""
    opened = [arguments[0] for _, arguments, *_ in list(FILE_CACHE) if arguments]
    return any(isinstance(name, str) and Path(name).resolve() == path.resolve() for name in opened)


def unshared(path: Path) -> xr.backends.NetCDF4DataStore:
    """Open a NetCDF file through a memory map, so that the library shares nothing with another handle on it."""
    with path.open("rb") as file:
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return xr.backends.NetCDF4DataStore(netCDF4.Dataset(str(path), memory=image))
