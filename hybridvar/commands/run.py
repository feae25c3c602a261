"""The command `run` starts a cycling experiment, a run of an outside model, a routine, or a study."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hybridvar.commands.outside import run_outside
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.finished import RunResult
from hybridvar.commands.results.output import Output, command, output_folder
from hybridvar.commands.routine.call import RoutineResult, run_routine
from hybridvar.commands.seeds import SeedsResult, run_seeds, without_folder
from hybridvar.commands.study import StudyResult, run_study
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.config import Source
from hybridvar.config.twin import GIVEN
from hybridvar.cycling.loop import Progress
from hybridvar.errors import InputError
from hybridvar.factories.unused import warn_of_no_parallel
from hybridvar.models import Model


def _with_models(config: Source, settings: Iterable[str], model: Model | None, truth: Model | None) -> Inputs:
    """Gather the inputs, with any models that are given as objects in the place of the configuration's."""
    replaced = []
    for name, given in ("model", model), ("truth", truth):
        if not isinstance(given, Model | None):
            raise InputError(f"{name} must be a hybridvar.Model, not {type(given).__name__}.")
    if model is not None:
        replaced += [f"model.name={GIVEN}", "model.parameters=null", "model.folder=null"]
    if truth is not None:
        replaced += [f"truth.model={GIVEN}", "truth.file=null", "model.truth=null"]
    inputs = Inputs.gather(config, [*replaced, *settings])
    for choice, given in (inputs.config.model, model), (inputs.config.truth_model, truth):
        if choice and given is not None:
            choice.give(given)
    return inputs


def run(
    config: Source,
    *,
    model: Model | None = None,
    truth: Model | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
    strict: bool = False,
) -> RunResult | SeedsResult | StudyResult | RoutineResult:
    """Run a cycling experiment or a routine. With an output folder it resumes there, unless `overwrite` is set.

    `model` takes the place of the configuration's, and `truth` that of its truth.

    `progress` is called after each cycle with the number done and the total. With `strict`, a doubt about a cycle after
    the spin-up raises `DoubtfulResult` once the run is finished and written.
    """
    with command() as record, tempfile.TemporaryDirectory() as scratch:
        inputs = _with_models(config, settings, model, truth)
        folder = output_folder(inputs, output, overwrite=True)  # each kind of run decides what it may resume
        workplace = folder or Path(scratch)
        report = report and folder is not None
        result: RunResult | SeedsResult | StudyResult | RoutineResult
        if not (inputs.config.forecast or inputs.config.is_routine):
            warn_of_no_parallel(inputs.config)
        if inputs.config.cycles_on_files:
            result = run_outside(inputs, workplace, record, overwrite, report, progress)
        elif inputs.config.is_routine:
            result = run_routine(inputs, workplace, record, overwrite, report, progress)
        elif inputs.config.study:
            result = run_study(inputs.config, workplace, record, overwrite, report, progress)
            if folder is None:
                result = replace(result, runs={name: without_folder(run) for name, run in result.runs.items()})
        else:
            result, _ = run_seeds(inputs.config, workplace, overwrite, report, progress)
            if folder is None:
                result = without_folder(result)
        return unless_doubtful(replace(result, folder=folder), strict)
