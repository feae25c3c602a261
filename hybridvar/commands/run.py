"""The command `run` starts a cycling experiment, a run of an outside model, a routine, or a study."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hybridvar.commands.cycled import RunResult
from hybridvar.commands.outside import OutsideResult, run_outside
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.output import Output, command, output_folder
from hybridvar.commands.routine.call import RoutineResult, run_routine
from hybridvar.commands.seeds import SeedsResult, run_seeds, without_folder
from hybridvar.commands.study import StudyResult, run_study
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.config import Source
from hybridvar.cycling.loop import Progress
from hybridvar.factories.unused import warn_of_no_parallel


def run(
    config: Source,
    *,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
    strict: bool = False,
) -> RunResult | SeedsResult | StudyResult | OutsideResult | RoutineResult:
    """Run a cycling experiment or a routine. With an output folder it resumes there, unless `overwrite` is set.

    `progress` is called after each cycle with the number done and the total. With `strict`, a doubt about a cycle after
    the spin-up raises `DoubtfulResult` once the run is finished and written.
    """
    with command() as record, tempfile.TemporaryDirectory() as scratch:
        inputs = Inputs.gather(config, settings)
        folder = output_folder(inputs, output, overwrite=True)  # each kind of run decides what it may resume
        workplace = folder or Path(scratch)
        report = report and folder is not None
        result: RunResult | SeedsResult | StudyResult | OutsideResult | RoutineResult
        if not (inputs.config.forecast or inputs.config.is_routine):
            warn_of_no_parallel(inputs.config)
        if inputs.config.forecast:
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
