"""Forecasts by a program of the user's: one process for each member, each reading one file and writing another."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from threading import Lock, current_thread, main_thread

import numpy as np
import xarray as xr

from hybridvar.arrays import cores
from hybridvar.commands.common.parallel import completed
from hybridvar.config.outside import OutsideModel
from hybridvar.config.tuning import Parallel
from hybridvar.config.values import seconds
from hybridvar.errors import DivergenceError, InputError
from hybridvar.io.fields import wrf
from hybridvar.io.fields.datasets import loaded, open_fields
from hybridvar.io.fields.members import conform
from hybridvar.io.paths import with_date
from hybridvar.io.store.checksums import is_unchanged
from hybridvar.io.store.results import write_checksum, write_file, writing


def require_program(keys: OutsideModel) -> None:
    name, folder = keys.command[0], keys.folder or Path.cwd()
    if not folder.is_dir():
        raise InputError(f"forecast.folder: {folder} is not a folder.")
    if "{" not in name and not shutil.which(str(folder / name) if os.path.dirname(name) else name):
        raise InputError(
            f"forecast.command: '{name}' is not a program that can be run. Write one in {folder} as "
            f"./{Path(name).name}, and each argument as an entry of its own."
        )


class Forecasts:
    """Of one cycle. A member's output gets its final name only once it is whole and sound, so a rerun skips it."""

    def __init__(self, keys: OutsideModel, folder: Path, start: np.datetime64, end: np.datetime64) -> None:
        self.keys, self.folder, self.start, self.end = keys, folder.absolute(), start, end
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._stopped = Lock(), False

    def path(self, member: str, suffix: str = "nc") -> Path:
        return self.folder / f"{member}.{suffix}"

    def _arguments(self, member: str) -> list[str]:
        fills = {"{python}": sys.executable, "{member}": member, "{hours}": f"{seconds(self.keys.interval) / 3600:g}"}
        fills |= {"{input}": str(self.path(member, "input.nc")), "{output}": str(self.path(member, "output.nc"))}
        words = [with_date(word, self.start) for word in self.keys.command]
        for name, value in fills.items():
            words = [word.replace(name, value) for word in words]
        return words

    def _run(self, member: str) -> str | None:
        """What went wrong, if anything."""
        with self._lock, self.path(member, "log").open("wb") as log:
            if self._stopped:
                return "was not started"
            try:
                process = subprocess.Popen(
                    self._arguments(member),
                    cwd=self.keys.folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                return f"could not be started ({error.strerror})"
            self._running.add(process)
        try:
            code = process.wait(seconds(self.keys.time_limit))
        except subprocess.TimeoutExpired:
            _kill(process)
            return f"ran past forecast.time_limit, {self.keys.time_limit}"
        finally:
            with self._lock:
                self._running.discard(process)
        return f"ended with status {code}" if code else None

    def _fault(self, member: str, given: xr.Dataset) -> str | None:
        try:
            with open_fields(self.path(member, "output.nc"), self.end, single=True) as output:
                given = open_fields(given, None)
                own = conform(output, given, "its input", any_time=True)
                for name, array in given.data_vars.items():
                    if array.ndim < 2 or array.dtype.kind != "f" or str(name).startswith(wrf.NATIVE):
                        continue
                    if (
                        name in own
                        and np.isfinite(loaded(own[name].variable)).sum() < np.isfinite(array.variable).sum()
                    ):
                        return f"blew up: '{name}' is not finite"
                if not set(own.data_vars) & set(given.data_vars):
                    return "wrote none of its input's variables"
        except InputError as error:
            return f"left an output that cannot be used: {str(error).rstrip('.')}"
        return None

    def _locally(self, members: list[str], workers: int) -> Generator[tuple[int, str | None]]:
        with _ending_in_order(), ThreadPoolExecutor(workers) as pool:
            try:
                futures = {pool.submit(self._run, member): number for number, member in enumerate(members)}
                yield from ((futures[future], future.result()) for future in as_completed(futures))
            finally:
                with self._lock:
                    self._stopped = True
                    for process in self._running:
                        _kill(process)

    def run(self, states: Mapping[str, xr.Dataset], parallel: Parallel) -> None:
        left = [member for member in states if not is_unchanged(self.path(member))]
        for member in left:
            write_file(self.path(member, "input.nc"), states[member])
            self.path(member, "output.nc").unlink(missing_ok=True)
            self.path(member).unlink(missing_ok=True)
        if parallel.scheduler:
            ended = completed(partial(_on_worker, self.keys, self.folder, self.start, self.end), left, parallel)
        else:
            ended = self._locally(left, parallel.workers or cores())
        with writing(self.folder), closing(ended):
            for number, fault in ended:
                member = left[number]
                if fault := fault or self._fault(member, states[member]):
                    raise DivergenceError(
                        f"the forecast of {member} {fault}. Its log is {self.path(member, 'log')}. Mend the cause "
                        "and run the same command, which resumes here."
                    )
                write_checksum(self.path(member), self.path(member, "output.nc"))
                self.path(member, "output.nc").replace(self.path(member))
                self.path(member, "input.nc").unlink(missing_ok=True)


def _on_worker(keys: OutsideModel, folder: Path, start: np.datetime64, end: np.datetime64, member: str) -> str | None:
    return Forecasts(keys, folder, start, end)._run(member)


@contextmanager
def _ending_in_order() -> Iterator[None]:
    """A request to end, or a closed terminal, raises an exception, so that the members are stopped too."""
    wanted = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [each for each in wanted if current_thread() is main_thread() and signal.getsignal(each) == signal.SIG_DFL]
    for each in taken:
        signal.signal(each, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With whatever it started."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
    process.wait()
