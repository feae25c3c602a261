"""The files of a finished cycle are sealed here, and read back."""

from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.commands.results.resuming import resuming
from hybridvar.commands.running.cycles import FEEDBACK
from hybridvar.errors import concerning
from hybridvar.io.store import checksums, results
from hybridvar.io.store.biases import BIASES
from hybridvar.io.store.checkpoint import LOCAL_INFLATION
from hybridvar.io.store.history import read_run
from hybridvar.io.text import reading_as

_SMALL_FILES = (results.SUMMARY, FEEDBACK, BIASES, LOCAL_INFLATION)  # of a cycle, all read by a run that resumes


def load_state(path: Path) -> xr.Dataset:
    """Load a state that an earlier cycle left. Refuse one that is missing or damaged."""
    with resuming():
        checksums.require_unchanged(path)
        with concerning(path), reading_as("NetCDF", RuntimeError):
            return xr.load_dataset(path, decode_timedelta=False)


def write_checksums(place: Path) -> None:
    """Store the checksum of each file of a cycle's analysis that a later cycle, or the end of the run, may read."""
    for name in (results.SUMMARY, *read_run(place).summary["files"]):
        if name.endswith((".nc", ".json")):
            results.write_checksum(place / name)


def checked_summary(place: Path) -> dict[str, Any]:
    """Return the summary of a finished cycle, once its small files are known to be whole."""
    with resuming():
        checksums.require_unchanged(place / results.SUMMARY)
        summary = read_run(place).summary
        for name in summary["files"]:
            if name in _SMALL_FILES:
                checksums.require_unchanged(place / name)
    return summary
