"""The command `run` starts a cycling experiment, a run of an outside model, or a study of several experiments."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hybridvar.commands.cycled import RunResult, run_experiment
from hybridvar.commands.outside import OutsideResult, run_outside
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.output import Output, command, output_folder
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
) -> RunResult | StudyResult | OutsideResult:
    """Run a cycling experiment. With an output folder it resumes from what is there, unless `overwrite` is set.

    `progress` is called after each cycle with the number done and the total. With `strict`, a doubt about a cycle after
    the spin-up raises `DoubtfulResult` once the run is finished and written.
    """
    with command() as record, tempfile.TemporaryDirectory() as scratch:
        inputs = Inputs.gather(config, settings)
        folder = output_folder(inputs, output, overwrite=True)  # each kind of run decides what it may resume
        workplace = folder or Path(scratch)
        report = report and folder is not None
        result: RunResult | StudyResult | OutsideResult
        if not inputs.config.forecast:
            warn_of_no_parallel(inputs.config)
        if inputs.config.forecast:
            result = run_outside(inputs, workplace, record, overwrite, report, progress)
        elif inputs.config.study:
            result = run_study(inputs.config, workplace, record, overwrite, report, progress)
            if folder is None:
                result = replace(result, runs={name: replace(run, folder=None) for name, run in result.runs.items()})
        else:
            result, _ = run_experiment(inputs.config, workplace, overwrite, report, progress)
        return unless_doubtful(replace(result, folder=folder), strict)
