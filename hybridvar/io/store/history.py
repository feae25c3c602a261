"""Read back the results of a cycling run, and compare its errors with another's."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.diagnostics.intervals import independent_interval, relative_change
from hybridvar.errors import InputError, concerning
from hybridvar.io.store.checkpoint import HISTORY
from hybridvar.io.store.results import SUMMARY, finish_publishing, read_stored, require_known_format

VERIFICATION = "verification.nc"
# The fewest cycles that give an interval. Soundings come twice a day, so against reports four of those do.
_FEWEST_WITH_TRUTH = 8
_FEWEST_WITH_REPORTS = 4


@dataclass(frozen=True)
class StoredRun:
    """A StoredRun holds what a comparison reads from the folder of a finished command."""

    summary: dict[str, Any]
    history: xr.Dataset | None  # none for a single analysis
    diagnostics: xr.Dataset | None


def read_history(folder: Path) -> xr.Dataset:
    """Load the scores of each cycle. A history that was stored without the units of its groups gains them."""
    history = read_stored(folder / HISTORY)
    if "group" in history.dims and "observed_units" not in history.coords:  # then it observed only the state itself
        history.coords["observed_units"] = "group", history["units"].sel(variable=history["observed"].values).values
    return history


def read_run(folder: Path) -> StoredRun:
    """Load the summary of a finished command, with any history and diagnostics."""
    finish_publishing(folder)
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        version = summary["format_version"]
        kind = summary["kind"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: is not the output folder of a finished run: it has no readable {SUMMARY}."
        ) from None
    with concerning(folder):
        require_known_format(version)
    diagnostics = read_stored(folder / "diagnostics.nc") if (folder / "diagnostics.nc").exists() else None
    history = None
    if VERIFICATION in summary.get("files", ()):
        history = with_verification(read_history(folder), read_stored(folder / VERIFICATION))
    elif kind == "cycling":
        history = read_history(folder)
    return StoredRun(summary, history, diagnostics)


def with_verification(history: xr.Dataset, verification: xr.Dataset | None) -> xr.Dataset:
    """Join a history with its scores against real reports, if it has any.

    An outside model's history has some of the same names, by variable. Those by group take their place.
    """
    if verification is None:
        return history
    other_scores = history.drop_vars(verification.data_vars, errors="ignore")
    return verification.merge(other_scores, compat="override", join="left")


def after_spin_up(history: xr.Dataset, spin_up: int) -> xr.Dataset:
    """Return a history without its first `spin_up` cycles."""
    return history.isel(cycle=slice(spin_up, None))


def mean_of(history: xr.Dataset, name: str, counts: str = "obs_count") -> xr.DataArray:
    """Return the mean of a score over all the observations of all cycles, from its mean and count in each cycle."""
    return history[name].weighted(history[counts]).mean("cycle")


def over_seeds(history: xr.Dataset) -> xr.Dataset:
    """Return the mean over the seeds of each cycle's scores. The history of a single run comes back as it is."""
    if "seed" not in history.dims:
        return history
    means = history.mean("seed", keep_attrs=True)
    if "binned_count" in history:  # a bin holds other reports with each seed
        counts = history["binned_count"].fillna(0)
        binned = [name for name in history if str(name).startswith("binned_")]
        means.update(history[binned].weighted(counts).mean("seed"))
        means["binned_count"] = counts.sum("seed")
    return means


def has_truth(history: xr.Dataset) -> bool:
    """Return whether a history is that of a twin experiment."""
    return "rmse_analysis" in history


def errors_of(history: xr.Dataset, when: str | float) -> xr.DataArray:
    """Return the error in each cycle. `when` is "analysis", "background", or the lead time of a forecast in hours.

    With a truth it is the RMSE. Against reports it is the RMS departure, at withheld ones for the analysis. Cycles
    differ in their number of reports, so each then gets its share, to first order, of the RMS over all of them.
    """
    if not isinstance(when, str):
        history = history.sel(lead=when)
        when = "forecast"
    if has_truth(history):
        return history[f"rmse_{when}"]
    square_name = "withheld_an_depar_square" if when == "analysis" else f"{when}_depar_square"
    count_name = "withheld_count" if when == "analysis" else "verifying_count"
    square = history[square_name]
    count = history[count_name].where(square.notnull())
    mean_square = mean_of(history, square_name, count_name)
    relative_excess = count / count.mean("cycle") * (square / mean_square - 1) / 2
    return (relative_excess + 1) * mean_square**0.5


def change_of(history: xr.Dataset, reference: xr.Dataset, when: str | float) -> tuple[float, float]:
    """Return the change in error from a reference run, in %, and the half-width of its 95 % interval.

    Both histories are of one variable or group, and are compared over the cycles that they share. `when` is as in
    `errors_of`. The seeds of a twin have independent truths, so the interval is Student's over their mean changes.
    On real reports all seeds have the same weather, and the interval is that of their mean over time.
    """
    errors, reference_errors = xr.align(errors_of(history, when), errors_of(reference, when), join="inner")
    if "seed" in errors.dims and has_truth(history):
        change, half_width = independent_interval((errors - reference_errors).mean("cycle").values)
        per_cent = 100 / float(reference_errors.mean())
        return per_cent * change, per_cent * half_width
    if "seed" in errors.dims:
        errors = errors.mean("seed")
        reference_errors = reference_errors.mean("seed")
    fewest = _FEWEST_WITH_TRUTH if has_truth(history) else _FEWEST_WITH_REPORTS
    return relative_change(errors.values, reference_errors.values, fewest)
