"""Several runs of one experiment, with one calibrated covariance, and the page that compares them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridvar.commands.calibrate import calibrate
from hybridvar.commands.common.output import Files, Record, command
from hybridvar.commands.common.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.compare import compare
from hybridvar.commands.cycled import RunResult, run_experiment
from hybridvar.commands.single_obs import Test
from hybridvar.config import Config, variant
from hybridvar.cycling.loop import Progress
from hybridvar.errors import concerning, warning_of
from hybridvar.io.store.covariance import STATIC
from hybridvar.io.store.history import read_run
from hybridvar.io.store.results import SUMMARY, check_folder, read_stored, remove


@dataclass(frozen=True)
class StudyResult(Shown):
    runs: dict[str, RunResult]
    summary: dict[str, Any]
    folder: Path | None


def _is_study(folder: Path, kind: str = "comparison") -> bool:
    """Whether a folder holds the part of a finished study that is made afresh each time."""
    return (folder / SUMMARY).exists() and read_run(folder).summary["kind"] == kind


def _calibrated(config: Config, folder: Path, overwrite: bool, report: bool, progress: Progress | None) -> None:
    """The configuration as it stands makes the samples. A finished calibration is kept."""
    assert config.calibration is not None and config.cycling is not None
    cycles = config.calibration.cycles or config.cycling.cycles
    own = variant(config, {"study": None, "diagnostics": None, "calibration.cycles": cycles, "cycling.cycles": cycles})
    if not config.calibration.leads:
        own = variant(own, {"cycling.forecast_cycles": 1})
    if (folder / SUMMARY).exists() and not overwrite:
        refuse_changes(folder, stored_configuration(folder / "config.yaml"), own)
        with resuming():
            read_stored(folder / STATIC, resuming=True)
    else:
        calibrate(own.model_dump(), output=folder, overwrite=overwrite, report=report, progress=progress)


def run_study(
    config: Config, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> StudyResult:
    study = config.study
    assert study is not None
    if not overwrite and not _is_study(folder):
        check_folder(folder, False, [])
    for name in study.single_obs:
        check_folder(folder / name, overwrite or _is_study(folder / name, "single_obs"), [])
    common: dict[str, Any] = {"study": None, "calibration": None}
    if config.calibration:
        common["static"] = {"file": str(folder.absolute() / "calibration" / STATIC)}
    configs = {}
    for name, settings in study.runs.items():
        with concerning(f"study.runs.{name}"):
            configs[name] = variant(variant(config, common), settings)
    tests = {}
    for name, entry in study.single_obs.items():
        with concerning(f"study.single_obs.{name}"):
            tests[name] = Test.of(list(configs.values())[-1], **dict(entry))
    if config.calibration:
        _calibrated(config, folder / "calibration", overwrite, report, progress)

    remove(folder, [SUMMARY])
    runs = {}
    for name, own in configs.items():
        with warning_of(name):
            runs[name], ending = run_experiment(own, folder / name, overwrite, report, progress)
    if tests:
        layout, forecast = ending()
        for name, test in tests.items():
            with concerning(f"study.single_obs.{name}"), command() as its_record:
                test.run(layout, forecast, its_record, folder / name, report)

    compared = compare([folder / name for name in runs])
    seconds = sum(result.summary["timing"]["minimisation"] for result in runs.values())
    content = {key: own for key, own in compared.summary.items() if key.endswith("scores")}
    summary = record.summary("comparison", config.method, seconds, content)
    files: Files = {}
    if report:
        from hybridvar.report.cycling import comparison_page

        pages = [*(["calibration"] if config.calibration else []), *runs, *tests]
        structures = {name: run.diagnostics for name, run in runs.items()}
        files["report.html"] = comparison_page(compared.histories, summary, pages, structures)
    record.publish(folder, config, summary, files)
    return StudyResult(runs, summary, folder)
