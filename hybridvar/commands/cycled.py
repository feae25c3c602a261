"""A cycling experiment, with its checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.assimilation.departures import Forecast
from hybridvar.commands.common.analysed import error_dataset
from hybridvar.commands.common.cycles import FEEDBACK, clear, feedbacks_of, place_of, refuse_to_replace
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import command, datasets_of
from hybridvar.commands.common.real import RealReports, experiment_of
from hybridvar.commands.common.resuming import resumed_state
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.diagnose import diagnostics
from hybridvar.commands.summaries.assessment import assessment, mean_sums, sums_in_history
from hybridvar.commands.summaries.doubts import doubt_cycles, doubts_in
from hybridvar.commands.summaries.twin import time_means
from hybridvar.commands.summaries.verification import verification_means, verification_of
from hybridvar.config import Config, dump
from hybridvar.cycling.blocks import blocks
from hybridvar.cycling.experiment import Experiment, State
from hybridvar.cycling.loop import Progress
from hybridvar.diagnostics.winds import wind_variance_ratio
from hybridvar.errors import DivergenceError, warn
from hybridvar.factories.experiment import assessing_of
from hybridvar.filters.rescaling import centred
from hybridvar.io.fields.layout import Layout
from hybridvar.io.store import results
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.checkpoint import save_cycles
from hybridvar.io.store.history import after_spin_up, read_history, with_verification
from hybridvar.io.store.locks import claim

_SECONDS, _CYCLES = 3.0, 2000  # at most, between checkpoints


@dataclass(frozen=True)
class RunResult(Shown):
    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    diagnostics: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    window: xr.Dataset | None = None  # the last analysis at every slot, for a method that has one
    verification: xr.Dataset | None = None  # the scores against real reports
    analysis_error: xr.Dataset | None = None  # the standard deviation of the last analysis's


def _cycle(
    config: Config, experiment: Experiment, state: State, folder: Path, progress: Progress | None
) -> tuple[State, float]:
    """Run to the last cycle. Whatever stops it, the cycles that were completed are on disk."""
    records: list[Any] = []
    feedbacks: dict[Path, xr.Dataset] = {}
    saved, minimising, text = time.monotonic(), 0.0, results.located(dump(config), folder)

    def save(state: State, done: int) -> int:
        if feedbacks and not done:
            clear(folder)
        while feedbacks:  # before the checkpoint, which says that they are there
            results.write_file(*feedbacks.popitem(), sealed=True)
        save_cycles(folder, done, records, experiment.labels(), state, text, experiment.scheme.bias)
        records.clear()
        return state.cycle

    done, last, ahead = state.cycle, experiment.schedule.cycles, blocks(experiment, state)
    try:
        for state, scores, seconds, feedback in ahead:
            if isinstance(source := experiment.source, RealReports):
                feedbacks[place_of(folder, source.time(state.cycle)) / FEEDBACK] = feedback
            records.append(scores)
            minimising += seconds
            if state.cycle == last or len(records) == _CYCLES or time.monotonic() - saved > _SECONDS:
                done, saved = save(state, done), time.monotonic()
            if progress:
                progress(state.cycle, last)
    except (DivergenceError, KeyboardInterrupt):
        if records and done + sum(len(each["iterations"][1]) for each in records) == state.cycle:
            save(state, done)
        raise
    return state, minimising


def _assessed(experiment: Experiment, kept: xr.Dataset, folder: Path) -> dict[str, Any]:
    """From the history after the spin-up."""
    draws, how = experiment.assessing.draws, experiment.assessing.impact
    if (draws or how) and isinstance(source := experiment.source, RealReports):
        sums = mean_sums(feedbacks_of(folder, map(source.time, kept["cycle"].values)))
    else:
        sums = sums_in_history(kept)
    errors = kept["analysis_error"].mean("cycle").to_series().to_dict() if draws else None
    actual = float(kept["impact_actual"].to_series().mean()) if how else None
    return assessment(sums, errors, int(kept["error_draws"].max()) if draws else 0, actual, how or "")


def run_experiment(
    config: Config, folder: Path, overwrite: bool, report: bool, progress: Progress | None
) -> tuple[RunResult, Callable[[], tuple[Layout, Forecast]]]:
    """The result, and a function that gives the forecast from its last cycle."""
    with command() as record, one_blas_thread():
        experiment = experiment_of(config)
        experiment.assessing = assessing_of(config, experiment)
        claim(folder)
        resumed = None if overwrite else resumed_state(folder, config)
        real = experiment.source if isinstance(experiment.source, RealReports) else None
        if real and not resumed:
            refuse_to_replace(folder, overwrite, Inputs(config).files())
        state, minimising = _cycle(config, experiment, resumed or experiment.start(), folder, progress)
        history = read_history(folder).isel(cycle=slice(state.cycle))

        space = experiment.model.space
        members = state.states[1 : 1 + experiment.members] if experiment.members else None
        localization = experiment.scheme.adapted(None if members is None else centred(members)).localization
        layout, analysis, verified = Layout.of_model(space, experiment.model.orography), state.states[0], None
        if real:
            times, units = [real.time(cycle) for cycle in history["cycle"].values], real.observables.variables
            verified = verification_of(folder, times, real.leads, {own.name: own.units for own in units})
            layout = layout.at(times[-1], analysis)
        found = time_means(scores := with_verification(history, verified), experiment.schedule.spin_up)
        found |= verification_means(verified, found["spin_up"]) if real else {}
        if real:
            scored = times[found["spin_up"] :]
            doubt_cycles(scored, map(doubts_in, feedbacks_of(folder, scored)))
        found |= {"members": experiment.members} if experiment.members else {}
        found |= _assessed(experiment, after_spin_up(history, found["spin_up"]), folder)
        if members is not None and localization and localization.winds != "components":
            found["wind_variance_ratio"] = wind_variance_ratio(space, centred(members), localization)
        has_structure = config.diagnostics and experiment.members
        structure = diagnostics(config, space, experiment.growth(state)) if has_structure else None
        if finished := (folder / results.SUMMARY).exists():
            warn(f"{folder} is already finished, and was left as it is. Raise cycling.cycles to go on.")
        summary = record.summary("cycling", config.method, minimising, found)
        fields = layout.state(analysis), layout.increment(analysis - state.background)
        hours = experiment.model.hours * np.linspace(-1, 0, experiment.slots + 1)
        window = None if state.window is None else layout.window(state.window, hours)
        earlier, error = experiment.model.hours * (1 - experiment.slot / experiment.slots), None
        if state.error is not None:
            then = layout.at(times[-1] - np.timedelta64(round(3600 * earlier), "s"), analysis) if real else layout
            error = error_dataset(then, state.error, int(history["error_draws"][-1]))
            error.attrs["hours_earlier"] = earlier
        renewed = None if members is None else layout.members(members)
        result = RunResult(history, *fields, renewed, structure, summary, folder, window, verified, error)
        if not finished:
            files = datasets_of(result) | {"history.nc": None}  # which is there already
            if state.biases and experiment.scheme.bias:
                files[BIASES] = stored_biases(state.biases, experiment.scheme.bias)
            if report:
                from hybridvar.report.cycling import cycling_page
                from hybridvar.report.last_cycle import height_map, last_cycle

                twin = experiment.twin
                truth = twin.on_grid(state.truth, space.grid) if twin and state.truth is not None else None
                maps = [last_cycle(space, truth, state.background, analysis, members, state.error, earlier)]
                if real:
                    (feedback,) = feedbacks_of(folder, times[-1:])
                    maps[:0] = height_map(real.observables, experiment.model.orography, analysis, feedback, times[-1])
                files["report.html"] = cycling_page(scores, space, maps, structure, summary, dump(config))
            record.publish(folder, config, summary, files, keep=results.CYCLING)
        return result, lambda: (layout, experiment.next_forecast(state))
