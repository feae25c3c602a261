"""The two files that let a cycling run resume. Each is replaced whole, so a kill at any moment leaves both valid.

The history is written first. Cycles that it holds beyond the checkpoint are written again, with the same values.
"""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.results import CYCLING, FORMAT_VERSION, earlier_results, read_stored, remove, replacing

HISTORY, CHECKPOINT = "history.nc", "checkpoint.nc"
Record = Mapping[str, tuple[tuple[str, ...], Any]]


def _write_history(target: Path, folder: Path, done: int, records: Sequence[Record], labels: xr.Dataset) -> None:
    """Write the records of the cycles after the first `done`. `labels` has their coordinates and attributes."""
    columns = {
        name: (("cycle", *dims), np.concatenate([each[name][1] for each in records]))
        for name, (dims, _) in records[0].items()
    }
    columns["cycle"] = (("cycle",), done + 1 + np.arange(len(next(iter(columns.values()))[1])))
    if not done:
        dataset = labels.assign(columns).assign_attrs(hybridvar_format_version=FORMAT_VERSION)
        chunks = {name: {"chunksizes": (128, *values.shape[1:])} for name, (_, values) in columns.items()}
        dataset.to_netcdf(target, engine="netcdf4", unlimited_dims=["cycle"], encoding=chunks)
        return
    shutil.copyfile(folder / HISTORY, target)
    with netCDF4.Dataset(target, "a") as file:
        for name, (_, values) in columns.items():
            file[name][done : done + len(values)] = values


def save_cycles(
    folder: Path,
    done: int,
    records: Sequence[Record],
    labels: xr.Dataset,
    arrays: Mapping[str, Array | float | None],
    configuration: str,
) -> None:
    """Both files are whole on the disk before anything that the folder held is touched."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
        for name, values in arrays.items()
        if values is not None
    }
    attrs = {"configuration": configuration, "hybridvar_format_version": FORMAT_VERSION}
    with (
        replacing(folder / "config.yaml") as keys,
        replacing(folder / CHECKPOINT) as checkpoint,
        replacing(folder / HISTORY) as history,
    ):
        keys.write_text(configuration, "utf-8")
        _write_history(history, folder, done, records, labels)
        xr.Dataset(variables, attrs=attrs).to_netcdf(checkpoint, engine="netcdf4")
        remove(folder, [name for name in earlier_results(folder) if not (done and name in CYCLING)])


def read_checkpoint(folder: Path) -> tuple[dict[str, Array], str]:
    """The arrays, and the configuration that made them."""
    dataset = read_stored(folder / CHECKPOINT)
    if read_stored(folder / HISTORY).sizes["cycle"] < dataset["cycle"]:
        raise InputError(f"{folder / HISTORY}: is shorter than the checkpoint.")
    return {str(name): array.values for name, array in dataset.variables.items()}, dataset.attrs["configuration"]
