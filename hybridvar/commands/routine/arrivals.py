"""Find out for which times of a routine the forecast and the reports have arrived."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.running.cycles import files_at
from hybridvar.config.values import seconds
from hybridvar.errors import InputError, concerning, quietly, users_code
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.fields.handles import closing_files
from hybridvar.io.paths import is_dated
from hybridvar.io.times import parse_time, show_time

_USUAL_WAIT = 2  # intervals
_LONGEST_GAP = 2500  # intervals without a forecast, after which only so many up to the present are searched


def _now() -> np.datetime64:
    """Return the present time in UTC."""
    return np.datetime64(datetime.now(UTC).replace(tzinfo=None), "s")


def _lacks_time(path: Path, time: np.datetime64) -> bool:
    """Return whether a file's fields are all of other times. If it is damaged, the analysis will say so."""
    try:
        with quietly(), closing_files(), users_code():
            valid_times = list(by_valid_time([path]))
    except InputError:
        return False
    return valid_times != [None] and time not in valid_times


@dataclass(frozen=True)
class Arrival:
    """An Arrival says what there is for one time."""

    forecast_files: int  # their number, which is 0 unless there is a forecast
    reports: list[Path]  # the files that are not optional
    lacking: list[str]  # a sentence on each thing that is still awaited


@dataclass
class Timetable:
    """A Timetable holds the times of a routine, up to the present, and looks at what has arrived for them."""

    inputs: Inputs
    _complete: np.datetime64 | None = field(default=None, init=False)  # the latest time known to lack nothing

    def __post_init__(self) -> None:
        """Work out the times. Refuse a forecast that is the same at all of them."""
        cycling = self.inputs.config.cycling
        assert cycling is not None
        if seconds(cycling.interval) % 60:
            raise InputError("cycling.interval: give a whole number of minutes.")
        if not self._forecasts:
            raise InputError(
                "a routine takes a new forecast for each time. Give input.ensemble or input.background with a date "
                "pattern, as in forecast_{time:%Y%m%d%H}.nc."
            )
        with concerning("cycling.start"):
            self.start = parse_time(cycling.start).astype("datetime64[s]")
        self.interval = np.timedelta64(round(seconds(cycling.interval)), "s")
        self.wait = np.timedelta64(round(seconds(cycling.wait)), "s") if cycling.wait else _USUAL_WAIT * self.interval
        passed = int((_now() - self.start) // self.interval)
        self.end = self.start + min(passed, cycling.cycles - 1) * self.interval  # the last time that may be analysed
        self.is_finite = passed >= cycling.cycles - 1

    @cached_property
    def _forecasts(self) -> list[Path]:
        """Return the paths of the fields that have a date pattern."""
        keys = self.inputs.keys
        return [path for path in (*(keys.ensemble or ()), keys.background) if path and is_dated(path)]

    def after(self, time: str | None) -> np.datetime64:
        """Return the time that follows one that was analysed, or the first if none was."""
        return self.start if time is None else parse_time(time).astype("datetime64[s]") + self.interval

    def arrival(self, time: np.datetime64, usual_files: int = 0) -> Arrival:
        """Return what there is for a time. A forecast in fewer files than usual is taken to be still on its way."""
        forecasts, missing = files_at(self._forecasts, time)
        if missing:
            return Arrival(0, [], [f"There is no {missing[0]}."])
        if _lacks_time(forecasts[0], time):
            return Arrival(0, [], [f"{forecasts[0]} has no fields that are valid at {show_time(time)}."])
        with concerning("observations.files"):
            reports, missing = files_at(self.inputs.config.observations.files or (), time)
        lacking = [f"There is no {path}." for path in missing]
        if len(forecasts) < usual_files:
            lacking.append(f"The forecast has {len(forecasts)} files, where the last had {usual_files}.")
        return Arrival(len(forecasts), reports, lacking)

    def with_forecasts(self, first: np.datetime64) -> Iterator[np.datetime64]:
        """Yield each time from the first on that has a forecast."""
        time = first
        gap = 0
        while time <= self.end:
            if self.arrival(time).forecast_files:
                gap = 0
                yield time
            gap += 1
            time = time + self.interval
            if gap == _LONGEST_GAP:
                time = max(time, self.end - _LONGEST_GAP * self.interval)

    def is_overdue(self, time: np.datetime64) -> bool:
        """Return whether everything has arrived for a time that is at least `cycling.wait` later than this one."""
        later = time + -(-self.wait // self.interval) * self.interval
        if self._complete is None or self._complete < later:
            complete = (time for time in self.with_forecasts(later) if not self.arrival(time).lacking)
            self._complete = next(complete, None)
        return self._complete is not None
