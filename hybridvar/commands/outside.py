"""Cycling on files: analyse, forecast each member with the user's program, and analyse again."""

import shutil
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.analyse import analyse_date, optional_files
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import Record, command
from hybridvar.commands.common.program import Forecasts, require_program
from hybridvar.commands.resuming import refuse_changes
from hybridvar.commands.summaries.outside import history_of, means_of
from hybridvar.config import Config, dump, variant
from hybridvar.config.values import seconds
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.errors import HybridvarWarning, InputError, concerning, warn
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.paths import dated, expand, is_dated
from hybridvar.io.store import results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.checkpoint import inflation_from
from hybridvar.io.store.history import read_run
from hybridvar.io.times import parse_time, show_time

_CYCLES, _FORECASTS = "cycles", "forecasts"
_FIRST, _DATED = ".first", f"{'[0-9]' * 8}T{'[0-9]' * 4}"


@dataclass(frozen=True)
class OutsideResult:
    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None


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


def _place(folder: Path, time: np.datetime64) -> Path:
    return folder / _CYCLES / pd.Timestamp(time).strftime("%Y%m%dT%H%M")


def _reports(config: Config, time: np.datetime64) -> tuple[list[str], list[Path]]:
    """The files that there are for this time, and the dated ones that are missing."""
    found: list[str] = []
    missing = []
    for path in config.observations.files or ():
        try:
            found += map(str, expand([dated(path, time)]))
        except InputError:
            if not is_dated(path):
                raise
            missing.append(dated(path, time))
    return found, missing


def _forecast(config: Config, earlier: Path, start: np.datetime64, end: np.datetime64) -> dict[str, Any]:
    """From the results of one cycle to the `input` of the next. The analysis runs too, if there is a background."""
    assert config.forecast is not None and config.input is not None
    states, members = {}, []
    if (earlier / "members.nc").exists():
        ensemble = xr.load_dataset(earlier / "members.nc", decode_timedelta=False)
        dim: Any = member_name(ensemble)
        states = {f"member{k:03d}": ensemble.isel({dim: k}) for k in range(ensemble.sizes[dim])}
        members = list(states)
    if config.input.background or not members:
        states["control"] = xr.load_dataset(earlier / "analysis.nc", decode_timedelta=False)
    forecasts = Forecasts(config.forecast, earlier / _FORECASTS, start, end)
    forecasts.run(states, config.parallel)
    background = str(forecasts.path("control")) if "control" in states else None
    return {"input.ensemble": [str(forecasts.path(name)) for name in members] or None, "input.background": background}


def _prepare(config: Config, folder: Path, overwrite: bool) -> bool:
    """Whether the run starts afresh."""
    stored = folder / _CYCLES / "config.yaml"
    if stored.exists() and not overwrite:
        done = len(list((folder / _CYCLES).glob(f"*/{results.SUMMARY}")))
        refuse_changes(folder, stored.read_text("utf-8"), config, done)
        return False
    results.check_folder(folder, overwrite, [])
    if any((folder / _CYCLES).glob(_DATED)) and not overwrite:
        raise InputError(
            f"{folder / _CYCLES}: holds other results. Replace them with --overwrite, or choose another --output."
        )
    return True


def _begin(folder: Path, first: Path, config: Config) -> None:
    """Earlier results go only once the first analysis is on the disk."""
    with results.writing(folder):
        results.remove(folder, [*results.earlier_results(folder), f"{_CYCLES}/config.yaml"])
        for place in (folder / _CYCLES).glob(_DATED):
            shutil.rmtree(place)
        results.write_file(folder / _CYCLES / "config.yaml", results.located(dump(config), folder))
        (folder / _CYCLES / _FIRST).rename(first)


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
        return not self.afresh and (_place(self.folder, self.times[state.cycle]) / results.SUMMARY).exists()

    def forecast(self, state: _State) -> dict[str, Any]:
        if not state.cycle or self._is_done(state):
            return {}
        start, end = self.times[state.cycle - 1 : state.cycle + 1]
        return _forecast(self.inputs.config, _place(self.folder, start), start, end)

    def observe(self, state: _State, forecast: dict[str, Any]) -> tuple[list[str], list[Path]]:
        return _reports(self.inputs.config, self.times[state.cycle])

    def analyse(
        self, state: _State, forecast: dict[str, Any], reports: Any
    ) -> tuple[_State, tuple[dict[str, Any], list[str]]]:
        """The record is the summary of the analysis, with its warnings and those of missing files."""
        config, time = self.inputs.config, self.times[state.cycle]
        place, (files, missing) = _place(self.folder, time), reports
        assert config.forecast is not None
        if not self._is_done(state):
            settings: dict[str, Any] = dict.fromkeys(["forecast", "cycling", "output"])
            settings |= {"parallel": config.parallel.model_dump() if config.streaming else None}
            settings |= {"input.time": show_time(time), "observations.files": files or None, **forecast}
            if not all(map(is_dated, config.observations.files or ())):
                settings["observations.window"] = (
                    config.observations.window or f"{seconds(config.forecast.interval) / 2:g} s"
                )
            if config.observations.bias and state.cycle:
                settings["observations.bias.file"] = str(_place(self.folder, self.times[state.cycle - 1]) / BIASES)
            target = place.with_name(_FIRST) if self.afresh else place
            with (
                concerning(f"in the cycle at {show_time(time)}"),
                warnings.catch_warnings(action="ignore", category=HybridvarWarning),
                command(apart=True) as record,
            ):
                own = replace(self.inputs, config=variant(config, settings), source=None, in_series=True)
                results.check_folder(target, True, own.files(), optional_files(own.config))
                analyse_date(own, record, target, self.report, state.inflation, state.cycle + 1)
            if self.afresh:
                _begin(self.folder, place, config)
                self.afresh = False
        if state.cycle:  # the forecasts have been used, and only their logs are kept
            with suppress(OSError):
                for path in (_place(self.folder, self.times[state.cycle - 1]) / _FORECASTS).glob("*.nc"):
                    path.unlink()
        summary = read_run(place).summary
        inflation = inflation_from(summary["memory"]) if "memory" in summary else state.inflation
        said = [*(f"There is no {path}." for path in missing), *summary["warnings"]]
        return _State(state.cycle + 1, inflation), (summary, said)


def run_outside(
    inputs: Inputs, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> OutsideResult:
    config, times = inputs.config, _times(inputs)
    assert config.forecast is not None and config.cycling is not None
    require_program(config.forecast)
    if config.input and config.input.ensemble and config.perturbations.method == "none":
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    if (config.traits.is_variational and config.traits.time != "ignored") or (config.input and config.input.times):
        raise InputError(f"an outside model gives one time in each cycle, so there is no window for {config.method}.")
    if config.grib_output:
        raise InputError("grib_output cannot be used with 'forecast'.")
    with concerning("observations.files"):
        if config.observations.files and not any(_reports(config, time)[0] for time in times):
            raise InputError(f"no cycle has any. The first would be {_reports(config, times[0])[1][0]}.")
    if any(folder.resolve() / _CYCLES in path.resolve().parents for path in inputs.files()):
        raise InputError(f"{folder}: holds an input, and the results would replace it. Choose another --output.")
    system, summaries = _Cycling(inputs, times, folder, report, _prepare(config, folder, overwrite)), []
    first, place = _State(0, InflationState(config.perturbations.adaptive.initial)), _place(folder, times[-1])
    for state, (own, said) in cycles(system, first, len(times), progress):
        summaries.append(own)
        for message in said:
            if not any(line.endswith(message) for line in record.warnings):
                warn(f"From {show_time(times[state.cycle - 1])}: {message}")

    history = history_of(summaries, times)
    minimising = sum(summary["timing"]["minimisation"] for summary in summaries)
    summary = record.summary("outside", config.method, minimising, means_of(history, config.cycling.spin_up))
    last: dict[str, Any] = {
        name: xr.load_dataset(path, decode_timedelta=False) if (path := place / f"{name}.nc").exists() else None
        for name in ("analysis", "increment", "members")
    }
    written = {"config.yaml": dump(config), "history.nc": history, **{f"{name}.nc": own for name, own in last.items()}}
    if config.observations.bias:
        written[BIASES] = (place / BIASES).read_text("utf-8")
    if report:
        from hybridvar.report.outside import outside_page

        pages = [_place(Path(), time).as_posix() for time in times if (_place(folder, time) / "report.html").exists()]
        written["report.html"] = outside_page(history, summary, dump(config), pages)
    results.publish(folder, written, summary)
    return OutsideResult(history, summary=summary, folder=folder, **last)
