"""Forecasts by a program of the user's: one process for each member, which reads one file and writes another."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from threading import Lock, current_thread, main_thread

import numpy as np
import xarray as xr

from hybridvar.arrays import cores
from hybridvar.commands.running.forecast_checks import Change, UnusableForecast, absurd_forecasts, examine
from hybridvar.commands.running.parallel import completed
from hybridvar.config.outside import INCREMENT, OutsideModel
from hybridvar.config.tuning import Parallel
from hybridvar.config.values import seconds
from hybridvar.errors import DivergenceError, InputError
from hybridvar.io.paths import with_date
from hybridvar.io.store.checksums import checksum_path, is_unchanged
from hybridvar.io.store.results import write_checksum, write_file, writing

_ADVICE = "Mend the cause and run the same command, which resumes here."
_STATUS_OF_SIGNALS = 128  # a shell reports a process that a signal ended by this status plus the signal's number


def require_program(keys: OutsideModel) -> None:
    """Refuse a `forecast` section whose folder or program is not there. A name with a placeholder is not looked for."""
    name = keys.command[0]
    folder = keys.folder or Path.cwd()
    if not folder.is_dir():
        raise InputError(f"forecast.folder: {folder} is not a folder.")
    program = str(folder / name) if os.path.dirname(name) else name
    if "{" not in name and not shutil.which(program):
        raise InputError(
            f"forecast.command: '{name}' is not a program that can be run. Write one in {folder} as "
            f"./{Path(name).name}, and each argument as an entry of its own."
        )


class ProgramForecasts:
    """ProgramForecasts run the user's program for each member of one cycle, from the time `start` to the time `end`.

    A member's output has its final name only while it is held to be whole and sound, so a rerun skips that member.
    """

    def __init__(
        self,
        keys: OutsideModel,
        folder: Path,
        start: np.datetime64,
        end: np.datetime64,
        increment_of: Callable[[str, xr.Dataset], xr.Dataset] | None = None,
    ) -> None:
        """Keep the program's keys. `increment_of` takes a member's name and state, if the program wants increments."""
        self.keys = keys
        self.folder = folder.absolute()
        self.start = start
        self.end = end
        self._increment_of = increment_of
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopped = False
        self._lock = Lock()  # for those two

    def path(self, member: str, suffix: str = "nc") -> Path:
        """Return the path of a member's accepted forecast, or of another of its files, such as `input.nc` or `log`."""
        return self.folder / f"{member}.{suffix}"

    def _arguments(self, member: str) -> list[str]:
        """Return the command for one member, with its placeholders filled in."""
        placeholders = {
            "{python}": sys.executable,
            "{member}": member,
            "{hours}": f"{(self.end - self.start) / np.timedelta64(1, 'h'):g}",
            "{input}": str(self.path(member, "input.nc")),
            INCREMENT: str(self.path(member, "increment.nc")),
            "{output}": str(self.path(member, "output.nc")),
        }
        words = [with_date(word, self.start) for word in self.keys.command]
        for placeholder, value in placeholders.items():
            words = [word.replace(placeholder, value) for word in words]
        return words

    def _run_program(self, member: str) -> str | None:
        """Run the program for one member, and wait for it. Return what went wrong, if anything."""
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
            status = process.wait(seconds(self.keys.time_limit))
        except subprocess.TimeoutExpired:
            _kill(process)
            return f"ran past forecast.time_limit, {self.keys.time_limit}"
        finally:
            with self._lock:
                self._running.discard(process)
        return f"ended with status {status}" if status else None

    def _run_locally(self, members: list[str], workers: int) -> Generator[tuple[int, str | None]]:
        """Yield each member's place in the list and its fault, as it ends. Closing the generator kills the rest."""
        with _signals_as_exceptions(), ThreadPoolExecutor(workers) as pool:
            try:
                numbers = {pool.submit(self._run_program, member): number for number, member in enumerate(members)}
                for future in as_completed(numbers):
                    yield numbers[future], future.result()
            finally:
                with self._lock:
                    self._stopped = True
                    for process in self._running:
                        _kill(process)

    def _accept(self, member: str) -> None:
        """Give a member's output its final name and its checksum."""
        output = self.path(member, "output.nc")
        write_checksum(self.path(member), source=output)
        output.replace(self.path(member))
        self.path(member, "input.nc").unlink(missing_ok=True)
        self.path(member, "increment.nc").unlink(missing_ok=True)

    def _take_back(self, member: str) -> None:
        """Let a rerun forecast this member again. Until then its forecast stays as `output.nc`, to be looked at."""
        with suppress(FileNotFoundError):
            self.path(member).replace(self.path(member, "output.nc"))
        checksum_path(self.path(member)).unlink(missing_ok=True)

    def _forecast(
        self, states: Mapping[str, xr.Dataset], parallel: Parallel, analysed: Collection[str]
    ) -> dict[str, dict[str, Change]]:
        """Forecast these states, and accept each output that is sound by itself. Return what changed in each."""
        members = list(states)
        for member in members:
            write_file(self.path(member, "input.nc"), states[member])
            if self._increment_of:
                write_file(self.path(member, "increment.nc"), self._increment_of(member, states[member]))
            self._take_back(member)
            self.path(member, "output.nc").unlink(missing_ok=True)
        if parallel.scheduler:
            ended = completed(partial(_on_worker, self.keys, self.folder, self.start, self.end), members, parallel)
        else:
            ended = self._run_locally(members, parallel.workers or cores())
        changes = {}
        with closing(ended):
            for number, fault in ended:
                member = members[number]
                if fault:
                    raise UnusableForecast(member, fault)
                changes[member] = examine(member, self.path(member, "output.nc"), states[member], self.end, analysed)
                self._accept(member)
        return changes

    def run(self, states: Mapping[str, xr.Dataset], parallel: Parallel, analysed: Collection[str] = ()) -> None:
        """Forecast each state that has no sound forecast yet, and raise a `DivergenceError` if one fails.

        `states` is by the members' names. `analysed` names the variables that every forecast must have, with
        believable values.
        """
        changes = {}
        for member, state in states.items():
            if is_unchanged(self.path(member)):
                with suppress(UnusableForecast):
                    changes[member] = examine(member, self.path(member), state, self.end, analysed)
        left = {member: state for member, state in states.items() if member not in changes}
        with writing(self.folder):
            try:
                changes |= self._forecast(left, parallel, analysed)
            except UnusableForecast as fault:
                raise self._stop_for(fault) from None
            if faults := absurd_forecasts({member: changes[member] for member in states}):
                for absurd in faults:
                    self._take_back(absurd.member)
                raise self._stop_for(faults[0])

    def _stop_for(self, fault: UnusableForecast) -> DivergenceError:
        """Return the error that stops the run, and names the member's log."""
        return DivergenceError(f"{fault}. Its log is {self.path(fault.member, 'log')}. {_ADVICE}")

    @contextmanager
    def being_analysed(self, members: Collection[str]) -> Iterator[None]:
        """Turn the analysis's refusal of one of these forecasts, inside, into a `DivergenceError`.

        Such a refusal says that the forecasts do not match, and not which is wrong. So a rerun makes them all again.
        """
        try:
            yield
        except InputError as error:
            named = [member for member in members if str(Path(self.folder.name, self.path(member).name)) in str(error)]
            if not named:
                raise
            with writing(self.folder):
                for member in members:
                    self._take_back(member)
            logs = " and ".join(str(self.path(member, "log")) for member in named)
            raise DivergenceError(f"the forecasts cannot be analysed: {error} See {logs}. {_ADVICE}") from None


def _on_worker(keys: OutsideModel, folder: Path, start: np.datetime64, end: np.datetime64, member: str) -> str | None:
    """Run the program for one member on a Dask worker. Return what went wrong, if anything."""
    return ProgramForecasts(keys, folder, start, end)._run_program(member)


@contextmanager
def _signals_as_exceptions() -> Iterator[None]:
    """Let a request to end, or a closed terminal, raise `SystemExit` inside, so that the members are stopped too."""
    taken = []
    if current_thread() is main_thread():
        wanted = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        taken = [number for number in wanted if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, lambda received, _: sys.exit(_STATUS_OF_SIGNALS + received))
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a process, with whatever it started, and wait for its end."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
