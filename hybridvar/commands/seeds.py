"""An experiment with `cycling.seeds` is run once for each seed, in a folder for each, and its scores are pooled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.assimilation.forecast import Forecast
from hybridvar.commands.cycled import run_experiment
from hybridvar.commands.results.finished import RunResult
from hybridvar.commands.results.output import command, datasets_of
from hybridvar.commands.results.resuming import refuse_changes, stored_configuration
from hybridvar.commands.results.shown import Shown
from hybridvar.config import Config, dump, variant
from hybridvar.cycling.loop import Progress
from hybridvar.diagnostics.intervals import independent_interval
from hybridvar.errors import DivergenceError, warn, warning_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.store.history import read_run, with_verification
from hybridvar.io.store.locks import claim
from hybridvar.io.store.results import SUMMARY, check_folder

# The entries of a summary that describe the command, and are not scores.
_NOT_SCORES = ("format_version", "kind", "method", "doubts", "warnings", "timing", "versions", "files")


@dataclass(frozen=True)
class SeedsResult(Shown):
    """A SeedsResult holds the result of each seed's run, their histories along `seed`, and their pooled summary."""

    runs: dict[int, RunResult]
    history: xr.Dataset
    verification: xr.Dataset | None  # the scores against real reports
    summary: dict[str, Any]
    folder: Path | None


def without_folder(result: RunResult | SeedsResult) -> RunResult | SeedsResult:
    """Return the result of a run that was made in a temporary folder, with no mention of that folder."""
    if isinstance(result, SeedsResult):
        result = replace(result, runs={seed: replace(run, folder=None) for seed, run in result.runs.items()})
    return replace(result, folder=None)


def _folder_name(seed: int) -> str:
    """Return the name of the folder of one seed's run."""
    return f"seed-{seed}"


def _mean(entries: Sequence[Any]) -> Any:
    """Return the mean of one entry of several summaries, and of all that it holds.

    A flag is true if it is true in all. A key that some lack is left out, and a number that some lack is None.
    """
    first = entries[0]
    if all(entry == first for entry in entries):
        return first
    if all(isinstance(entry, bool) for entry in entries):
        return all(entries)
    if all(isinstance(entry, int | float) for entry in entries):
        return float(np.mean(entries))
    if all(isinstance(entry, Mapping) for entry in entries):
        common = [key for key in first if all(key in entry for entry in entries)]
        return {key: _mean([entry[key] for entry in entries]) for key in common}
    if all(isinstance(entry, list) and len(entry) == len(first) for entry in entries):
        return [_mean(at_one_place) for at_one_place in zip(*entries, strict=True)]
    return None


def _pooled_scores(runs: Mapping[int, RunResult]) -> dict[str, Any]:
    """Return the means of the runs' scores, the half-width of the 95 % interval of each RMSE, and each run's scores."""
    by_seed = {
        seed: {key: entry for key, entry in run.summary.items() if key not in _NOT_SCORES} for seed, run in runs.items()
    }
    means = _mean(list(by_seed.values()))
    half_widths: dict[str, dict[str, float]] = {}
    for stage, names in means["rmse"].items():
        errors = pd.DataFrame([scores["rmse"][stage] for scores in by_seed.values()], dtype=float)
        half_widths[stage] = {name: independent_interval(errors[name].to_numpy())[1] for name in names}
    return {**means, "seeds": list(runs), "rmse_interval": half_widths, "by_seed": by_seed}


def _along_seed(datasets: Mapping[int, Any]) -> xr.Dataset:
    """Stack a dataset of each seed along the new dimension `seed`."""
    seeds = pd.Index(list(datasets), name="seed")
    return xr.concat(list(datasets.values()), seeds, data_vars="all", coords="minimal", compat="override", join="outer")


def _check_folder(folder: Path, config: Config) -> None:
    """Refuse a folder that holds other results than those of this experiment, with these seeds or others."""
    if (folder / SUMMARY).exists() and "by_seed" in read_run(folder).summary:
        refuse_changes(folder, stored_configuration(folder / "config.yaml"), config, also_free=r"cycling\.seeds?")
    else:
        check_folder(folder, False, [])


def _show_progress(progress: Progress, finished: int, seeds: int, done: int, total: int) -> None:
    """Show the progress of one seed's run as that of all of them, of which some are `finished`."""
    progress(finished * total + done, seeds * total)


def _result(runs: dict[int, RunResult], summary: dict[str, Any], folder: Path) -> SeedsResult:
    """Return the result of all seeds."""
    history = _along_seed({seed: run.history for seed, run in runs.items()})
    verification = None
    if all(run.verification is not None for run in runs.values()):
        verification = _along_seed({seed: run.verification for seed, run in runs.items()})
    return SeedsResult(runs, history, verification, summary, folder)


def run_seeds(
    config: Config, folder: Path, overwrite: bool, report: bool, progress: Progress | None
) -> tuple[RunResult | SeedsResult, Callable[[], tuple[Layout, Forecast]]]:
    """Run or resume an experiment with each of its seeds, and publish their pooled scores. One seed is a plain run.

    Return the result, and a function that gives the forecast from the last cycle of the last seed, with its layout.
    """
    assert config.cycling is not None
    seeds = config.cycling.seeds
    if seeds is None:
        return run_experiment(config, folder, overwrite, report, progress)
    with command() as record:
        if config.cycling.seed not in seeds:
            warn("cycling.seed has no effect on a run that has cycling.seeds.")
        claim(folder)
        if not overwrite:
            _check_folder(folder, config)
        runs = {}
        for finished, seed in enumerate(seeds):
            of_seed = variant(config, {"cycling.seed": seed})
            shown = partial(_show_progress, progress, finished, len(seeds)) if progress else None
            try:
                with warning_of(f"seed {seed}"):
                    runs[seed], forecast = run_experiment(
                        of_seed, folder / _folder_name(seed), overwrite, report, shown
                    )
            except DivergenceError as error:  # a mean over the seeds that survive would flatter the method
                raise DivergenceError(f"seed {seed}: {error}") from None

        minimising = sum(run.summary["timing"]["minimisation"] for run in runs.values())
        result = _result(runs, record.summary("cycling", config.method, minimising, _pooled_scores(runs)), folder)
        files = datasets_of(result)
        if report:
            from hybridvar.report.cycling import seeds_page

            scores = with_verification(result.history, result.verification)
            files["report.html"] = seeds_page(scores, result.summary, dump(config), list(map(_folder_name, seeds)))
        record.publish(folder, config, result.summary, files)
        return result, forecast
