"""Independent tasks, on local processes or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import loky  # unlike multiprocessing, it does not run the user's script again in each process

from hybridvar.arrays import cores
from hybridvar.config.tuning import Parallel
from hybridvar.errors import InputError

T = TypeVar("T")
_CONNECT = 10  # s
_MOST_THREADS = 8  # unless configured: each holds a field of every member, and all share one disk


def completed(function: Callable[[Any], T], tasks: Sequence[Any], keys: Parallel) -> Generator[tuple[int, T]]:
    """The number and the result of each task, as it finishes. Closing the iterator drops the rest."""
    workers = min(keys.workers or cores(), len(tasks))
    if keys.scheduler and tasks:
        yield from _on_cluster(function, tasks, keys.scheduler)
    elif workers <= 1:
        yield from enumerate(map(function, tasks))
    else:
        pool = loky.ProcessPoolExecutor(workers)
        try:
            numbers = {pool.submit(function, task): number for number, task in enumerate(tasks)}
            for future in loky.as_completed(numbers):
                yield numbers[future], future.result()
        except loky.BrokenProcessPool:
            raise InputError(
                "a worker process was killed, probably for want of memory. Lower parallel.workers and run it again."
            ) from None
        finally:
            pool.shutdown(kill_workers=True)


def _client(address: str, default: bool) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("parallel.scheduler needs Dask: pip install 'hybridvar[dask]'.") from None
    try:
        return distributed.Client(address, timeout=_CONNECT, set_as_default=default)
    except (OSError, ValueError) as error:
        raise InputError(f"parallel.scheduler: no Dask scheduler answers at '{address}' ({error}).") from None


@contextmanager
def graphs_on(keys: Parallel, purpose: str) -> Iterator[Callable[..., Any]]:
    """Inside, Dask's graphs run on the cluster, or else on local threads. Gives `dask.compute`."""
    try:
        import dask
    except ImportError:
        raise InputError(f"{purpose} needs Dask: pip install 'hybridvar[dask]'.") from None
    local = {"scheduler": "threads", "num_workers": keys.workers or min(cores(), _MOST_THREADS)}
    with _client(keys.scheduler, True) if keys.scheduler else dask.config.set(local):
        yield dask.compute


def _on_cluster(function: Callable[[Any], T], tasks: Sequence[Any], address: str) -> Iterator[tuple[int, T]]:
    """Dask gives the tasks of a lost worker to another."""
    with _client(address, False) as client:
        import distributed

        numbers = {client.submit(function, task, pure=False): number for number, task in enumerate(tasks)}
        try:
            for future in distributed.as_completed(numbers, loop=client.loop):
                yield numbers[future], future.result()
        except distributed.KilledWorker:
            raise InputError("one task killed several Dask workers. Give them more memory, and run it again.") from None
