"""Independent tasks are run here, on local processes or on a Dask cluster."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

import loky  # unlike multiprocessing, it does not run the user's script again in each process

from hybridvar.arrays import cores
from hybridvar.config.tuning import Parallel
from hybridvar.errors import InputError, optional
from hybridvar.progress import working_on

T = TypeVar("T")
_CONNECT = 10  # s, to reach a scheduler
_NO_WORKERS = 30  # s, for which a cluster may be without workers
_POLL = 0.02  # s, between looks at the tasks on a cluster
_COUNTING = 0.5  # s, between counts of those that are done
_AGAIN = "Earlier results are whole, so run the command again."
_MOST_THREADS = 8  # unless configured: each holds a field of every member, and all share one disk


def completed(function: Callable[[Any], T], tasks: Sequence[Any], keys: Parallel) -> Generator[tuple[int, T]]:
    """Apply a function to each task, and yield the task's number and its result as it finishes.

    The tasks run on the Dask cluster, if `keys` names one, and else in local processes. Closing the iterator drops
    the rest.
    """
    workers = min(keys.workers or cores(), len(tasks))
    if keys.scheduler and tasks:
        yield from _on_cluster(function, tasks, keys.scheduler)
    elif workers <= 1:
        yield from enumerate(map(function, tasks))
    else:
        yield from _in_processes(function, tasks, workers)


def _in_processes(function: Callable[[Any], T], tasks: Sequence[Any], workers: int) -> Iterator[tuple[int, T]]:
    """Yield the number and the result of each task, as it finishes in one of the local processes."""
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
    """Yield the number and the result of each task, as it finishes on a Dask cluster."""
    with _cluster(address, as_default=False) as client:
        waiting = {client.submit(function, task, pure=False): number for number, task in enumerate(tasks)}
        while waiting:  # as_completed would wait for ever once the client has closed
            time.sleep(_POLL)
            if client.status == "closed":
                raise CancelledError
            finished = [future for future in waiting if future.done()]
            for future in finished:
                yield waiting.pop(future), future.result()


def _watch_workers(client: Any, done: threading.Event, workers_lost: threading.Event) -> None:
    """Until `done` is set, watch for a cluster that has lost all its workers. Then set `workers_lost`, and close it.

    Dask would wait for new workers for ever. A cluster that has not had one yet is still waited for.
    """
    had_workers = False
    last_seen = time.monotonic()
    while not done.wait(_CONNECT / 20):
        with suppress(Exception):  # a lost scheduler shows in the tasks themselves
            if client.nthreads():
                had_workers = True
                last_seen = time.monotonic()
            elif had_workers and time.monotonic() - last_seen > _NO_WORKERS:
                workers_lost.set()
                client.close()
                return


def _count_tasks(client: Any, done: threading.Event) -> None:
    """Until `done` is set, show how many of the results that the client awaits from its cluster are there."""
    while not done.wait(_COUNTING):
        with working_on("tasks") as tasks:
            while (awaited := list(client.futures.values())) and not done.wait(_COUNTING):
                tasks.reach(sum(future.status == "finished" for future in awaited), len(awaited))


@contextmanager
def _cluster(address: str, as_default: bool) -> Iterator[Any]:
    """Yield a client of a Dask cluster. With `as_default`, all of Dask's graphs run on it meanwhile.

    Dask gives the tasks of a lost worker to another. Any loss beyond that ends in one `InputError`.
    """
    distributed = optional("distributed", "dask", "parallel.scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT, set_as_default=as_default)
    except (OSError, ValueError) as error:
        raise InputError(f"parallel.scheduler: no Dask scheduler answers at '{address}' ({error}).") from None
    done = threading.Event()
    workers_lost = threading.Event()
    threading.Thread(target=_watch_workers, args=(client, done, workers_lost), daemon=True).start()
    if as_default:
        threading.Thread(target=copy_context().run, args=(_count_tasks, client, done), daemon=True).start()
    log = logging.getLogger("distributed.client")
    was_disabled = log.disabled
    log.disabled = True  # it would print the same loss as a traceback
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it must hold the places of all the reports
            yield client
    except distributed.KilledWorker:
        raise InputError(f"one task killed several Dask workers. Give them more memory. {_AGAIN}") from None
    except Exception as error:
        is_cut_off = isinstance(error.__cause__ or error, CancelledError | distributed.comm.CommClosedError)
        if workers_lost.is_set():
            cause = f"all its Dask workers are lost, and none has joined for {_NO_WORKERS} s"
        elif is_cut_off or client.status != "running":
            cause = "the connection to its Dask scheduler is lost"
        else:
            raise
        raise InputError(f"parallel.scheduler '{address}': {cause}. {_AGAIN}") from None
    finally:
        done.set()
        with suppress(Exception):
            client.close(_CONNECT)
        log.disabled = was_disabled


def _on_threads(threads: int, graph: Any, keys: Any, **options: Any) -> Any:
    """Compute a Dask graph on local threads. If a task fails, wait for those that are running, which may be writing."""
    import dask.threaded
    from dask.callbacks import Callback

    def count(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        finished = len(state["finished"])
        tasks.reach(finished, finished + sum(len(state[kind]) for kind in ("waiting", "ready", "running")))

    with ThreadPoolExecutor(threads) as pool, working_on("tasks") as tasks:
        callbacks = [*Callback.active, (None, None, None, count, None)]  # the fourth is called after each task
        return dask.threaded.get(graph, keys, pool=pool, callbacks=callbacks, **options)


@contextmanager
def graphs_on(keys: Parallel, purpose: str) -> Iterator[Callable[..., Any]]:
    """Yield `dask.compute`. Inside, Dask's graphs run on the cluster, if `keys` names one, or else on local threads.

    `purpose` says what needs Dask, for the message if it is not installed.
    """
    dask = optional("dask", "dask", purpose)
    with dask.config.set({"optimization.fuse.active": False}):  # fusing would repeat a task for each of its files
        if keys.scheduler:
            scheduler = _cluster(keys.scheduler, as_default=True)
        else:
            threads = keys.workers or min(cores(), _MOST_THREADS)
            scheduler = dask.config.set(scheduler=partial(_on_threads, threads))
        with scheduler:
            yield dask.compute
