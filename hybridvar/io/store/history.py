"""Reading the results of a cycling run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.errors import InputError
from hybridvar.io.store.checkpoint import HISTORY
from hybridvar.io.store.results import FORMAT_VERSION, SUMMARY, finish_publishing, read_stored


@dataclass(frozen=True)
class StoredRun:
    summary: dict[str, Any]
    history: xr.Dataset | None  # none for a single analysis
    diagnostics: xr.Dataset | None


def read_history(folder: Path) -> xr.Dataset:
    history = read_stored(folder / HISTORY)
    if "observed_units" not in history.coords:  # such a file has observations of the state's variables alone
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
    return StoredRun(summary, read_history(folder) if kind == "cycling" else None, structure)


def after_spin_up(history: xr.Dataset, spin_up: int) -> xr.Dataset:
    return history.isel(cycle=slice(spin_up, None))


def pooled(history: xr.Dataset, name: str, counts: str = "obs_count") -> xr.DataArray:
    """The mean over all the observations of all cycles, from the mean in each cycle."""
    return history[name].weighted(history[counts]).mean("cycle")
