"""Choose weights, lengths and errors: `hybridvar tune`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hybridvar.arrays import one_blas_thread
from hybridvar.commands.reading.inputs import Fields, Inputs, Table
from hybridvar.commands.results.output import Files, Output, command, output_folder
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.commands.tuners.estimate import estimate, estimate_auto
from hybridvar.commands.tuners.outcome import FILES, Outcome
from hybridvar.commands.tuners.search import search
from hybridvar.commands.tuners.sweep import sweep
from hybridvar.config import Config, Source, dump, settings_of, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import InputError, warn
from hybridvar.io.observations.csv import as_csv

_WINDOW = "3 h"  # either side of each date in a series, unless the configuration gives another


@dataclass(frozen=True)
class TuningResult(Shown):
    """A TuningResult holds the best values that `tune` found, and the configuration that has them."""

    best: dict[str, Any]  # by full name, lengths in km
    standard_error: dict[str, float | None]
    tuned: dict[str, Any]  # the configuration with the best values, ready for `analyse` or `run`
    table: pd.DataFrame  # a row for each point of a sweep or a search, or else for each parameter
    summary: dict[str, Any]
    folder: Path | None


def _refuse_untunable(config: Config, tuning: Tuning) -> None:
    """Refuse a configuration that no method can tune."""
    if config.study:
        raise InputError("a study cannot be tuned. Tune one of its runs, whose config.yaml is in its folder.")
    if config.is_routine:
        raise InputError("a routine cannot be tuned. Set cycling=null, and give some of its times as tuning.times.")
    if config.forecast and tuning.times:
        raise InputError("tuning.times cannot be used with 'forecast', whose cycles give the dates.")


def _warn_of_unused(config: Config, tuning: Tuning) -> None:
    """Warn of the settings that this method of tuning does not read."""
    runs_points = tuning.runs_points
    is_cycled = config.cycling is not None
    runs_folds = runs_points and not is_cycled and not config.observations.withhold
    is_read = {
        "folds": tuning.method == "cross_validation" or runs_folds,
        "rounds": is_cycled and not runs_points,
        **dict.fromkeys(["exact", "by_level", "roughness"], not runs_points),
        **dict.fromkeys(["points", "search_seed"], tuning.method == "search"),
    }
    uses_workers = runs_points or bool(config.streaming)
    unused = tuning.unread("tuning", is_read) + config.parallel.unread("parallel", {}, uses_workers)
    if unused:
        warn(f"With tuning.method {tuning.method} on this configuration, these have no effect: {', '.join(unused)}.")


def _files(outcome: Outcome, tuned: Config, summary: dict[str, Any], report: bool) -> Files:
    """Return the files of a tuning, by name."""
    files: Files = {"tuned.yaml": dump(tuned), "tuning.csv": as_csv(outcome.table)}
    if report:
        from hybridvar.report.tuning import tuning_page

        files["report.html"] = tuning_page(outcome.landscapes, summary, dump(tuned))
    return files


def tune(
    config: Source,
    *,
    ensemble: Fields | Sequence[Fields] | None = None,
    background: Fields | None = None,
    observations: Table | Sequence[Table] | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
    strict: bool = False,
) -> TuningResult:
    """Choose the values that `tuning.parameters` names, for an analysis of files or a cycling experiment.

    With an output folder a sweep or a search resumes from the runs stored there, unless `overwrite` is set. With
    `strict`, a doubt about the fit raises `DoubtfulResult` once the results are written.
    """
    with command() as record, one_blas_thread():
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background, observations=observations)
        given = inputs.config
        tuning = given.tuning or Tuning()
        _refuse_untunable(given, tuning)
        _warn_of_unused(given, tuning)
        if tuning.times and not given.observations.window:
            given.observations = given.observations.model_copy(update={"window": _WINDOW})
        may_resume = tuning.runs_points  # and so checks the folder itself
        folder = output_folder(inputs, output, overwrite or may_resume, FILES, "-tuning")
        if given.has_auto:
            outcome = estimate_auto(inputs, tuning)
        elif tuning.method == "search":
            outcome = search(inputs, tuning, folder, overwrite, progress)
        elif tuning.method == "sweep":
            outcome = sweep(inputs, tuning, folder, overwrite, progress)
        else:
            outcome = estimate(inputs, tuning, figures=report and folder is not None, progress=progress)
        tuned = variant(given, {**outcome.settings, "tuning": None, "parallel": None, "output": None})
        summary = record.summary("tuning", given.method, 0.0, {"tuning": tuning.method, **outcome.summary})
        if folder is not None:
            record.publish(folder, given, summary, _files(outcome, tuned, summary, report))
        result = TuningResult(
            best=summary["best"],
            standard_error=summary["standard_error"],
            tuned=settings_of(tuned),
            table=outcome.table,
            summary=summary,
            folder=folder,
        )
        return unless_doubtful(result, strict)
