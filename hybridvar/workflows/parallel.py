"""Independent tasks, on local processes or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from hybridvar.config.tuning import Parallel
from hybridvar.errors import InputError

T = TypeVar("T")
_CONNECT = 10  # s


def completed(function: Callable[[Any], T], tasks: Sequence[Any], keys: Parallel) -> Generator[tuple[int, T]]:
    """The number and the result of each task, as it finishes. Closing the iterator drops the rest."""
    import loky  # unlike multiprocessing, it does not run the user's script again in each process

    workers = min(keys.workers or loky.cpu_count(), len(tasks))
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


def _on_cluster(function: Callable[[Any], T], tasks: Sequence[Any], address: str) -> Iterator[tuple[int, T]]:
    """Dask gives the tasks of a lost worker to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("parallel.scheduler needs Dask: pip install 'hybridvar[dask]'.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"parallel.scheduler: no Dask scheduler answers at '{address}' ({error}).") from None
    with client:
        numbers = {client.submit(function, task, pure=False): number for number, task in enumerate(tasks)}
        try:
            for future in distributed.as_completed(numbers, loop=client.loop):
                yield numbers[future], future.result()
        except distributed.KilledWorker:
            raise InputError("one task killed several Dask workers. Give them more memory, and run it again.") from None
