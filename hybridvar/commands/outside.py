"""An outside model cycles on files: analyse, forecast each member with the user's program, and analyse again."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.analyse import analyse_date, optional_files
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.grib import grib_files, grib_sources
from hybridvar.commands.results.output import Record, command, datasets_of
from hybridvar.commands.results.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.running.cycles import (
    CYCLES,
    FEEDBACK,
    clear,
    feedbacks_of,
    files_at,
    place_of,
    refuse_to_replace,
    require_reports,
)
from hybridvar.commands.running.program import Forecasts, require_program
from hybridvar.commands.summaries.assessment import assessment, mean_sums
from hybridvar.commands.summaries.doubts import doubt_cycles
from hybridvar.commands.summaries.outside import history_of, means_of
from hybridvar.commands.summaries.verification import verification_means, verification_of
from hybridvar.config import Config, dump, variant
from hybridvar.config.values import seconds
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.errors import InputError, concerning, quietly, warn
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.paths import dated, is_dated
from hybridvar.io.store import checksums, results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.checkpoint import LOCAL_INFLATION, inflation_from
from hybridvar.io.store.history import read_run
from hybridvar.io.text import reading_as
from hybridvar.io.times import parse_time, show_time

_FORECASTS = "forecasts"  # the folder, within a cycle's, of the forecasts from its analysis
_FIRST = ".first"  # the folder of a new run's first analysis, until earlier results have been cleared
_CONTROL = "control"
_BY_TIME = "{time:%Y%m%dT%H%M%S}"
_SMALL_FILES = (results.SUMMARY, FEEDBACK, BIASES, LOCAL_INFLATION)  # of a cycle, all read by a run that resumes


@dataclass(frozen=True)
class OutsideResult(Shown):
    """An OutsideResult holds the scores of an outside model's cycles, the fields of the last, and the summary."""

    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    verification: xr.Dataset | None = None  # the scores against the reports
    analysis_error: xr.Dataset | None = None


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


@dataclass(frozen=True)
class _Forecast:
    """A _Forecast names the files that one analysis starts from, and those that it verifies."""

    settings: dict[str, Any]  # the `input` of the analysis, where it differs from the configuration's
    verified: dict[float, Path | None]  # by lead time in hours, if there are several; None if none is that old yet
    being_analysed: AbstractContextManager[None] = field(default_factory=nullcontext)  # blames a forecast for a refusal


def _load(path: Path) -> xr.Dataset:
    """Load a state that an earlier cycle left. Refuse one that is missing or damaged."""
    with resuming():
        checksums.require_unchanged(path)
        with concerning(path), reading_as("NetCDF", RuntimeError):
            return xr.load_dataset(path, decode_timedelta=False)


def _write_checksums(place: Path) -> None:
    """Store the checksum of each file of a cycle's analysis that a later cycle, or the end of the run, may read."""
    for name in (results.SUMMARY, *read_run(place).summary["files"]):
        if name.endswith((".nc", ".json")):
            results.write_checksum(place / name)


def _checked_summary(place: Path) -> dict[str, Any]:
    """Return the summary of a finished cycle, once its small files are known to be whole."""
    with resuming():
        checksums.require_unchanged(place / results.SUMMARY)
        summary = read_run(place).summary
        for name in summary["files"]:
            if name in _SMALL_FILES:
                checksums.require_unchanged(place / name)
    return summary


def _first_time(inputs: Inputs) -> np.datetime64:
    """Return the time of the first analysis: `input.time`, or else the one valid time that the fields have."""
    text = inputs.time
    if text is None:
        valid_times = list(by_valid_time(inputs.sources("ensemble") or inputs.sources("background")))
        if len(valid_times) != 1 or valid_times[0] is None:
            raise InputError("input.time: give the time of the first analysis.")
        text = show_time(valid_times[0])
    return parse_time(text).astype("datetime64[s]")


def _analysis_times(inputs: Inputs) -> list[np.datetime64]:
    """Return the time of each cycle's analysis."""
    config = inputs.config
    assert config.forecast is not None and config.cycling is not None
    first = _first_time(inputs)
    interval = seconds(config.forecast.interval)
    if interval % 60:
        raise InputError("forecast.interval: give a whole number of minutes.")
    return [first + np.timedelta64(int(interval), "s") * cycle for cycle in range(config.cycling.cycles)]


def _leads(config: Config) -> dict[float, str]:
    """Return the lead times in hours, ascending, each with the name of the forecast that ends there."""
    assert config.forecast is not None and config.cycling is not None
    hours = seconds(config.forecast.interval) / 3600
    longer = {lead * hours: f"lead{lead:03d}" for lead in range(2, config.cycling.forecast_cycles + 1)}
    return {hours: _CONTROL, **longer}


def _members_in(path: Path) -> dict[str, xr.Dataset]:
    """Return each member of a stored ensemble, under the name of its forecast."""
    ensemble = _load(path)
    dimension: Any = member_name(ensemble)
    return {f"member{number:03d}": ensemble.isel({dimension: number}) for number in range(ensemble.sizes[dimension])}


@contextmanager
def _being_analysed(runs: list[tuple[Forecasts, dict[str, xr.Dataset]]]) -> Iterator[None]:
    """Blame the forecasts of these runs for a refusal inside that names one of them."""
    with ExitStack() as stack:
        for program, states in runs:
            stack.enter_context(program.being_analysed(list(states)))
        yield


def _run_forecasts(config: Config, folder: Path, times: list[np.datetime64]) -> _Forecast:
    """Forecast from the last but one of these times to the last, by the user's program.

    The members are forecast, and the analysis if it is needed. The forecast from each earlier analysis goes one cycle
    further, up to the longest lead time.
    """
    assert config.forecast is not None and config.input is not None
    previous = place_of(folder, times[-2])
    summary = _checked_summary(previous)
    leads = _leads(config)
    members = _members_in(previous / "members.nc") if "members.nc" in summary["files"] else {}
    has_background = bool(config.input.background) or not members
    starts = dict(members)
    if has_background or len(leads) > 1:
        starts[_CONTROL] = _load(previous / "analysis.nc")
    begun = list(leads.values())[: len(times) - 1]  # no forecast is older than the run
    for younger, name in itertools.pairwise(begun):
        starts[name] = _load(place_of(folder, times[-3]) / _FORECASTS / f"{younger}.nc")

    forecasts = Forecasts(config.forecast, previous / _FORECASTS, start=times[-2], end=times[-1])
    runs = [(forecasts, starts)]
    members_folder = forecasts.folder
    if config.time_shift:  # the members have a folder for each of their three times
        members_folder /= _BY_TIME
        runs = [(forecasts, {name: start for name, start in starts.items() if name not in members})]
        for end in times[-1] + np.timedelta64(round(config.time_shift), "s") * np.arange(-1, 2):
            runs.append((Forecasts(config.forecast, dated(members_folder, end), times[-2], end), members))
    for program, states in runs:
        program.run(states, config.parallel, analysed=summary["variables"])
    settings = {
        "input.ensemble": [str(members_folder / forecasts.path(name).name) for name in members] or None,
        "input.background": str(forecasts.path(_CONTROL)) if has_background else None,
    }
    verified = {}
    if len(leads) > 1:
        verified = {lead: forecasts.path(name) if name in begun else None for lead, name in leads.items()}
    return _Forecast(settings, verified, _being_analysed(runs))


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

    def forecast(self, state: _State) -> _Forecast:
        """Run the forecasts for the next analysis, unless it is finished, or is the first, whose input is given."""
        if state.cycle and not self._next_is_done(state):
            return _run_forecasts(self.inputs.config, self.folder, self.times[: state.cycle + 1])
        leads = _leads(self.inputs.config)
        return _Forecast(settings={}, verified=dict.fromkeys(leads) if len(leads) > 1 else {})

    def observe(self, state: _State, forecast: _Forecast) -> tuple[list[Path], list[Path]]:
        """Return the files of reports for the next analysis, and the dated ones that are missing."""
        return files_at(self.inputs.config.observations.files or (), self.times[state.cycle])

    def _analysis_inputs(self, state: _State, forecast: _Forecast, files: list[Path]) -> Inputs:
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

    def _write_analysis(self, state: _State, forecast: _Forecast, files: list[Path]) -> Inputs:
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
        _write_checksums(target)
        if self.afresh:  # earlier results go only once the first analysis is on the disk
            clear(self.folder)
            with results.writing(self.folder):
                configuration = results.located(dump(self.inputs.config), self.folder)
                results.write_file(self.folder / CYCLES / "config.yaml", configuration)
                target.rename(place)
            self.afresh = False
        return inputs

    def analyse(self, state: _State, forecast: _Forecast, reports: Any) -> tuple[_State, tuple[Cycle, list[str]]]:
        """Make the next analysis, unless it is finished. Return the next state, and the cycle with its warnings.

        The warnings are those of the analysis, without its doubts, and those of missing files.
        """
        files, missing = reports
        inputs = None if self._next_is_done(state) else self._write_analysis(state, forecast, files)
        place = self._place(state.cycle)
        summary = _checked_summary(place)
        inflation = inflation_from(summary["memory"]) if "memory" in summary else state.inflation
        if LOCAL_INFLATION in summary["files"]:
            inflation = replace(inflation, local=results.read_stored(place / LOCAL_INFLATION)["local"].values)
        warnings = [f"There is no {path}." for path in missing]
        warnings += [message for message in summary["warnings"] if message not in summary.get("doubts", ())]
        return _State(state.cycle + 1, inflation), (Cycle(place, inputs, summary), warnings)

    def tidy(self, done: int) -> None:
        """Delete the forecasts that the first `done` cycles have used, but for those that the next takes further."""
        taken_further = list(_leads(self.inputs.config).values())[:-1]
        if done >= 2:
            _remove_forecasts(self._place(done - 2), keep=taken_further)
        if done >= 3:
            _remove_forecasts(self._place(done - 3), keep=[])


def _remove_forecasts(place: Path, keep: list[str]) -> None:
    """Delete the forecasts from one cycle's analysis, but for those of the given names. Their logs stay."""
    with suppress(OSError):
        for path in (place / _FORECASTS).rglob("*.nc"):
            if path.stem not in keep:
                path.unlink()
                checksums.checksum_path(path).unlink(missing_ok=True)


def _refuse_what_cannot_cycle(inputs: Inputs) -> None:
    """Refuse a program that cannot be run, and the keys that do not work with an outside model."""
    config = inputs.config
    assert config.forecast is not None
    require_program(config.forecast)
    if inputs.keys.ensemble and config.perturbations.method == "none":
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    if (config.traits.is_variational and config.traits.time != "ignored") or inputs.keys.times:
        raise InputError(f"an outside model gives one time in each cycle, so there is no window for {config.method}.")
    if config.time_shift and config.time_shift >= seconds(config.forecast.interval):
        raise InputError("hybrid.time_shift: give less than forecast.interval, since the members start only then.")


def _first_messages(inputs: Inputs, times: list[np.datetime64]) -> dict[str, list[Path]]:
    """Return the GRIB files of the first analysis, if the results are to be written into their messages."""
    return grib_sources(inputs.varied({"input.time": show_time(times[0])}))


def _as_grib(inputs: Inputs, folder: Path, times: list[np.datetime64], result: OutsideResult) -> dict[str, Any]:
    """Return the last analysis and members as GRIB files, without any variables that the program has added."""
    first_variables = _load(place_of(folder, times[0]) / "analysis.nc").data_vars
    added = [name for name in result.analysis.data_vars if name not in first_variables]
    analysis = result.analysis.drop_vars(added)
    members = None if result.members is None else result.members.drop_vars(added, errors="ignore")
    member = None if members is None else member_name(members)
    return grib_files(inputs, _first_messages(inputs, times), member, analysis, members, times=(times[0], times[-1]))


def outside_cycles(
    inputs: Inputs, folder: Path, overwrite: bool = False, report: bool = False, progress: Progress | None = None
) -> Iterator[Cycle]:
    """Yield each cycle of a run with an outside model, made now or read from the folder.

    A warning is given for the first cycle that has it. A cycle's forecasts are deleted once the next is asked for.
    """
    times = _analysis_times(inputs)
    _refuse_what_cannot_cycle(inputs)
    _first_messages(inputs, times)  # which refuses any other input at once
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


def _error_and_impact(
    config: Config, folder: Path, times: list[np.datetime64], summaries: list[dict[str, Any]]
) -> dict[str, Any]:
    """Return the means of the analysis error and the reports' impact over the cycles of these times and summaries."""
    sums = mean_sums(feedbacks_of(folder, times))
    errors = None
    draws = 0
    if config.analysis_error:
        errors = pd.DataFrame([summary["analysis_error"]["rms"] for summary in summaries]).mean().to_dict()
        draws = max(summary["analysis_error"].get("draws", 0) for summary in summaries)
    actual = None
    if config.impact:
        changes = [summary["impact"]["actual"] for summary in summaries if "impact" in summary]
        actual = pd.Series(changes, dtype=float).mean()
    return assessment(sums, errors, draws, actual, "withheld")


def _page(config: Config, folder: Path, times: list[np.datetime64], result: OutsideResult) -> str:
    """Return the text of the run's `report.html`, which links to the pages of its cycles."""
    from hybridvar.report.outside import outside_page

    places = [place_of(Path(), time) for time in times]
    pages = [place.as_posix() for place in places if (folder / place / "report.html").exists()]
    return outside_page(result.history, result.verification, result.summary, dump(config), pages)


def run_outside(
    inputs: Inputs, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> OutsideResult:
    """Run or resume the cycles of an outside model in a folder, and publish their scores with the last fields."""
    config = inputs.config
    assert config.cycling is not None
    times = _analysis_times(inputs)
    summaries = [cycle.summary for cycle in outside_cycles(inputs, folder, overwrite, report, progress)]
    history = history_of(summaries, times)
    units = dict(zip(history["variable"].values, history["units"].values, strict=True))
    verification = verification_of(folder, times, np.array(list(_leads(config))), units)

    means = means_of(history, config.cycling.spin_up)
    spin_up = means["spin_up"]
    doubt_cycles(times[spin_up:], [summary.get("doubts", ()) for summary in summaries[spin_up:]])
    if config.analysis_error or config.impact:
        means |= _error_and_impact(config, folder, times[spin_up:], summaries[spin_up:])
    means |= verification_means(verification, spin_up)
    minimising = sum(summary["timing"]["minimisation"] for summary in summaries)
    summary = record.summary("outside", config.method, minimising, means)

    last_place = place_of(folder, times[-1])
    last_fields: dict[str, Any] = {
        name: _load(last_place / f"{name}.nc") if f"{name}.nc" in summaries[-1]["files"] else None
        for name in ("analysis", "increment", "members", "analysis_error")
    }
    result = OutsideResult(history, summary=summary, folder=folder, verification=verification, **last_fields)
    files = datasets_of(result)
    if config.grib_output:
        files |= _as_grib(inputs, folder, times, result)
    if config.observations.bias:
        files[BIASES] = (last_place / BIASES).read_text("utf-8")
    if report:
        files["report.html"] = _page(config, folder, times, result)
    record.publish(folder, config, summary, files)
    return result
