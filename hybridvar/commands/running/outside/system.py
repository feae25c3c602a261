"""The cycles on files: analyse, forecast each member with the user's program, and analyse again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybridvar.commands.analyse import analyse_date, optional_files
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.grib import grib_sources
from hybridvar.commands.results.output import command
from hybridvar.commands.results.resuming import refuse_changes, stored_configuration
from hybridvar.commands.running.cycles import (
    CYCLES,
    clear,
    files_at,
    place_of,
    refuse_to_replace,
    require_reports,
)
from hybridvar.commands.running.outside.forecasts import ForecastFiles, leads_of, remove_forecasts, run_forecasts
from hybridvar.commands.running.outside.stored import checked_summary, write_checksums
from hybridvar.commands.running.program import require_program
from hybridvar.config import dump, variant
from hybridvar.config.values import seconds
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.errors import InputError, concerning, quietly, warn
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.paths import is_dated
from hybridvar.io.store import checksums, results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.checkpoint import LOCAL_INFLATION, inflation_from
from hybridvar.io.times import parse_time, show_time

_FIRST = ".first"  # the folder of a new run's first analysis, until earlier results have been cleared


@dataclass(frozen=True)
class Cycle:
    """A Cycle is one finished analysis of a run with an outside model."""

    place: Path  # of its results
    inputs: Inputs | None  # of its analysis, if that was made now. The forecasts among them go with the next cycle.
    summary: dict[str, Any]


@dataclass(frozen=True)
class _State:
    """A _State holds what one cycle hands to the next besides its files."""

    cycle: int  # the number that are done
    inflation: InflationState


def _first_time(inputs: Inputs) -> np.datetime64:
    """Return the time of the first analysis: `input.time`, or else the one valid time that the fields have."""
    text = inputs.time
    if text is None:
        valid_times = list(by_valid_time(inputs.sources("ensemble") or inputs.sources("background")))
        if len(valid_times) != 1 or valid_times[0] is None:
            raise InputError("input.time: give the time of the first analysis.")
        text = show_time(valid_times[0])
    return parse_time(text).astype("datetime64[s]")


def analysis_times(inputs: Inputs) -> list[np.datetime64]:
    """Return the time of each cycle's analysis."""
    config = inputs.config
    assert config.forecast is not None and config.cycling is not None
    first = _first_time(inputs)
    interval = seconds(config.forecast.interval)
    if interval % 60:
        raise InputError("forecast.interval: give a whole number of minutes.")
    return [first + np.timedelta64(int(interval), "s") * cycle for cycle in range(config.cycling.cycles)]


def _starts_afresh(inputs: Inputs, folder: Path, overwrite: bool) -> bool:
    """Return whether the run starts afresh, or else resumes. Refuse a folder in which it can do neither."""
    stored = folder / CYCLES / "config.yaml"
    if stored.exists() and not overwrite:
        done = len(list((folder / CYCLES).glob(f"*/{results.SUMMARY}")))
        refuse_changes(folder, stored_configuration(stored), inputs.config, done)
        return False
    results.check_folder(folder, overwrite, [])
    refuse_to_replace(folder, overwrite, inputs.files())
    return True


@dataclass
class _Cycling:
    """A _Cycling is the `System` of an outside model. Its states are on the disk, so a finished cycle is only read."""

    inputs: Inputs
    times: list[np.datetime64]
    folder: Path
    report: bool
    afresh: bool  # whether the folder still holds what was there before this run

    def _place(self, cycle: int) -> Path:
        """Return the folder of a cycle, counted from 0."""
        return place_of(self.folder, self.times[cycle])

    def _next_is_done(self, state: _State) -> bool:
        """Return whether the cycle after this state is finished on the disk."""
        return not self.afresh and (self._place(state.cycle) / results.SUMMARY).exists()

    def forecast(self, state: _State) -> ForecastFiles:
        """Run the forecasts for the next analysis, unless it is finished, or is the first, whose input is given."""
        if state.cycle and not self._next_is_done(state):
            return run_forecasts(self.inputs.config, self.folder, self.times[: state.cycle + 1])
        leads = leads_of(self.inputs.config)
        return ForecastFiles(settings={}, verified=dict.fromkeys(leads) if len(leads) > 1 else {})

    def observe(self, state: _State, forecast: ForecastFiles) -> tuple[list[Path], list[Path]]:
        """Return the files of reports for the next analysis, and the dated ones that are missing."""
        return files_at(self.inputs.config.observations.files or (), self.times[state.cycle])

    def _analysis_inputs(self, state: _State, forecast: ForecastFiles, files: list[Path]) -> Inputs:
        """Return the inputs of the next cycle as those of a single analysis, of these forecasts and reports."""
        config = self.inputs.config
        assert config.forecast is not None
        settings: dict[str, Any] = {
            "forecast": None,
            "cycling": None,
            "output": None,
            "grib_output": False,
            "parallel": config.parallel.model_dump(include=None if config.streaming else {"workers"}),
            "input.time": show_time(self.times[state.cycle]),
            "observations.files": list(map(str, files)) or None,
            **forecast.settings,
        }
        if not all(map(is_dated, config.observations.paths)):
            half_interval = seconds(config.forecast.interval) / 2
            settings["observations.window"] = config.observations.window or f"{half_interval:g} s"
        if config.observations.bias and state.cycle:
            settings["observations.bias.file"] = str(self._place(state.cycle - 1) / BIASES)
        return Inputs(variant(config, settings), data=self.inputs.data, in_series=True, forecasts=forecast.verified)

    def _write_analysis(self, state: _State, forecast: ForecastFiles, files: list[Path]) -> Inputs:
        """Make the next analysis, in the folder of its cycle. Return its inputs."""
        place = self._place(state.cycle)
        target = place.with_name(_FIRST) if self.afresh else place
        context = CycleContext(state.inflation, cycle=state.cycle + 1)
        with (
            concerning(f"in the cycle at {show_time(self.times[state.cycle])}"),
            forecast.being_analysed,
            quietly(),
            command() as record,
        ):
            inputs = self._analysis_inputs(state, forecast, files)
            results.check_folder(target, True, inputs.files(), optional_files(inputs.config))
            results.remove(target, [path.name for path in target.glob(checksums.ANY)])
            analyse_date(inputs, record, target, self.report, context)
        write_checksums(target)
        if self.afresh:  # earlier results go only once the first analysis is on the disk
            clear(self.folder)
            with results.writing(self.folder):
                configuration = results.located(dump(self.inputs.config), self.folder)
                results.write_file(self.folder / CYCLES / "config.yaml", configuration)
                target.rename(place)
            self.afresh = False
        return inputs

    def analyse(self, state: _State, forecast: ForecastFiles, reports: Any) -> tuple[_State, tuple[Cycle, list[str]]]:
        """Make the next analysis, unless it is finished. Return the next state, and the cycle with its warnings.

        The warnings are those of the analysis, without its doubts, and those of missing files.
        """
        files, missing = reports
        inputs = None if self._next_is_done(state) else self._write_analysis(state, forecast, files)
        place = self._place(state.cycle)
        summary = checked_summary(place)
        inflation = inflation_from(summary["memory"]) if "memory" in summary else state.inflation
        if LOCAL_INFLATION in summary["files"]:
            inflation = replace(inflation, local=results.read_stored(place / LOCAL_INFLATION)["local"].values)
        warnings = [f"There is no {path}." for path in missing]
        warnings += [message for message in summary["warnings"] if message not in summary.get("doubts", ())]
        return _State(state.cycle + 1, inflation), (Cycle(place, inputs, summary), warnings)

    def tidy(self, done: int) -> None:
        """Delete the forecasts that the first `done` cycles have used, but for those that the next takes further.

        For an incremental update, the next cycle needs all of the last forecasts, since its increments are from them.
        """
        config = self.inputs.config
        taken_further = list(leads_of(config).values())[:-1]
        if done >= 2 and not (config.cycling and config.cycling.initialisation):
            remove_forecasts(self._place(done - 2), keep=taken_further)
        if done >= 3:
            remove_forecasts(self._place(done - 3), keep=[])


def _refuse_what_cannot_cycle(inputs: Inputs) -> None:
    """Refuse a program that cannot be run, and the keys that do not work with an outside model."""
    config = inputs.config
    assert config.forecast is not None
    require_program(config.forecast)
    if inputs.keys.ensemble and config.perturbations.method == "none":
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    if inputs.keys.times:
        raise InputError("input.times cannot be used with 'forecast'. For a window, give cycling.slots.")
    if config.time_shift and config.time_shift >= seconds(config.forecast.interval):
        raise InputError("hybrid.time_shift: give less than forecast.interval, since the members start only then.")


def first_messages(inputs: Inputs, times: list[np.datetime64]) -> dict[str, list[Path]]:
    """Return the GRIB files of the first analysis, if the results are to be written into their messages."""
    return grib_sources(inputs.varied({"input.time": show_time(times[0])}))


def outside_cycles(
    inputs: Inputs, folder: Path, overwrite: bool = False, report: bool = False, progress: Progress | None = None
) -> Iterator[Cycle]:
    """Yield each cycle of a run with an outside model, made now or read from the folder.

    A warning is given for the first cycle that has it. A cycle's forecasts are deleted once the next is asked for.
    """
    times = analysis_times(inputs)
    _refuse_what_cannot_cycle(inputs)
    first_messages(inputs, times)  # which refuses any other input at once
    require_reports(inputs.config, times)
    system = _Cycling(inputs, times, folder, report, afresh=_starts_afresh(inputs, folder, overwrite))
    first = _State(0, InflationState(inputs.config.perturbations.adaptive.initial))
    warned = set()
    for state, (cycle, warnings) in cycles(system, first, len(times), progress):
        for message in warnings:
            if message not in warned:
                warned.add(message)
                warn(f"From {show_time(times[state.cycle - 1])}: {message}")
        yield cycle
        system.tidy(state.cycle)
