"""Reading the results of a cycling run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.diagnostics.intervals import relative_change
from hybridvar.errors import InputError
from hybridvar.io.store.checkpoint import HISTORY
from hybridvar.io.store.results import FORMAT_VERSION, SUMMARY, finish_publishing, read_stored

VERIFICATION = "verification.nc"


@dataclass(frozen=True)
class StoredRun:
    summary: dict[str, Any]
    history: xr.Dataset | None  # none for a single analysis
    diagnostics: xr.Dataset | None


def read_history(folder: Path) -> xr.Dataset:
    history = read_stored(folder / HISTORY)
    if "group" in history.dims and "observed_units" not in history.coords:  # then it observed only the state itself
        history.coords["observed_units"] = "group", history["units"].sel(variable=history["observed"].values).values
    return history


def read_run(folder: Path) -> StoredRun:
    finish_publishing(folder)
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        version, kind = summary["format_version"], summary["kind"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: is not the output folder of a finished run: it has no readable {SUMMARY}."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(f"{folder}: has format version {version}. Upgrade hybridvar.")
    structure = read_stored(folder / "diagnostics.nc") if (folder / "diagnostics.nc").exists() else None
    history = read_history(folder) if kind == "cycling" else None
    if VERIFICATION in summary.get("files", ()):
        history = with_verification(read_history(folder), read_stored(folder / VERIFICATION))
    return StoredRun(summary, history, structure)


def with_verification(history: xr.Dataset, verification: xr.Dataset | None) -> xr.Dataset:
    """An outside model's history has some of the same names, by variable. Those by group take their place."""
    if verification is None:
        return history
    return verification.merge(
        history.drop_vars(verification.data_vars, errors="ignore"), compat="override", join="left"
    )


def after_spin_up(history: xr.Dataset, spin_up: int) -> xr.Dataset:
    return history.isel(cycle=slice(spin_up, None))


def mean_of(history: xr.Dataset, name: str, counts: str = "obs_count") -> xr.DataArray:
    """The mean over all the observations of all cycles, from the mean in each cycle."""
    return history[name].weighted(history[counts]).mean("cycle")


def has_truth(history: xr.Dataset) -> bool:
    return "rmse_analysis" in history


def errors_of(history: xr.Dataset, when: str | float) -> xr.DataArray:
    """In each cycle, of the `analysis`, the `background`, or the forecast of a lead time.

    With a truth it is the RMSE. Against reports it is the RMS departure, at withheld ones for the analysis. Cycles
    differ in their number of reports, so each then gets its share, to first order, of the RMS over all of them.
    """
    name = when if isinstance(when, str) else "forecast"
    own = history if isinstance(when, str) else history.sel(lead=when)
    if has_truth(history):
        return own[f"rmse_{name}"]
    name, counts = ("withheld_an", "withheld_count") if name == "analysis" else (name, "verifying_count")
    square = own[f"{name}_depar_square"]
    count, mean = own[counts].where(square.notnull()), mean_of(own, str(square.name), counts)
    return (count / count.mean("cycle") * (square / mean - 1) / 2 + 1) * mean**0.5


def change_of(history: xr.Dataset, reference: xr.Dataset, when: str | float) -> tuple[float, float]:
    """Of one variable's or group's error, in %, and its interval. Soundings come twice a day, so four of those do."""
    own, other = xr.align(errors_of(history, when), errors_of(reference, when), join="inner")
    return relative_change(own.values, other.values, 8 if has_truth(history) else 4)
