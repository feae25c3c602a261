"""Large arguments reach a cluster's workers through the file system, which they share, and not through its scheduler.

The scheduler would hold a copy, and send one with every task.
"""

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

_LARGE = 1 << 20  # bytes, from which an array goes into a file


class _Unpacker(pickle.Unpickler):
    """An _Unpacker maps each large array of a parcel from its file, for reading only."""

    def persistent_load(self, path: str) -> Any:
        return np.asarray(np.load(path, mmap_mode="r"))


@dataclass(frozen=True)
class _Parcel:
    """A _Parcel is a pickled object, with the names of files in the place of its large arrays."""

    pickled: bytes


def _with_parcels_opened(*call: Any) -> Any:
    """Call a function with the arguments that follow it, any of which may be a parcel."""
    function, *arguments = (
        _Unpacker(io.BytesIO(value.pickled)).load() if isinstance(value, _Parcel) else value for value in call
    )
    return function(*arguments)


@dataclass(frozen=True)
class Post:
    """A Post makes Dask tasks of calls. If it has a folder, their large arrays are stored there, each once."""

    folder: Path | None = None
    _stored: dict[int, tuple[Any, str]] = field(default_factory=dict)  # each is kept, so that its id is not reused

    def _path_of(self, value: Any) -> str | None:
        """Store a large array, and return its file. Anything else has none."""
        if self.folder is None or type(value) is not np.ndarray or value.nbytes < _LARGE or value.dtype.hasobject:
            return None
        if id(value) not in self._stored:
            path = self.folder.absolute() / f"{len(self._stored)}.npy"
            np.save(path, value)
            self._stored[id(value)] = value, str(path)
        return self._stored[id(value)][1]

    def _packed(self, value: Any) -> Any:
        """Return a value as a parcel, if there is a folder for its large arrays."""
        import cloudpickle

        if self.folder is None:
            return value
        path_of = self._path_of

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                return path_of(value)

        pickled = io.BytesIO()
        Packer(pickled).dump(value)
        return _Parcel(pickled.getvalue())

    def later(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a call as a Dask task. Dask does not look inside an argument that is not a task itself."""
        import dask

        nodes = [
            argument if dask.is_dask_collection(argument) else dask.delayed(self._packed(argument), traverse=False)
            for argument in (function, *arguments)
        ]
        return dask.delayed(_with_parcels_opened)(*nodes)
