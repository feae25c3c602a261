"""One call of a routine analyses the times that have arrived since the last call, and sums up where it stands."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.analysed import AnalysisResult
from hybridvar.commands.results.output import Files, Record
from hybridvar.commands.results.resuming import refuse_changes, resuming
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.routine import stations
from hybridvar.commands.routine.arrivals import Timetable
from hybridvar.commands.routine.cycle import analyse_cycle
from hybridvar.commands.running.cycles import clear, place_of, refuse_to_replace
from hybridvar.commands.summaries.doubts import doubt_cycles
from hybridvar.config import Config, dump
from hybridvar.cycling.loop import Progress
from hybridvar.errors import InputError, warn
from hybridvar.io.store import results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.routine import ROUTINE, Memory, read_memory, write_memory
from hybridvar.io.times import parse_time, show_time

# These keys may change from one call to the next, besides those that any run may change.
_FREE = r"cycling\.(wait|refit)|observations\.(files|optional|exclude.*)|input\.(ensemble|background)"
_GAPS_KEPT = 50


@dataclass(frozen=True)
class RoutineResult(Shown):
    """A RoutineResult holds where a routine stands, and the last analysis of this call if it made any."""

    analysis: xr.Dataset | None
    increment: xr.Dataset | None
    feedback: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None


def _first_memory(inputs: Inputs, folder: Path, overwrite: bool) -> Memory:
    """Return what the routine in this folder has learnt, or start a new one there."""
    configuration = results.located(dump(inputs.config), folder)
    if (folder / ROUTINE).exists() and not overwrite:
        with resuming():
            memory = read_memory(folder)
        if memory.cycles:  # until then any key may be mended
            refuse_changes(folder, memory.configuration, inputs.config, also_free=_FREE)
        return replace(memory, configuration=configuration)
    results.check_folder(folder, overwrite, [])
    refuse_to_replace(folder, overwrite, inputs.files())
    results.remove(folder, [ROUTINE])
    clear(folder)
    memory = Memory(configuration=configuration)
    write_memory(folder, memory)
    return memory


def _gap(first: np.datetime64, last: np.datetime64, reason: str) -> dict[str, str]:
    """Return the entry for some times that are passed over."""
    return {"from": show_time(first), "to": show_time(last), "reason": reason}


@dataclass
class _Call:
    """A _Call goes through the times that have arrived.

    A time is given up only once a later one has been analysed. So a fault that makes every cycle fail loses none.
    """

    timetable: Timetable
    memory: Memory
    folder: Path
    report: bool
    summaries: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the analyses of this call, by time
    latest: AnalysisResult | None = None
    failures: list[tuple[np.datetime64, Exception]] = field(default_factory=list)  # since that analysis
    _gaps: list[dict[str, str]] = field(default_factory=list)  # likewise

    def _analyse(self, time: np.datetime64) -> None:
        """Analyse one time, store what it has learnt, and give its warnings."""
        result, memory = analyse_cycle(self.timetable, time, self.memory, self.folder, self.report)
        memory = replace(memory, skipped=[*memory.skipped, *self._gaps][-_GAPS_KEPT:])
        write_memory(self.folder, memory)

        for gap in self._gaps:
            times = gap["from"] if gap["from"] == gap["to"] else f"{gap['from']} to {gap['to']}"
            warn(f"There is no analysis for {times}. {gap['reason']}")
        given = {message for summary in self.summaries.values() for message in summary["warnings"]}
        for message in result.summary["warnings"]:
            if message not in given and message not in result.summary["doubts"]:
                warn(f"At {show_time(time)}: {message}")
        self.memory = memory
        self.latest = result
        self.summaries[show_time(time)] = result.summary
        self.failures.clear()
        self._gaps.clear()

    def catch_up(self, progress: Progress | None) -> None:
        """Analyse each time in turn, up to one that lacks something or fails, and is not overdue."""
        timetable = self.timetable
        expected = timetable.after(self.memory.last)
        times = list(timetable.with_forecasts(expected))
        for done, time in enumerate(times, 1):
            if time > expected:
                before = time - timetable.interval
                if not timetable.is_overdue(before):
                    return
                self._gaps.append(_gap(expected, before, " ".join(timetable.arrival(expected).lacking)))
            if timetable.arrival(time, self.memory.forecast_files).lacking and not timetable.is_overdue(time):
                return
            expected = time + timetable.interval
            try:
                self._analyse(time)
            except Exception as error:  # with nobody watching, no fault of one cycle may stop the rest for ever
                self.failures.append((time, error))
                if not timetable.is_overdue(time):
                    return
                self._gaps.append(_gap(time, time, _reason(error)))
            if progress:
                progress(done, len(times))

    def awaited(self) -> dict[str, str] | None:
        """Return the next time with the reason why it has no analysis yet, or None if the routine has ended."""
        time = self.timetable.after(self.memory.last)
        if time > self.timetable.end:
            return None if self.timetable.is_finite else {"time": show_time(time), "reason": "It is in the future."}
        reasons = [_reason(error) for failed, error in self.failures if failed == time]
        reasons = reasons or self.timetable.arrival(time, self.memory.forecast_files).lacking
        return {"time": show_time(time), "reason": " ".join(reasons)}


def _reason(error: Exception) -> str:
    """Return a sentence on why an analysis failed."""
    return f"It failed: {error if isinstance(error, InputError) else repr(error)}"


def _departures(call: _Call, status: str) -> list[dict[str, Any]]:
    """Return a row for each new analysis and variable, with the RMS departures of the reports of one status."""
    return [
        {
            "time": time,
            "variable": name,
            "count": departures["count"],
            "background_RMS": departures["background"]["rms"],
            "analysis_RMS": departures["analysis"]["rms"],
        }
        for time, summary in call.summaries.items()
        for name, departures in summary["departures"].get(status, {}).items()
    ]


def _figures(call: _Call) -> dict[str, Any]:
    """Return the entries of the summary."""
    memory = call.memory
    excluded = [
        {"station": station, "variable": variable, "since": memory.stations[station, variable].excluded_since}
        for station, variable in stations.excluded(memory.stations)
    ]
    return {
        "cycles": memory.cycles,
        "valid_time": memory.last,
        "analysed": list(call.summaries),
        "waiting": call.awaited(),
        "skipped": memory.skipped,
        "excluded": excluded,
        "fit": {"times": memory.fit.times, "variables": memory.fit.fitted} if memory.fit else None,
        "departures": _departures(call, "used"),
        "withheld": _departures(call, "withheld"),
    }


def _page(config: Config, folder: Path, memory: Memory, summary: dict[str, Any]) -> str:
    """Return the routine's `report.html`, which links to the pages of its recent cycles."""
    from hybridvar.report.page import MainMap, page

    times = sorted({*memory.recent, *summary["analysed"], *filter(None, [memory.last])})
    places = [place_of(Path(), parse_time(time)) for time in times]
    pages = [place.as_posix() for place in places if (folder / place / "report.html").exists()]
    last_map = MainMap.on(folder / places[-1] / "report.html") if places else None
    return page(f"Routine: {config.method}", summary, [], dump(config), pages, last_map)


def run_routine(
    inputs: Inputs, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> RoutineResult:
    """Analyse the times that have arrived, publish where the routine stands, and raise any failure that holds it."""
    config = inputs.config
    if inputs.time or isinstance(inputs.keys.times, list):
        raise InputError("a routine takes its times from 'cycling'. Leave out input.time and input.times.")
    timetable = Timetable(inputs)
    call = _Call(timetable, _first_memory(inputs, folder, overwrite), folder, report)
    call.catch_up(progress)

    figures = _figures(call)
    if not call.memory.cycles and not call.failures and figures["waiting"]:
        warn(f"Nothing has been analysed yet. {figures['waiting']['reason']}")
    doubt_cycles(map(parse_time, call.summaries), [summary["doubts"] for summary in call.summaries.values()])
    minimising = sum(summary["timing"]["minimisation"] for summary in call.summaries.values())
    summary = record.summary("routine", config.method, minimising, figures)
    files: Files = {BIASES: call.memory.biases}
    if report:
        files["report.html"] = _page(config, folder, call.memory, summary)
    record.publish(folder, config, summary, files, keep=[ROUTINE])

    for time, error in call.failures[:1]:
        if isinstance(error, InputError):
            raise InputError(f"in the cycle at {show_time(time)}: {error}") from None
        raise error
    latest = call.latest
    if latest is None:
        return RoutineResult(None, None, None, summary, folder)
    return RoutineResult(latest.analysis, latest.increment, latest.feedback, summary, folder)
