"""A cycling experiment, or a study of several."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.output import Output, command, output_folder
from hybridvar.commands.cycled import RunResult, run_experiment
from hybridvar.commands.outside import OutsideResult, run_outside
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
        folder = output_folder(inputs, output, True)
        place, report = folder or Path(scratch), report and folder is not None
        result: RunResult | StudyResult | OutsideResult
        if not inputs.config.forecast:
            warn_of_no_parallel(inputs.config)
        if inputs.config.forecast:
            result = run_outside(inputs, place, record, overwrite, report, progress)
        elif inputs.config.study:
            study = run_study(inputs.config, place, record, overwrite, report, progress)
            runs = {name: replace(each, folder=folder and each.folder) for name, each in study.runs.items()}
            result = replace(study, runs=runs)
        else:
            result = run_experiment(inputs.config, place, overwrite, report, progress)[0]
        return unless_doubtful(replace(result, folder=folder), strict)
