"""The files of fields that a command has open. Each is opened once, and closed when the command ends.

The NetCDF library can crash the process when one of several handles on a file with strings is closed, so no handle
may be left for the garbage collector to close at a moment of its choosing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import xarray as xr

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
