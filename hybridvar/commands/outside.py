"""Make the results of a program that cycles on files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.finished import RunResult
from hybridvar.commands.results.grib import grib_files
from hybridvar.commands.results.output import Record, datasets_of
from hybridvar.commands.running.cycles import (
    feedbacks_of,
    place_of,
)
from hybridvar.commands.running.outside.forecasts import leads_of
from hybridvar.commands.running.outside.stored import load_state
from hybridvar.commands.running.outside.system import analysis_times, first_messages, outside_cycles
from hybridvar.commands.summaries.assessment import assessment, mean_sums
from hybridvar.commands.summaries.doubts import doubt_cycles
from hybridvar.commands.summaries.outside import history_of, means_of
from hybridvar.commands.summaries.verification import verification_means, verification_of
from hybridvar.config import Config, dump
from hybridvar.cycling.loop import Progress
from hybridvar.io.fields.conventions import member_name
from hybridvar.io.store.biases import BIASES


def _as_grib(inputs: Inputs, folder: Path, times: list[np.datetime64], result: RunResult) -> dict[str, Any]:
    """Return the last analysis and members as GRIB files, without any variables that the program has added."""
    first_variables = load_state(place_of(folder, times[0]) / "analysis.nc").data_vars
    added = [name for name in result.analysis.data_vars if name not in first_variables]
    analysis = result.analysis.drop_vars(added)
    members = None if result.members is None else result.members.drop_vars(added, errors="ignore")
    member = None if members is None else member_name(members)
    return grib_files(inputs, first_messages(inputs, times), member, analysis, members, times=(times[0], times[-1]))


def _error_and_impact(
    config: Config, folder: Path, times: list[np.datetime64], summaries: list[dict[str, Any]]
) -> dict[str, Any]:
    """Return the means of the analysis error and the reports' impact over the cycles of these times and summaries."""
    sums = mean_sums(feedbacks_of(folder, times))
    errors = None
    draws = 0
    if config.analysis_error:
        errors = pd.DataFrame([summary["analysis_error"]["rms"] for summary in summaries]).mean().to_dict()
        draws = max(summary["analysis_error"].get("draws", 0) for summary in summaries)
    actual = None
    if config.impact:
        changes = [summary["impact"]["actual"] for summary in summaries if "impact" in summary]
        actual = pd.Series(changes, dtype=float).mean()
    return assessment(sums, errors, draws, actual, "withheld")


def _page(config: Config, folder: Path, times: list[np.datetime64], result: RunResult) -> str:
    """Return the text of the run's `report.html`, which links to the pages of its cycles."""
    from hybridvar.report.outside import outside_page
    from hybridvar.report.page import MainMap

    places = [place_of(Path(), time) for time in times]
    pages = [place.as_posix() for place in places if (folder / place / "report.html").exists()]
    last_map = MainMap.on(folder / places[-1] / "report.html")
    return outside_page(result.history, result.verification, result.summary, dump(config), pages, last_map)


def run_outside(
    inputs: Inputs, folder: Path, record: Record, overwrite: bool, report: bool, progress: Progress | None
) -> RunResult:
    """Run or resume the cycles of an outside model in a folder, and publish their scores with the last fields."""
    config = inputs.config
    assert config.cycling is not None
    times = analysis_times(inputs)
    summaries = [cycle.summary for cycle in outside_cycles(inputs, folder, overwrite, report, progress)]
    history = history_of(summaries, times)
    units = dict(zip(history["variable"].values, history["units"].values, strict=True))
    verification = verification_of(folder, times, np.array(list(leads_of(config))), units)

    means = means_of(history, config.cycling.spin_up)
    spin_up = means["spin_up"]
    doubt_cycles(times[spin_up:], [summary.get("doubts", ()) for summary in summaries[spin_up:]])
    if config.analysis_error or config.impact:
        means |= _error_and_impact(config, folder, times[spin_up:], summaries[spin_up:])
    means |= verification_means(verification, spin_up)
    minimising = sum(summary["timing"]["minimisation"] for summary in summaries)
    summary = record.summary("outside", config.method, minimising, means)

    last_place = place_of(folder, times[-1])
    last_fields: dict[str, Any] = {
        name: load_state(last_place / f"{name}.nc") if f"{name}.nc" in summaries[-1]["files"] else None
        for name in ("analysis", "increment", "members", "analysis_error")
    }
    result = RunResult(
        history, diagnostics=None, summary=summary, folder=folder, verification=verification, **last_fields
    )
    files = datasets_of(result)
    if config.grib_output:
        files |= _as_grib(inputs, folder, times, result)
    if config.observations.bias:
        files[BIASES] = (last_place / BIASES).read_text("utf-8")
    if report:
        files["report.html"] = _page(config, folder, times, result)
    record.publish(folder, config, summary, files)
    return result
