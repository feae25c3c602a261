"""Compare several finished runs side by side."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.reading.inputs import PathLike
from hybridvar.commands.results.output import command
from hybridvar.commands.results.shown import Shown
from hybridvar.config import Config, differing_settings, load
from hybridvar.errors import InputError, warn
from hybridvar.io.store.history import StoredRun, after_spin_up, change_of, errors_of, has_truth, over_seeds, read_run
from hybridvar.io.store.results import SUMMARY, write_file
from hybridvar.io.text import read_bytes

# The keys in which paired runs must agree: twin experiments, and runs on real reports.
_TRUTH = (
    "model.name",
    "model.parameters",
    "model.truth",
    "truth",
    "observations.networks",
    "cycling.slots",
    "cycling.every",
)
_REPORTS = ("observations.files", "observations.optional", "observations.withhold", "observations.exclude")
_NO_SETTING = re.compile(r"output|.*\.folder|(tuning|parallel)\..*")  # keys that do not affect a run's results
_TITLE_WITHIN = 400  # bytes from the start of a page


@dataclass(frozen=True)
class Comparison(Shown):
    """A Comparison holds the scores of several runs beside those of the first."""

    table: pd.DataFrame
    histories: dict[str, xr.Dataset]  # over the cycles compared
    summary: dict[str, Any]
    page: Path | None


def _read_runs(folders: Sequence[Path]) -> dict[str, StoredRun]:
    """Read the runs, each under its folder's name or, if two of those are the same, under its whole path."""
    if not folders or len({folder.resolve() for folder in folders}) < len(folders):
        raise InputError("give one or more output folders, each once.")
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = list(map(str, folders))
    return {name: read_run(folder) for name, folder in zip(names, folders, strict=True)}


def _common_kind(runs: dict[str, StoredRun]) -> str:
    """Return "cycling" or "analysis", which all runs must be. One with an outside model counts as cycling."""
    kinds = {run.summary["kind"].replace("outside", "cycling") for run in runs.values()}
    if kinds not in ({"cycling"}, {"analysis"}):
        raise InputError(
            f"the runs must all be cycling experiments or all analyses, not {' and '.join(sorted(kinds))}."
        )
    return kinds.pop()


def _is_comparison(page: Path) -> bool:
    """Return whether a file is the page of an earlier comparison, and not part of a run's results."""
    return not (page.parent / SUMMARY).exists() and b"<title>Comparison" in read_bytes(page, _TITLE_WITHIN)


def _page_path(output: PathLike, overwrite: bool) -> Path:
    """Return where the page goes. Without `overwrite`, it may replace only an earlier comparison."""
    path = Path(output)
    if path.suffix != ".html":
        path /= "report.html"
    if path.exists() and not overwrite and not _is_comparison(path):
        raise InputError(
            f"{path}: is not an earlier comparison. Replace it with --overwrite, or choose another --output."
        )
    return path


def _reads(config: Config, key: str) -> bool:
    """Return whether a key can affect a run's results. Only a hybrid has weights."""
    if key.startswith(("hybrid.static_weight", "hybrid.ensemble_weight")):
        return config.traits.covariance == "hybrid"
    return not _NO_SETTING.fullmatch(key)


def _differences(configs: dict[str, Config]) -> list[dict[str, Any]]:
    """Return a row for each run and each setting in which it differs from the first run."""
    reference = next(iter(configs.values()))
    rows = []
    for name, config in configs.items():
        for key, (value, in_reference) in differing_settings(config, reference).items():
            value = value if _reads(config, key) else None
            in_reference = in_reference if _reads(reference, key) else None
            if value != in_reference:
                rows.append({"run": name, "setting": key, "value": value, "in_the_first_run": in_reference})
    return rows


def _warn_of_unpaired(histories: dict[str, xr.Dataset], configs: Sequence[Config], folders: Sequence[Path]) -> None:
    """Warn of each run that may have another truth, or other reports, than the first."""
    paired_keys: tuple[str, ...] = _REPORTS
    if has_truth(next(iter(histories.values()))):
        has_seeds = any("seed" in history.dims for history in histories.values())  # which are matched one by one
        paired_keys = _TRUTH if has_seeds else (*_TRUTH, "cycling.seed")
    for folder, config in zip(folders[1:], configs[1:], strict=True):
        key = next((key for key in differing_settings(config, configs[0]) if key.startswith(paired_keys)), None)
        if key:
            warn(f"{folder} differs from {folders[0]} in {key}, so their truth or observations may not be paired.")


def _common_seeds(histories: dict[str, xr.Dataset], configs: dict[str, Config]) -> dict[str, xr.Dataset]:
    """Return the histories of the seeds that all runs have, if any run has several. One seed alone is no dimension."""
    if not any("seed" in history.dims for history in histories.values()):
        return histories
    stacked = {}
    for name, history in histories.items():
        cycling = configs[name].cycling
        assert cycling is not None
        stacked[name] = history if "seed" in history.dims else history.expand_dims(seed=[cycling.seed])
    seeds_by_run = [set(history["seed"].values.tolist()) for history in stacked.values()]
    common = sorted(set.intersection(*seeds_by_run))
    if not common:
        raise InputError("the runs share no seed, so they cannot be paired. Give them the same cycling.seeds.")
    if len(common) < len(set.union(*seeds_by_run)):
        warn(f"Only the seeds that all runs have are compared: {', '.join(map(str, common))}.")
    chosen = common if len(common) > 1 else common[0]
    return {name: history.sel(seed=chosen, drop=True) for name, history in stacked.items()}


def _common_cycles(runs: dict[str, StoredRun]) -> dict[str, xr.Dataset]:
    """Return the histories over the cycles that are past the spin-up in all runs, or refuse runs that do not match."""
    histories = {name: run.history for name, run in runs.items() if run.history is not None}
    spin_up = max(run.summary["spin_up"] for run in runs.values())
    last = min(run.summary["cycles"] for run in runs.values())
    if spin_up >= last:
        raise InputError(
            f"the runs share no cycle after their spin-ups: one ends at {last}, another spins up for {spin_up}."
        )
    if len(histories) < len(runs):
        raise InputError(f"{min(set(runs) - set(histories))} has no scores against reports, so it cannot be compared.")
    is_twin = [has_truth(history) for history in histories.values()]
    if all(is_twin):
        if len({tuple(run.summary["variables"]) for run in runs.values()}) > 1:
            raise InputError("the runs have different variables, and cannot be compared.")
    elif any(is_twin):
        raise InputError("a twin experiment cannot be compared with a run on real reports.")
    elif len({tuple(history["time"].values[:last]) for history in histories.values()}) > 1:
        raise InputError("the runs have their cycles at different times, and cannot be compared.")
    return {name: after_spin_up(history.isel(cycle=slice(last)), spin_up) for name, history in histories.items()}


def _scores(histories: dict[str, xr.Dataset], when: str | float) -> list[dict[str, Any]]:
    """Return each run's RMSE, and its change from the first run's in per cent, with the ends of that change's interval.

    There is a row for each run and variable, or for each run and group of real reports. `when` is "analysis",
    "background", or a forecast's lead time in hours.
    """
    reference = next(iter(histories.values()))
    dimension = "variable" if has_truth(reference) else "group"
    lead_of = {"analysis": 0, "background": float(reference["lead"][0])}
    rows = []
    for label in reference[dimension].values:
        for name, history in histories.items():
            if label not in history[dimension].values:
                continue
            scored = history.sel({dimension: label})
            errors = errors_of(scored, when)
            if errors.isnull().all():
                continue
            change = half_width = np.nan
            if history is not reference:
                change, half_width = change_of(scored, reference.sel({dimension: label}), when)
            rows.append(
                {
                    "variable": str(label),
                    "run": name,
                    "lead_h": lead_of.get(str(when), when),
                    "RMSE": float(errors.where(np.isfinite(errors)).mean()),
                    "change_%": change,
                    "from_%": change - half_width,
                    "to_%": change + half_width,
                }
            )
    return rows


def _region_scores(histories: dict[str, xr.Dataset]) -> list[dict[str, Any]]:
    """Return the analyses' scores in each region that all the runs have scored."""
    by_run: list[list[str]] = [
        history["region"].values.tolist() if "region" in history.dims else [] for history in histories.values()
    ]
    rows = []
    for region in by_run[0]:
        if all(region in regions for regions in by_run):
            in_region = {
                name: history.assign(rmse_analysis=history["rmse_by_region"].sel(region=region, drop=True))
                for name, history in histories.items()
            }
            rows += [{"region": region, **row} for row in _scores(in_region, "analysis")]
    return rows


def _cycling_scores(histories: dict[str, xr.Dataset]) -> dict[str, Any]:
    """Return the scores of the analyses and of the longest forecast that all runs have.

    On real reports, those of the backgrounds come first, with the group that has the most reports.
    """
    reference = next(iter(histories.values()))
    scores: dict[str, Any] = {}
    if not has_truth(reference):
        scores["background_scores"] = _scores(histories, "background")
        scores["commonest"] = over_seeds(reference)["verifying_count"].sum("cycle").idxmax().item()
    scores["scores"] = _scores(histories, "analysis")
    if region_scores := _region_scores(histories):
        scores["region_scores"] = region_scores
    common_leads = set.intersection(*(set(history["lead"].values) for history in histories.values()))
    scores["forecast_scores"] = _scores(histories, float(max(common_leads))) if common_leads else []
    if "seed" in reference.dims:
        scores["seeds"] = reference["seed"].values
    return scores


def _fits(runs: dict[str, StoredRun]) -> list[dict[str, Any]]:
    """Return the RMS departures from the background and from the analysis, for each run, status and variable."""
    rows = []
    for name, run in runs.items():
        for status, by_variable in run.summary["departures"].items():
            for variable, fit in by_variable.items():
                rows.append(
                    {
                        "run": name,
                        "final_J": run.summary["cost"]["final"],
                        "variable": variable,
                        "status": status,
                        "count": fit["count"],
                        "background_RMS": fit["background"]["rms"],
                        "analysis_RMS": fit["analysis"]["rms"],
                    }
                )
    return rows


def compare(
    runs: Sequence[PathLike],
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    figures: PathLike | None = None,
) -> Comparison:
    """Compare finished runs with the first. `output` is a folder or an .html file for the page.

    `figures` is a folder for the page's figures of cycling runs, each as PDF and as SVG.
    """
    with command() as record:
        folders = [Path(runs)] if isinstance(runs, str | Path) else [Path(folder) for folder in runs]
        stored = _read_runs(folders)
        kind = _common_kind(stored)
        path = None if output is None else _page_path(output, overwrite)
        if figures is not None and kind != "cycling":
            raise InputError("--figures needs cycling runs, since a comparison of analyses has only tables.")
        configs = {name: load(folder / "config.yaml") for name, folder in zip(stored, folders, strict=True)}
        histories = {}
        if kind == "cycling":
            histories = _common_cycles(stored)
            _warn_of_unpaired(histories, list(configs.values()), folders)
            histories = _common_seeds(histories, configs)
        content = _cycling_scores(histories) if histories else {"fits": _fits(stored)}
        content["differences"] = _differences(configs)
        methods = ", ".join(run.summary["method"] for run in stored.values())
        summary = record.summary("comparison", methods, 0.0, content)
        if path is not None or figures is not None:
            from hybridvar.report.cycling import comparison_sections
            from hybridvar.report.page import page, vector_files

            sections = comparison_sections(histories, {name: run.diagnostics for name, run in stored.items()})
            if path is not None:
                write_file(path, page("Comparison", summary, sections))
            if figures is not None:
                for name, write in vector_files(sections).items():
                    write_file(Path(figures) / name, write)
        main_rows = next(iter(content.values()))
        return Comparison(pd.DataFrame(main_rows), histories, summary, path)
