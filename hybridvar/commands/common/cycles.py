"""What the two kinds of run on real reports share: their dated files, and the folder of each cycle."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.common.resuming import resuming
from hybridvar.config import Config
from hybridvar.errors import InputError, concerning
from hybridvar.io.paths import dated, expand, is_dated
from hybridvar.io.store import results

CYCLES, FEEDBACK = "cycles", "feedback.nc"
_DATED = f"{'[0-9]' * 8}T{'[0-9]' * 4}"


def place_of(folder: Path, time: np.datetime64) -> Path:
    return folder / CYCLES / pd.Timestamp(time).strftime("%Y%m%dT%H%M")


def feedbacks_of(folder: Path, times: Iterable[np.datetime64]) -> Iterator[xr.Dataset]:
    for time in times:
        with resuming():
            feedback = results.read_stored(place_of(folder, time) / FEEDBACK, resuming=True)
        yield feedback


def files_at(paths: Iterable[Path], time: np.datetime64) -> tuple[list[Path], list[Path]]:
    """The files that there are for this time, and the dated ones that are missing."""
    found, missing = [], []
    for path in paths:
        try:
            found += expand([dated(path, time)])
        except InputError:
            if not is_dated(path):
                raise
            missing.append(dated(path, time))
    return found, missing


def require_reports(config: Config, times: Sequence[np.datetime64]) -> None:
    paths = config.observations.files or ()
    with concerning("observations.files"):
        if paths and not any(files_at(paths, time)[0] for time in times):
            raise InputError(f"no cycle has any. The first would be {files_at(paths, times[0])[1][0]}.")


def refuse_to_replace(folder: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """A run that starts afresh clears the cycles' folders. One that was killed early has left only its feedback."""
    if any(folder.resolve() / CYCLES in path.resolve().parents for path in inputs):
        raise InputError(f"{folder}: holds an input, and the results would replace it. Choose another --output.")
    held = (path for path in (folder / CYCLES).glob(f"{_DATED}/*") if path.name != f".{FEEDBACK}.partial")
    if not overwrite and any(path.name != FEEDBACK or not results.is_ours(path) for path in held):
        raise InputError(
            f"{folder / CYCLES}: holds other results. Replace them with --overwrite, or choose another --output."
        )


def clear(folder: Path) -> None:
    with results.writing(folder):
        results.remove(folder, [*results.earlier_results(folder), f"{CYCLES}/config.yaml"])
        for place in (folder / CYCLES).glob(_DATED):
            shutil.rmtree(place)
