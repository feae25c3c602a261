"""Cycling on files: analyse, forecast each member with the user's program, and analyse again."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.analyse import analyse_date, optional_files
from hybridvar.commands.common.cycles import (
    CYCLES,
    FEEDBACK,
    clear,
    feedbacks_of,
    files_at,
    place_of,
    refuse_to_replace,
    require_reports,
)
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import Record, command, datasets_of
from hybridvar.commands.common.program import Forecasts, require_program
from hybridvar.commands.common.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.common.shown import Shown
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
from hybridvar.io.paths import is_dated
from hybridvar.io.store import checksums, results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.checkpoint import LOCAL_INFLATION, inflation_from
from hybridvar.io.store.history import read_run
from hybridvar.io.text import reading_as
from hybridvar.io.times import parse_time, show_time

_FORECASTS, _FIRST = "forecasts", ".first"
_SMALL_FILES = (results.SUMMARY, FEEDBACK, BIASES, LOCAL_INFLATION)  # of a cycle, all read by a run that resumes


@dataclass(frozen=True)
class OutsideResult(Shown):
    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    verification: xr.Dataset | None = None  # the scores against the reports
    analysis_error: xr.Dataset | None = None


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


def _times(inputs: Inputs) -> list[np.datetime64]:
    config = inputs.config
    assert config.forecast is not None and config.cycling is not None
    if inputs.time is None:
        held = list(by_valid_time(inputs.sources("ensemble") or inputs.sources("background")))
        if len(held) != 1 or held[0] is None:
            raise InputError("input.time: give the time of the first analysis.")
    first = parse_time(inputs.time or show_time(held[0])).astype("datetime64[s]")  # type: ignore[arg-type]
    if (step := seconds(config.forecast.interval)) % 60:
        raise InputError("forecast.interval: give a whole number of minutes.")
    return [first + np.timedelta64(int(step), "s") * cycle for cycle in range(config.cycling.cycles)]


def _leads(config: Config) -> dict[float, str]:
    """In hours, each with the name of the forecast that ends there."""
    assert config.forecast is not None and config.cycling is not None
    hours, count = seconds(config.forecast.interval) / 3600, config.cycling.forecast_cycles
    return {lead * hours: f"lead{lead:03d}" if lead > 1 else "control" for lead in range(1, count + 1)}


@dataclass(frozen=True)
class _Forecast:
    settings: dict[str, Any]  # the `input` of the analysis
    verified: dict[float, Path | None]  # by lead time, if there are several
    being_analysed: AbstractContextManager[None] = field(default_factory=nullcontext)  # blames a forecast for a refusal


def _forecast(config: Config, folder: Path, times: list[np.datetime64]) -> _Forecast:
    """Up to the last of these times. The forecast from each earlier analysis goes one cycle further."""
    assert config.forecast is not None and config.input is not None
    earlier, leads, states, members = place_of(folder, times[-2]), _leads(config), {}, []
    summary = _checked_summary(earlier)
    if "members.nc" in summary["files"]:
        ensemble = _load(earlier / "members.nc")
        dim: Any = member_name(ensemble)
        states = {f"member{k:03d}": ensemble.isel({dim: k}) for k in range(ensemble.sizes[dim])}
        members = list(states)
    has_background, names = config.input.background or not members, list(leads.values())[: len(times) - 1]
    if has_background or len(leads) > 1:
        states["control"] = _load(earlier / "analysis.nc")
    for younger, name in itertools.pairwise(names):
        states[name] = _load(place_of(folder, times[-3]) / _FORECASTS / f"{younger}.nc")
    forecasts = Forecasts(config.forecast, earlier / _FORECASTS, *times[-2:])
    forecasts.run(states, config.parallel, summary["variables"])
    settings: dict[str, Any] = {"input.ensemble": [str(forecasts.path(name)) for name in members] or None}
    settings["input.background"] = str(forecasts.path("control")) if has_background else None
    verified = {lead: forecasts.path(name) if name in names else None for lead, name in leads.items()}
    return _Forecast(settings, verified if len(leads) > 1 else {}, forecasts.being_analysed(list(states)))


def _prepare(inputs: Inputs, folder: Path, overwrite: bool) -> bool:
    """Whether the run starts afresh."""
    stored = folder / CYCLES / "config.yaml"
    if stored.exists() and not overwrite:
        done = len(list((folder / CYCLES).glob(f"*/{results.SUMMARY}")))
        refuse_changes(folder, stored_configuration(stored), inputs.config, done)
        return False
    results.check_folder(folder, overwrite, [])
    refuse_to_replace(folder, overwrite, inputs.files())
    return True


def _begin(folder: Path, first: Path, config: Config) -> None:
    """Earlier results go only once the first analysis is on the disk."""
    clear(folder)
    with results.writing(folder):
        results.write_file(folder / CYCLES / "config.yaml", results.located(dump(config), folder))
        (folder / CYCLES / _FIRST).rename(first)


@dataclass(frozen=True)
class Cycle:
    place: Path  # of its results
    inputs: Inputs | None  # of its analysis, if that was made now. The forecasts among them go with the next cycle.
    summary: dict[str, Any]


@dataclass(frozen=True)
class _State:
    cycle: int  # the number that are done
    inflation: InflationState


@dataclass
class _Cycling:
    """Its states are on the disk, so a cycle that is finished there is only read."""

    inputs: Inputs
    times: list[np.datetime64]
    folder: Path
    report: bool
    afresh: bool

    def _is_done(self, state: _State) -> bool:
        return not self.afresh and (place_of(self.folder, self.times[state.cycle]) / results.SUMMARY).exists()

    def forecast(self, state: _State) -> _Forecast:
        if state.cycle and not self._is_done(state):
            return _forecast(self.inputs.config, self.folder, self.times[: state.cycle + 1])
        return _Forecast({}, dict.fromkeys(leads) if len(leads := _leads(self.inputs.config)) > 1 else {})

    def observe(self, state: _State, forecast: _Forecast) -> tuple[list[Path], list[Path]]:
        return files_at(self.inputs.config.observations.files or (), self.times[state.cycle])

    def _inputs(self, state: _State, forecast: _Forecast, files: list[Path]) -> Inputs:
        config, time = self.inputs.config, show_time(self.times[state.cycle])
        assert config.forecast is not None
        settings: dict[str, Any] = dict.fromkeys(["forecast", "cycling", "output"])
        settings |= {"parallel": config.parallel.model_dump(include=None if config.streaming else {"workers"})}
        settings |= {"input.time": time, "observations.files": list(map(str, files)) or None, **forecast.settings}
        if not all(map(is_dated, config.observations.files or ())):
            half = seconds(config.forecast.interval) / 2
            settings["observations.window"] = config.observations.window or f"{half:g} s"
        if config.observations.bias and state.cycle:
            settings["observations.bias.file"] = str(place_of(self.folder, self.times[state.cycle - 1]) / BIASES)
        return Inputs(variant(config, settings), None, self.inputs.data, True, forecast.verified)

    def analyse(self, state: _State, forecast: _Forecast, reports: Any) -> tuple[_State, tuple[Cycle, list[str]]]:
        """The record comes with the warnings of the analysis, and those of missing files."""
        time, own = self.times[state.cycle], None
        place, (files, missing) = place_of(self.folder, time), reports
        if not self._is_done(state):
            target = place.with_name(_FIRST) if self.afresh else place
            with (
                concerning(f"in the cycle at {show_time(time)}"),
                forecast.being_analysed,
                quietly(),
                command() as record,
            ):
                own = self._inputs(state, forecast, files)
                results.check_folder(target, True, own.files(), optional_files(own.config))
                results.remove(target, [path.name for path in target.glob(checksums.ANY)])
                analyse_date(own, record, target, self.report, CycleContext(state.inflation, cycle=state.cycle + 1))
            _write_checksums(target)
            if self.afresh:
                _begin(self.folder, place, self.inputs.config)
                self.afresh = False
        summary = _checked_summary(place)
        inflation = inflation_from(summary["memory"]) if "memory" in summary else state.inflation
        if LOCAL_INFLATION in summary["files"]:
            inflation = replace(inflation, local=results.read_stored(place / LOCAL_INFLATION)["local"].values)
        said = [f"There is no {path}." for path in missing]
        said += [message for message in summary["warnings"] if message not in summary.get("doubts", ())]
        return _State(state.cycle + 1, inflation), (Cycle(place, own, summary), said)

    def tidy(self, done: int) -> None:
        """Of the forecasts that have been used, only the logs stay, and those that the next cycle takes further."""
        further = list(_leads(self.inputs.config).values())[:-1]
        for cycle, kept in (done - 2, further), (done - 3, []):
            paths = (place_of(self.folder, self.times[cycle]) / _FORECASTS).glob("*.nc") if cycle >= 0 else ()
            with suppress(OSError):
                for path in (path for path in paths if path.stem not in kept):
                    path.unlink()
                    checksums.checksum_path(path).unlink(missing_ok=True)


def outside_cycles(
    inputs: Inputs, folder: Path, overwrite: bool = False, report: bool = False, progress: Progress | None = None
) -> Iterator[Cycle]:
    config, times = inputs.config, _times(inputs)
    assert config.forecast is not None
    require_program(config.forecast)
    if inputs.keys.ensemble and config.perturbations.method == "none":
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    if (config.traits.is_variational and config.traits.time != "ignored") or inputs.keys.times:
        raise InputError(f"an outside model gives one time in each cycle, so there is no window for {config.method}.")
    if config.grib_output:
        raise InputError("grib_output cannot be used with 'forecast'.")
    require_reports(config, times)
    system, seen = _Cycling(inputs, times, folder, report, _prepare(inputs, folder, overwrite)), set()
    first = _State(0, InflationState(config.perturbations.adaptive.initial))
    for state, (own, said) in cycles(system, first, len(times), progress):
        for message in (message for message in said if message not in seen):
            seen.add(message)
            warn(f"From {show_time(times[state.cycle - 1])}: {message}")
        yield own
        system.tidy(state.cycle)


def run_outside(
    inputs: Inputs, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> OutsideResult:
    config, times = inputs.config, _times(inputs)
    assert config.cycling is not None
    summaries = [own.summary for own in outside_cycles(inputs, folder, overwrite, report, progress)]
    history, place = history_of(summaries, times), place_of(folder, times[-1])
    units = dict(zip(history["variable"].values, history["units"].values, strict=True))
    verified = verification_of(folder, times, np.array(list(_leads(config))), units)
    minimising = sum(summary["timing"]["minimisation"] for summary in summaries)
    means = means_of(history, config.cycling.spin_up)
    doubt_cycles(times[means["spin_up"] :], [summary.get("doubts", ()) for summary in summaries[means["spin_up"] :]])
    if config.analysis_error or config.impact:
        kept, errors = summaries[means["spin_up"] :], None
        sums = mean_sums(feedbacks_of(folder, times[means["spin_up"] :]))
        if config.analysis_error:
            errors = pd.DataFrame([own["analysis_error"]["rms"] for own in kept]).mean().to_dict()
        actual = pd.Series([own["impact"]["actual"] for own in kept if "impact" in own], dtype=float).mean()
        draws = max(own.get("analysis_error", {}).get("draws", 0) for own in kept)
        means |= assessment(sums, errors, draws, actual if config.impact else None, "withheld")
    means |= verification_means(verified, means["spin_up"])
    summary = record.summary("outside", config.method, minimising, means)
    last: dict[str, Any] = {
        name: _load(place / f"{name}.nc") if f"{name}.nc" in summaries[-1]["files"] else None
        for name in ("analysis", "increment", "members", "analysis_error")
    }
    result = OutsideResult(history, summary=summary, folder=folder, verification=verified, **last)
    written = datasets_of(result)
    if config.observations.bias:
        written[BIASES] = (place / BIASES).read_text("utf-8")
    if report:
        from hybridvar.report.outside import outside_page

        places = (place_of(Path(), time) for time in times)
        pages = [own.as_posix() for own in places if (folder / own / "report.html").exists()]
        written["report.html"] = outside_page(history, verified, summary, dump(config), pages)
    record.publish(folder, config, summary, written)
    return result
