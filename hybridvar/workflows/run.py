"""A cycling experiment, with its checkpoints."""

import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.config import Config, Source, differences, dump
from hybridvar.diagnostics.winds import wind_variance_ratio
from hybridvar.errors import DivergenceError, InputError, warn
from hybridvar.filters.rescaling import centred
from hybridvar.io import results
from hybridvar.io.checkpoint import CHECKPOINT, HISTORY, append_history, read_checkpoint, read_stored, write_checkpoint
from hybridvar.io.layout import Layout
from hybridvar.workflows.cycling import Experiment, State
from hybridvar.workflows.inputs import Inputs
from hybridvar.workflows.output import Output, command, output_folder
from hybridvar.workflows.time_means import time_means

Progress = Callable[[int, int], None]
_SECONDS, _CYCLES = 3.0, 1000  # at most, between checkpoints


@dataclass(frozen=True)
class RunResult:
    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None


def _resume(folder: Path, config: Config) -> State | None:
    if not (folder / CHECKPOINT).exists():
        results.check_folder(folder, False, [])
        return None
    advice = "Start again with --overwrite, or choose another --output."
    try:
        arrays, stored = read_checkpoint(folder)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    state = State.of(arrays)
    changes = differences(stored, config)
    for key in "output", "model.folder", "cycling.cycles":
        changes.pop(key, None)
    if config.cycling and config.cycling.cycles < state.cycle:
        changes["cycling.cycles"] = state.cycle, config.cycling.cycles
    if changes:
        listed = "; ".join(f"{key} was {old}, and is now {new}" for key, (old, new) in list(changes.items())[:3])
        raise InputError(f"{folder}: cannot resume with a changed configuration: {listed}. {advice}")
    return state


def _cycle(experiment: Experiment, state: State, folder: Path, progress: Progress | None) -> tuple[State, float]:
    """Run to the last cycle. Whatever stops it, the cycles that were completed are on disk."""
    records: list[Any] = []
    saved, minimising, text = time.monotonic(), 0.0, dump(experiment.config)

    def save(state: State) -> None:
        done = state.cycle - len(records)
        results.remove(folder, results.RESULTS + (() if done else (CHECKPOINT, HISTORY)))
        results.write_file(folder / "config.yaml", text)
        append_history(folder, done, records, experiment.coordinates())
        write_checkpoint(folder, state.arrays(), text)
        records.clear()

    while state.cycle < experiment.keys.cycles:
        try:
            following, record, seconds = experiment.advance(state)
        except (DivergenceError, KeyboardInterrupt):
            if records:
                save(state)
            raise
        state, minimising = following, minimising + seconds
        records.append(record)
        if state.cycle == experiment.keys.cycles or len(records) == _CYCLES or time.monotonic() - saved > _SECONDS:
            save(state)
            saved = time.monotonic()
        if progress:
            progress(state.cycle, experiment.keys.cycles)
    return state, minimising


def run(
    config: Source,
    *,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
) -> RunResult:
    """Run a twin experiment. With an output folder it resumes from the checkpoint there, unless `overwrite` is set.

    `progress` is called after each cycle with the number done and the total.
    """
    with command() as record, one_blas_thread(), tempfile.TemporaryDirectory() as scratch:
        inputs = Inputs.gather(config, settings)
        experiment, keys = Experiment(inputs.config), inputs.config
        folder = output_folder(inputs, output, True, [])
        resumed = _resume(folder, keys) if folder and not overwrite else None
        state, minimising = _cycle(experiment, resumed or experiment.start(), folder or Path(scratch), progress)
        history = read_stored((folder or Path(scratch)) / HISTORY).isel(cycle=slice(state.cycle))

        space, localization = experiment.model.space, experiment.scheme.localization
        members = state.states[1 : 1 + experiment.members] if experiment.members else None
        found = time_means(history, experiment.keys.spin_up)
        if members is not None and localization and localization.winds != "components":
            found["wind_variance_ratio"] = wind_variance_ratio(space, centred(members), localization)
        layout, analysis = Layout.of_model(space), state.states[0]
        finished = folder is not None and (folder / results.SUMMARY).exists()
        if finished:
            warn(f"{folder} is already finished, and was left as it is. Raise cycling.cycles to go on.")
        summary = record.summary("cycling", keys.method, minimising, found)
        fields = layout.state(analysis), layout.increment(analysis - state.background)
        result = RunResult(history, *fields, None if members is None else layout.members(members), summary, folder)
        if folder is not None and not finished:
            files: dict[str, xr.Dataset | str | None] = {"config.yaml": dump(keys)}
            files |= {f"{name}.nc": getattr(result, name) for name in ("analysis", "increment", "members")}
            if report:
                from hybridvar.report.cycling import cycling_page

                last = experiment.twin.on_grid(state.truth, space.grid), state.background, analysis, members
                files["report.html"] = cycling_page(history, space, *last, summary, dump(keys))
            summary["timing"]["total"] = record.seconds
            results.publish(folder, files, summary, keep=results.CYCLING)
        return result
