"""Choosing weights, lengths and errors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hybridvar.arrays import one_blas_thread
from hybridvar.commands.common.inputs import Fields, Inputs, Table
from hybridvar.commands.common.output import Files, Output, command, output_folder
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.fitting.estimate import estimate, estimate_auto
from hybridvar.commands.fitting.outcome import FILES
from hybridvar.commands.fitting.sweep import sweep
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.config import Config, Source, dump, settings_of, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import InputError, warn
from hybridvar.io.observations.csv import as_csv

_WINDOW = "3 h"  # either side of each date in a series, unless the configuration gives another


@dataclass(frozen=True)
class TuningResult(Shown):
    best: dict[str, Any]  # by full name, lengths in km
    standard_error: dict[str, float | None]
    tuned: dict[str, Any]  # the configuration with the best values, ready for `analyse` or `run`
    table: pd.DataFrame  # a row for each point of a sweep, or else for each parameter
    summary: dict[str, Any]
    folder: Path | None


def _warn_of_unused(config: Config, keys: Tuning) -> None:
    swept, files = keys.method == "sweep", config.cycling is None
    read = {
        "folds": keys.method == "cross_validation" or (swept and files and not config.observations.withhold),
        "rounds": not swept and not files,
        **dict.fromkeys(["exact", "by_level", "roughness"], not swept),
    }
    if unused := keys.unread("tuning", read) + config.parallel.unread("parallel", {}, swept):
        warn(f"With tuning.method {keys.method} on this configuration, these have no effect: {', '.join(unused)}.")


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

    With an output folder a sweep resumes from the runs stored there, unless `overwrite` is set. With `strict`, a
    doubt about the fit raises `DoubtfulResult` once the results are written.
    """
    with command() as record, one_blas_thread():
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background, observations=observations)
        given, keys = inputs.config, inputs.config.tuning or Tuning()
        if given.study:
            raise InputError("a study cannot be tuned. Tune one of its runs, whose config.yaml is in its folder.")
        if given.forecast and keys.times:
            raise InputError("tuning.times cannot be used with 'forecast', whose cycles give the dates.")
        if given.streaming:
            raise InputError(
                "tuning cannot be used with streaming: it holds the ensemble in memory. Set streaming: null, and "
                "tune on fewer input.variables or a part of the domain."
            )
        _warn_of_unused(given, keys)
        if keys.times and not given.observations.window:
            given.observations = given.observations.model_copy(update={"window": _WINDOW})
        folder = output_folder(inputs, output, overwrite or keys.method == "sweep", FILES, "-tuning")
        if given.has_auto:
            outcome = estimate_auto(inputs, keys)
        elif keys.method == "sweep":
            outcome = sweep(inputs, keys, folder, overwrite, progress)
        else:
            outcome = estimate(inputs, keys, report and folder is not None, progress)
        tuned = variant(given, {**outcome.settings, "tuning": None, "parallel": None, "output": None})
        summary = record.summary("tuning", given.method, 0.0, {"tuning": keys.method, **outcome.summary})
        if folder is not None:
            files: Files = {"tuned.yaml": dump(tuned), "tuning.csv": as_csv(outcome.table)}
            if report:
                from hybridvar.report.tuning import tuning_page

                files["report.html"] = tuning_page(outcome.landscapes, summary, dump(tuned))
            record.publish(folder, given, summary, files)
        best, error = summary["best"], summary["standard_error"]
        return unless_doubtful(TuningResult(best, error, settings_of(tuned), outcome.table, summary, folder), strict)
