"""Several finished runs side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.common.inputs import PathLike
from hybridvar.commands.common.output import command
from hybridvar.commands.common.shown import Shown
from hybridvar.config import differences, load
from hybridvar.diagnostics.intervals import mean_interval
from hybridvar.errors import InputError, warn
from hybridvar.io.store.history import StoredRun, after_spin_up, change_of, errors_of, has_truth, read_run
from hybridvar.io.store.results import SUMMARY, write_file
from hybridvar.io.text import read_bytes, read_text

_TRUTH = ("model.name", "model.parameters", "model.truth", "cycling.seed", "observations.networks", "cycling.slots")
_REPORTS = ("observations.files", "observations.withhold", "observations.exclude")


@dataclass(frozen=True)
class Comparison(Shown):
    table: pd.DataFrame
    histories: dict[str, xr.Dataset]  # over the cycles compared
    summary: dict[str, Any]
    page: Path | None


def _common_cycles(runs: dict[str, StoredRun], folders: Sequence[Path]) -> dict[str, xr.Dataset]:
    """The histories over the cycles that are past the spin-up in all of them."""
    histories = {name: run.history for name, run in runs.items() if run.history is not None}
    first = max(run.summary["spin_up"] for run in runs.values())
    last = min(run.summary["cycles"] for run in runs.values())
    if first >= last:
        raise InputError(
            f"the runs share no cycle after their spin-ups: one ends at {last}, another spins up for {first}."
        )
    if len(histories) < len(runs):
        raise InputError(f"{min(set(runs) - set(histories))} has no scores against reports, so it cannot be compared.")
    if len(twins := set(map(has_truth, histories.values()))) > 1:
        raise InputError("a twin experiment cannot be compared with a run on real reports.")
    if twins == {False} and len({tuple(own["time"].values[:last]) for own in histories.values()}) > 1:
        raise InputError("the runs have their cycles at different times, and cannot be compared.")
    if twins == {True} and len({tuple(run.summary["variables"]) for run in runs.values()}) > 1:
        raise InputError("the runs have different variables, and cannot be compared.")
    reference = read_text(folders[0] / "config.yaml")
    for folder in folders[1:]:
        changed = differences(reference, load(folder / "config.yaml"), folders[0])
        if keys := [key for key in changed if key.startswith(_TRUTH if twins == {True} else _REPORTS)]:
            warn(f"{folder} differs from {folders[0]} in {keys[0]}, so their truth or observations may not be paired.")
    return {name: after_spin_up(history.isel(cycle=slice(last)), first) for name, history in histories.items()}


def _scores(histories: dict[str, xr.Dataset], when: str | float) -> list[dict[str, Any]]:
    """For each variable, or for each group of real reports."""
    rows, reference = [], next(iter(histories.values()))
    along = "variable" if has_truth(reference) else "group"
    lead = {"analysis": 0, "background": float(reference["lead"][0])}.get(str(when), when)
    for key in reference[along].values:
        for name, history in histories.items():
            if key not in history[along].values or errors_of(own := history.sel({along: key}), when).isnull().all():
                continue
            other = reference.sel({along: key})
            change, half = (np.nan, np.nan) if history is reference else change_of(own, other, when)
            error = mean_interval(errors_of(own, when).values)[0]
            row = {"variable": str(key), "run": name, "lead_h": lead, "RMSE": error}
            rows.append(row | {"change_%": change, "from_%": change - half, "to_%": change + half})
    return rows


def _fits(runs: dict[str, StoredRun]) -> list[dict[str, Any]]:
    return [
        {"run": name, "final_J": run.summary["cost"]["final"], "variable": variable, "status": status}
        | {"count": fit["count"], "background_RMS": fit["background"]["rms"], "analysis_RMS": fit["analysis"]["rms"]}
        for name, run in runs.items()
        for status, variables in run.summary["departures"].items()
        for variable, fit in variables.items()
    ]


def _is_comparison(page: Path) -> bool:
    return not (page.parent / SUMMARY).exists() and b"<title>Comparison" in read_bytes(page, 400)


def compare(runs: Sequence[PathLike], *, output: PathLike | None = None, overwrite: bool = False) -> Comparison:
    """Compare finished runs with the first. `output` is a folder or an .html file for the page."""
    with command() as record:
        folders = [Path(folder) for folder in ([runs] if isinstance(runs, str | Path) else runs)]
        if not folders or len({folder.resolve() for folder in folders}) < len(folders):
            raise InputError("give one or more output folders, each once.")
        short = [folder.resolve().name for folder in folders]
        names = short if len(set(short)) == len(short) else list(map(str, folders))
        stored = {name: read_run(folder) for name, folder in zip(names, folders, strict=True)}
        kinds = {run.summary["kind"].replace("outside", "cycling") for run in stored.values()}
        if kinds not in ({"cycling"}, {"analysis"}):
            raise InputError(
                f"the runs must all be cycling experiments or all analyses, not {' and '.join(sorted(kinds))}."
            )
        path = None if output is None else Path(output)
        if path is not None and path.suffix != ".html":
            path /= "report.html"
        if path is not None and path.exists() and not overwrite and not _is_comparison(path):
            raise InputError(
                f"{path}: is not an earlier comparison. Replace it with --overwrite, or choose another --output."
            )

        histories = _common_cycles(stored, folders) if kinds == {"cycling"} else {}
        content = {} if histories else {"fits": _fits(stored)}
        if histories:
            if not has_truth(first := next(iter(histories.values()))):
                content["background_scores"] = _scores(histories, "background")
                content["commonest"] = first["verifying_count"].sum("cycle").idxmax().item()
            content["scores"] = _scores(histories, "analysis")
            lead = max(set.intersection(*(set(each["lead"].values) for each in histories.values())), default=None)
            content["forecast_scores"] = [] if lead is None else _scores(histories, float(lead))
        methods = ", ".join(run.summary["method"] for run in stored.values())
        summary = record.summary("comparison", methods, 0.0, content)
        if path is not None:
            from hybridvar.report.cycling import comparison_page

            structures = {name: run.diagnostics for name, run in stored.items()}
            write_file(path, comparison_page(histories, summary, structures=structures))
        return Comparison(pd.DataFrame(next(iter(content.values()))), histories, summary, path)
