"""Make one analysis of a routine, from what the earlier ones have learnt."""

import shutil
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hybridvar.commands.analyse import analyse_date, optional_files
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.analysed import AnalysisResult
from hybridvar.commands.results.output import command
from hybridvar.commands.routine import fits, stations
from hybridvar.commands.routine.arrivals import Timetable
from hybridvar.commands.running.cycles import place_of
from hybridvar.errors import InputError, quietly, users_code, warn
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.paths import dated
from hybridvar.io.store import results
from hybridvar.io.store.biases import BIASES, without_variables
from hybridvar.io.store.routine import Memory, RoutineFit
from hybridvar.io.times import parse_time, show_time

_FIRST_BIASES = "first_bias.json"  # in a cycle's folder: those that its analysis started from


def _transforms(fit: RoutineFit | None) -> dict[str, Any]:
    """Return the settings of the transforms that a fit has chosen, by variable."""
    chosen = fit.settings.get("transform") if fit else None
    return chosen if isinstance(chosen, dict) else {}


def _write_biases(memory: Memory, place: Path, but: Collection[str]) -> Path | None:
    """Write the learnt biases, but for those of some variables, into a cycle's folder. Return their file, if any."""
    if not memory.biases:
        return None
    results.write_file(place / _FIRST_BIASES, without_variables(memory.biases, but))
    return place / _FIRST_BIASES


def _inputs_at(timetable: Timetable, time: np.datetime64, memory: Memory, biases: Path | None) -> Inputs:
    """Return the inputs of a single analysis at this time, without the stations that are excluded."""
    config = timetable.inputs.config
    settings: dict[str, Any] = {
        "cycling": None,
        "output": None,
        "input.time": show_time(time),
        "observations.files": list(map(str, timetable.arrival(time).reports)) or None,
    }
    neighbours = time - timetable.interval, time + timetable.interval
    if any(dated(path, time) == dated(path, other) for path in config.observations.paths for other in neighbours):
        half_interval = timetable.interval / np.timedelta64(2, "s")
        settings["observations.window"] = config.observations.window or f"{half_interval:g} s"
    if biases:
        settings["observations.bias.file"] = str(biases.absolute())
    inputs = timetable.inputs.varied(settings)
    return replace(inputs, in_series=True, forecasts={}, bad_stations=stations.excluded(memory.stations))


def _fit_for(timetable: Timetable, time: np.datetime64, memory: Memory, place: Path, every: int) -> RoutineFit | None:
    """Return the fit for this cycle: a new one if that is due and succeeds, and else the last."""
    if not (timetable.inputs.config.has_auto and fits.is_due(memory, every)):
        return memory.fit
    # A bias holds under one transform, and the fit may try others.
    biases = _write_biases(memory, place, but=memory.fit.skewed) if memory.fit else None
    inputs = _inputs_at(timetable, time, memory, biases)
    earlier = [_inputs_at(timetable, parse_time(text), memory, biases) for text in memory.recent[::-1][: every - 1]]
    if memory.fit is None:
        return fits.refitted(inputs, earlier, memory)
    try:
        with users_code():
            return fits.refitted(inputs, earlier, memory)
    except InputError as error:
        warn(f"auto: the last fit is kept, since a new one failed: {error}")
        return memory.fit


def _analysed(
    timetable: Timetable, time: np.datetime64, memory: Memory, place: Path, report: bool
) -> tuple[AnalysisResult, RoutineFit | None]:
    """Analyse a time in its folder, and return the result with the fit that it used."""
    cycling = timetable.inputs.config.cycling
    assert cycling is not None
    with quietly(), command() as record:
        for sentence in timetable.arrival(time, memory.forecast_files).lacking:
            warn(sentence)
        fit = _fit_for(timetable, time, memory, place, cycling.refit)
        transforms = _transforms(fit)
        changed = [
            name for name in transforms | memory.transforms if transforms.get(name) != memory.transforms.get(name)
        ]
        inputs = _inputs_at(timetable, time, memory, _write_biases(memory, place, but=changed))
        if fit:
            inputs = inputs.varied(fit.settings)
        if fit and (unfitted := [name for name in fit.variables if name not in fit.fitted]):
            warn(f"auto: {', '.join(unfitted)} have not yet had enough reports for a fit, and take defaults.")
        results.check_folder(place, True, inputs.files(), optional_files(inputs.config))
        context = CycleContext(InflationState(inputs.config.perturbations.adaptive.initial))
        return analyse_date(inputs, record, place, report, context), fit


def analyse_cycle(
    timetable: Timetable, time: np.datetime64, memory: Memory, folder: Path, report: bool
) -> tuple[AnalysisResult, Memory]:
    """Analyse a time, and return the result with the memory for the next. If that fails, it leaves nothing behind.

    A cycle with a doubt has no part in any later fit.
    """
    cycling = timetable.inputs.config.cycling
    assert cycling is not None
    place = place_of(folder, time)
    shutil.rmtree(place, ignore_errors=True)  # what a killed call left
    try:
        result, fit = _analysed(timetable, time, memory, place, report)
    except Exception:
        shutil.rmtree(place, ignore_errors=True)
        raise

    now = show_time(time)
    if not result.summary["doubts"]:
        memory = replace(memory, fit=fit, recent=[*memory.recent, now][-cycling.refit :])
    if memory.fit:
        memory = replace(memory, is_fit_wanted=fits.is_wanted(memory.fit, result.summary))
    if BIASES in result.summary["files"]:
        memory = replace(memory, biases=(place / BIASES).read_text("utf-8"), transforms=_transforms(fit))
    if cycling.monitor:
        memory = replace(memory, stations=stations.with_cycle(memory.stations, result.feedback, now))
    forecast_files = timetable.arrival(time).forecast_files
    return result, replace(memory, cycles=memory.cycles + 1, last=now, forecast_files=forecast_files)
