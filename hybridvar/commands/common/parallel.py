"""Independent tasks, on local processes or on a Dask cluster."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import loky  # unlike multiprocessing, it does not run the user's script again in each process

from hybridvar.arrays import cores
from hybridvar.config.tuning import Parallel
from hybridvar.errors import InputError, optional

T = TypeVar("T")
_CONNECT, _NO_WORKERS = 10, 30  # s
_AGAIN = "Earlier results are whole, so run the command again."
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


def _watch(client: Any, done: threading.Event, lost: list[str]) -> None:
    """Dask waits for ever for new workers, so a cluster that has lost them all is given up after a while."""
    had, since = False, time.monotonic()
    while not done.wait(_CONNECT / 20):
        with suppress(Exception):  # a lost scheduler shows in the tasks themselves
            if (present := bool(client.nthreads())) or not had:
                had, since = present, time.monotonic()
            elif time.monotonic() - since > _NO_WORKERS:
                lost.append(f"all its Dask workers are lost, and none has joined for {_NO_WORKERS} s")
                return client.close()


@contextmanager
def _cluster(address: str, default: bool) -> Iterator[Any]:
    """A client. Dask gives the tasks of a lost worker to another; any loss beyond that ends in one message."""
    distributed = optional("distributed", "dask", "parallel.scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT, set_as_default=default)
    except (OSError, ValueError) as error:
        raise InputError(f"parallel.scheduler: no Dask scheduler answers at '{address}' ({error}).") from None
    done, lost, log = threading.Event(), list[str](), logging.getLogger("distributed.client")
    threading.Thread(target=_watch, args=(client, done, lost), daemon=True).start()
    quiet, log.disabled = log.disabled, True  # it would print the same loss as a traceback
    try:
        yield client
    except distributed.KilledWorker:
        raise InputError(f"one task killed several Dask workers. Give them more memory. {_AGAIN}") from None
    except Exception as error:
        cut = isinstance(error.__cause__ or error, CancelledError | distributed.comm.CommClosedError)
        if not (lost or cut or client.status != "running"):
            raise
        cause = lost[0] if lost else "the connection to its Dask scheduler is lost"
        raise InputError(f"parallel.scheduler '{address}': {cause}. {_AGAIN}") from None
    finally:
        done.set()
        with suppress(Exception):
            client.close(_CONNECT)
        log.disabled = quiet


@contextmanager
def graphs_on(keys: Parallel, purpose: str) -> Iterator[Callable[..., Any]]:
    """Inside, Dask's graphs run on the cluster, or else on local threads. Gives `dask.compute`."""
    dask = optional("dask", "dask", purpose)
    local = {"scheduler": "threads", "num_workers": keys.workers or min(cores(), _MOST_THREADS)}
    once = dask.config.set({"optimization.fuse.active": False})  # fusing would repeat a task for each of its files
    with once, _cluster(keys.scheduler, True) if keys.scheduler else dask.config.set(local):
        yield dask.compute


def _on_cluster(function: Callable[[Any], T], tasks: Sequence[Any], address: str) -> Iterator[tuple[int, T]]:
    with _cluster(address, False) as client:
        waiting = {client.submit(function, task, pure=False): number for number, task in enumerate(tasks)}
        while waiting:  # as_completed would wait for ever once the client has closed
            time.sleep(0.02)
            if client.status == "closed":
                raise CancelledError
            for future in [future for future in waiting if future.done()]:
                yield waiting.pop(future), future.result()
