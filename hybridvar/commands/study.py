"""A study runs one experiment in several ways, with one calibrated covariance, and compares the runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridvar.commands.calibrate import calibrate
from hybridvar.commands.compare import compare
from hybridvar.commands.results.finished import RunResult
from hybridvar.commands.results.output import Files, Record, command
from hybridvar.commands.results.resuming import refuse_changes, resuming, stored_configuration
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.seeds import SeedsResult, run_seeds
from hybridvar.commands.single_obs import SingleObsTest
from hybridvar.config import Config, variant
from hybridvar.cycling.loop import Progress
from hybridvar.errors import InputError, concerning, warning_of
from hybridvar.io.store.covariance import STATIC
from hybridvar.io.store.history import read_run
from hybridvar.io.store.results import SUMMARY, check_folder, read_stored, remove

_CALIBRATION = "calibration"  # the folder of the covariance that all the runs share


@dataclass(frozen=True)
class StudyResult(Shown):
    """A StudyResult holds the result of each run of a study, by name, and the summary that compares them."""

    runs: dict[str, RunResult | SeedsResult]
    summary: dict[str, Any]
    folder: Path | None


def _holds(folder: Path, kind: str) -> bool:
    """Return whether a folder holds finished results of this kind."""
    return (folder / SUMMARY).exists() and read_run(folder).summary["kind"] == kind


def _check_folders(folder: Path, single_obs: Iterable[str], overwrite: bool) -> None:
    """Refuse folders that hold other results. A study's comparison and its tests are made afresh each time."""
    if not overwrite and not _holds(folder, "comparison"):
        check_folder(folder, False, [])
    for name in single_obs:
        check_folder(folder / name, overwrite or _holds(folder / name, "single_obs"), [])


def configs_of_runs(config: Config, folder: Path) -> dict[str, Config]:
    """Return the configuration of each run: the study's, with any calibrated covariance and the run's settings."""
    assert config.study is not None
    common: dict[str, Any] = {"study": None, "calibration": None}
    if config.calibration:
        common["static"] = {"file": str(folder.absolute() / _CALIBRATION / STATIC)}
    configs = {}
    for name, settings in config.study.runs.items():
        with concerning(f"study.runs.{name}"):
            configs[name] = variant(variant(config, common), settings)
    return configs


def _refuse_changed_runs(configs: dict[str, Config], folder: Path) -> None:
    """Refuse a finished run whose settings have changed, while the study's comparison is still whole."""
    for name, config in configs.items():
        run_folder = folder / name
        if not _holds(run_folder, "cycling"):
            continue
        stored = stored_configuration(run_folder / "config.yaml")
        try:
            refuse_changes(run_folder, stored, config, also_free=r"cycling\.seeds?")
        except InputError as error:
            raise InputError(f"{error} To keep the study's other runs, delete that folder instead.") from None


def _calibrate_once(config: Config, folder: Path, overwrite: bool, report: bool, progress: Progress | None) -> None:
    """Calibrate a covariance from a run of the configuration as it stands. A finished calibration is kept."""
    assert config.calibration is not None and config.cycling is not None
    cycles = config.calibration.cycles or config.cycling.cycles
    settings = {"study": None, "diagnostics": None, "calibration.cycles": cycles, "cycling.cycles": cycles}
    sampling = variant(config, settings | {"cycling.seeds": None})
    if not config.calibration.leads:
        sampling = variant(sampling, {"cycling.forecast_cycles": 1})
    if (folder / SUMMARY).exists() and not overwrite:
        refuse_changes(folder, stored_configuration(folder / "config.yaml"), sampling)
        with resuming():
            read_stored(folder / STATIC, resuming=True)  # which refuses a damaged one
    else:
        calibrate(sampling.model_dump(), output=folder, overwrite=overwrite, report=report, progress=progress)


def _publish_comparison(
    config: Config, folder: Path, record: Record, runs: dict[str, RunResult | SeedsResult], report: bool
) -> dict[str, Any]:
    """Compare the finished runs of a study, write its summary and any page, and return the summary."""
    assert config.study is not None
    compared = compare([folder / name for name in runs])
    minimising = sum(run.summary["timing"]["minimisation"] for run in runs.values())
    scores = {key: table for key, table in compared.summary.items() if key.endswith(("scores", "seeds", "differences"))}
    summary = record.summary("comparison", config.method, minimising, scores)
    files: Files = {}
    if report:
        from hybridvar.report.cycling import comparison_sections
        from hybridvar.report.page import page

        pages = [*runs, *config.study.single_obs]
        if config.calibration:
            pages.insert(0, _CALIBRATION)
        structures = {name: run.diagnostics for name, run in runs.items() if isinstance(run, RunResult)}
        files["report.html"] = page(
            "Comparison", summary, comparison_sections(compared.histories, structures), "", pages
        )
    record.publish(folder, config, summary, files)
    return summary


def run_study(
    config: Config, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> StudyResult:
    """Calibrate, run each experiment, make the single-observation tests after the last, and compare the runs.

    Each part has a folder of its own within `folder`. The settings of all are checked before any work.
    """
    study = config.study
    assert study is not None
    _check_folders(folder, study.single_obs, overwrite)
    configs = configs_of_runs(config, folder)
    tests = {}
    for name, entry in study.single_obs.items():
        with concerning(f"study.single_obs.{name}"):
            tests[name] = SingleObsTest.of(list(configs.values())[-1], **dict(entry))
    if config.calibration:
        _calibrate_once(config, folder / _CALIBRATION, overwrite, report, progress)
    if not overwrite:
        _refuse_changed_runs(configs, folder)

    remove(folder, [SUMMARY])
    runs = {}
    for name, run_config in configs.items():
        with warning_of(name):
            runs[name], next_forecast = run_seeds(run_config, folder / name, overwrite, report, progress)
    if tests:
        layout, forecast = next_forecast()
        for name, test in tests.items():
            with concerning(f"study.single_obs.{name}"), command() as test_record:
                test.run(layout, forecast, test_record, folder / name, report)
    return StudyResult(runs, _publish_comparison(config, folder, record, runs, report), folder)
