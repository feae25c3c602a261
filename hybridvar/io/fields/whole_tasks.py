"""Read all the members of a field in one Dask task.

Their files are opened in chunks of one level of one member. A cluster would spend longer on scheduling so many chunks
than on reading them, and would then send them from worker to worker.
"""

import operator
import uuid
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hybridvar.arrays import Array

_UNREAD = "-unread"  # after the name of an array, it is the key of the function that reads it


@dataclass(frozen=True)
class _Reader:
    """A _Reader computes an array from the part of its graph that no other array needs."""

    graph: dict[Hashable, Any]
    shared_keys: list[Hashable]  # whose values it is called with
    chunks: list[tuple[Hashable, tuple[slice, ...]]]  # the key and the place of each
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, *shared_values: Any) -> Array:
        from dask.core import literal
        from dask.local import get_sync

        values = np.empty(self.shape, self.dtype)
        given = {key: (literal(value),) for key, value in zip(self.shared_keys, shared_values, strict=True)}
        stores = {("store", number): (_Store(values, place), key) for number, (key, place) in enumerate(self.chunks)}
        get_sync(self.graph | given | stores, list(stores), callbacks=[])
        return values


@dataclass(frozen=True, eq=False)
class _Store:
    """A _Store puts one chunk in its place, so that the chunk can be let go at once."""

    values: Array
    place: tuple[slice, ...]

    def __call__(self, chunk: Array) -> None:
        self.values[self.place] = chunk


def in_one_task_each(arrays: Sequence[Any]) -> list[Any]:
    """Return the Dask arrays among these with one chunk each. What several of them need stays a task of its own."""
    import dask.array
    from dask.core import flatten
    from dask.optimization import cull

    lazy = {number: array for number, array in enumerate(arrays) if isinstance(array, dask.array.Array)}
    layers = {name: layer for array in lazy.values() for name, layer in array.dask.layers.items()}
    graph = {key: task for layer in layers.values() for key, task in layer.items()}
    keys = {number: list(flatten(array.__dask_keys__())) for number, array in lazy.items()}
    needs = {number: cull(graph, keys[number])[1] for number in lazy}  # each key that is needed, with what that needs
    users = Counter(key for needed in needs.values() for key in needed)

    def in_one_task(number: int) -> Any:
        array = lazy[number]
        private = {key: graph[key] for key in needs[number] if users[key] == 1}
        shared = {key: graph[key] for key in needs[number] if users[key] > 1}
        wanted = {*keys[number], *(needed for key in private for needed in needs[number][key])}
        shared_keys = [key for key in shared if key in wanted]
        chunks = list(zip(keys[number], dask.array.core.slices_from_chunks(array.chunks), strict=True))
        reader = _Reader(private, shared_keys, chunks, array.shape, array.dtype)
        name = f"read-{uuid.uuid4().hex}"
        tasks = {
            name + _UNREAD: (partial, reader, *shared_keys),
            (name, *[0] * array.ndim): (operator.call, name + _UNREAD),
        }
        return dask.array.Array(shared | tasks, name, [(size,) for size in array.shape], array.dtype)

    return [
        in_one_task(number) if number in lazy and array.npartitions > 1 else array
        for number, array in enumerate(arrays)
    ]


def as_argument(array: Any) -> Any:
    """Return an array, or None, as a task is to be given it. Dask would copy one that has a single chunk."""
    has_one_chunk = getattr(array, "npartitions", 0) == 1
    return array.to_delayed(optimize_graph=False).item() if has_one_chunk else array


def as_unread_argument(array: Any) -> Any:
    """Return what `as_argument` does or, if it can, a function with which the task reads the array itself.

    Otherwise idle workers would read field after field, while the task waits for another of its arguments.
    """
    from dask.delayed import Delayed

    key = getattr(array, "name", "") + _UNREAD
    return Delayed(key, dict(array.dask)) if key in getattr(array, "dask", ()) else as_argument(array)


def read(arguments: Any) -> Any:
    """Return an argument from `as_unread_argument` as an array. Lists of them, however nested, stay lists."""
    if isinstance(arguments, list):
        return [read(argument) for argument in arguments]
    return arguments() if callable(arguments) else arguments
