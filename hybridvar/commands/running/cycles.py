"""Both kinds of run on real reports find their dated files here, and the folder of each cycle."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.commands.results.resuming import resuming
from hybridvar.config import Config
from hybridvar.errors import InputError, concerning
from hybridvar.io.paths import dated, expand, is_dated
from hybridvar.io.store import results

CYCLES = "cycles"
FEEDBACK = "feedback.nc"
_DATED = f"{'[0-9]' * 8}T{'[0-9]' * 4}"  # the pattern of the names of the cycles' folders


def place_of(folder: Path, time: np.datetime64) -> Path:
    """Return the folder of the cycle at this time, within the run's folder."""
    return folder / CYCLES / pd.Timestamp(time).strftime("%Y%m%dT%H%M")


def feedbacks_of(folder: Path, times: Iterable[np.datetime64]) -> Iterator[xr.Dataset]:
    """Yield the stored feedback of the cycles at these times. Refuse one that is missing or damaged."""
    for time in times:
        with resuming():
            feedback = results.read_stored(place_of(folder, time) / FEEDBACK, resuming=True)
        yield feedback


def files_at(paths: Iterable[Path], time: np.datetime64) -> tuple[list[Path], list[Path]]:
    """Return the files that there are for this time, and the dated ones that are missing.

    A path without a date pattern must be there.
    """
    present = []
    missing = []
    for path in paths:
        try:
            present += expand([dated(path, time)])
        except InputError:
            if not is_dated(path):
                raise
            missing.append(dated(path, time))
    return present, missing


def require_reports(config: Config, times: Sequence[np.datetime64]) -> None:
    """Refuse a run that names files of observations, but finds none at any of these times."""
    paths = config.observations.files
    if not paths:
        return
    with concerning("observations.files"):
        for time in times:
            present, _ = files_at(paths, time)
            if present:
                return
        _, missing = files_at(paths, times[0])
        raise InputError(f"no cycle has any. The first would be {missing[0]}.")


def _is_left_over(path: Path) -> bool:
    """Return whether a file in a cycle's folder is only the feedback of a run that was killed before its checkpoint."""
    return path.name == f".{FEEDBACK}.partial" or (path.name == FEEDBACK and results.is_ours(path))


def refuse_to_replace(folder: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse to start afresh, which clears the cycles' folders, if they hold an input or results not to `overwrite`."""
    if any(folder.resolve() / CYCLES in path.resolve().parents for path in inputs):
        raise InputError(f"{folder}: holds an input, and the results would replace it. Choose another --output.")
    if not overwrite and not all(map(_is_left_over, (folder / CYCLES).glob(f"{_DATED}/*"))):
        raise InputError(
            f"{folder / CYCLES}: holds other results. Replace them with --overwrite, or choose another --output."
        )


def clear(folder: Path) -> None:
    """Delete a run's earlier results, and the folders of its cycles."""
    with results.writing(folder):
        results.remove(folder, [*results.earlier_results(folder), f"{CYCLES}/config.yaml"])
        for place in (folder / CYCLES).glob(_DATED):
            shutil.rmtree(place)
