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

from hybridvar.cycling.experiment import State
from hybridvar.errors import InputError
from hybridvar.filters.inflation import InflationState
from hybridvar.io.store.biases import biases_from, stored_biases
from hybridvar.io.store.results import CYCLING, FORMAT_VERSION, earlier_results, read_stored, remove, replacing
from hybridvar.observations.bias import BiasModel
from hybridvar.tuning.adaptive import Weight

HISTORY, CHECKPOINT = "history.nc", "checkpoint.nc"
LOCAL_INFLATION = "inflation.nc"  # in each cycle of an outside model
Record = Mapping[str, tuple[tuple[str, ...], Any]]
Labels = tuple[Mapping[str, Any], Mapping[str, str]]
_INFLATION = "factor", "excess", "trace", "inside"


def stored_inflation(state: InflationState) -> dict[str, float]:
    """As the checkpoint and the summary of a cycle hold it, under `memory`."""
    return dict(zip(_INFLATION, (state.factor, state.excess, state.trace, state.inside), strict=True))


def inflation_from(stored: Mapping[str, Any], prefix: str = "") -> InflationState:
    factor, excess, trace, inside = (float(stored[prefix + key]) for key in _INFLATION)
    return InflationState(factor=factor, excess=excess, trace=trace, inside=inside, local=stored.get(f"{prefix}local"))


def _stored(state: State) -> dict[str, Any]:
    arrays: dict[str, Any] = {"cycle": state.cycle, "truth": state.truth, "states": state.states, "hosts": state.hosts}
    arrays |= {"background": state.background, "covariance": state.covariance, "window": state.window}
    arrays |= {f"memory_{key}": own for key, own in stored_inflation(state.inflation).items()}
    arrays |= {"memory_local": state.inflation.local, "analysis_error": state.error}
    if state.weight:
        arrays |= {"weight_value": state.weight.value, "weight_information": state.weight.information}
    return arrays


def _write_history(target: Path, folder: Path, done: int, records: Sequence[Record], labels: Labels) -> None:
    """Write the records of the cycles after the first `done`. `labels` has their coordinates and attributes."""
    columns = {
        name: (("cycle", *dims), np.concatenate([each[name][1] for each in records]))
        for name, (dims, _) in records[0].items()
    }
    columns["cycle"] = (("cycle",), done + 1 + np.arange(len(next(iter(columns.values()))[1])))
    if done:
        shutil.copyfile(folder / HISTORY, target)
        with netCDF4.Dataset(target, "a") as file:
            if all(np.can_cast(values.dtype, file[name].dtype, "same_kind") for name, (_, values) in columns.items()):
                for name, (_, values) in columns.items():
                    file[name][done : done + len(values)] = values
                return
        # A score that began as whole numbers has fractions now, which appending would cut off.
        earlier = read_stored(folder / HISTORY).isel(cycle=slice(done))
        columns = {name: (dims, np.concatenate([earlier[name], own])) for name, (dims, own) in columns.items()}
    dataset = xr.Dataset(coords=labels[0], attrs={**labels[1], "hybridvar_format_version": FORMAT_VERSION})
    chunks = {name: {"chunksizes": (128, *values.shape[1:])} for name, (_, values) in columns.items()}
    dataset.assign(columns).to_netcdf(target, engine="netcdf4", unlimited_dims=["cycle"], encoding=chunks)


def save_cycles(
    folder: Path,
    done: int,
    records: Sequence[Record],
    labels: Labels,
    state: State,
    configuration: str,
    bias: BiasModel | None = None,
) -> None:
    """Both files are whole on the disk before anything that the folder held is touched."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
        for name, values in _stored(state).items()
        if values is not None
    }
    attrs = {"configuration": configuration, "hybridvar_format_version": FORMAT_VERSION}
    attrs |= {"biases": stored_biases(state.biases, bias)} if state.biases and bias else {}
    with (
        replacing(folder / "config.yaml") as keys,
        replacing(folder / CHECKPOINT) as checkpoint,
        replacing(folder / HISTORY) as history,
    ):
        keys.write_text(configuration, "utf-8")
        _write_history(history, folder, done, records, labels)
        xr.Dataset(variables, attrs=attrs).to_netcdf(checkpoint, engine="netcdf4")
        remove(folder, [name for name in earlier_results(folder) if not (done and name in CYCLING)])


def read_checkpoint(folder: Path) -> tuple[State, str]:
    """The state, and the configuration that made it."""
    dataset = read_stored(folder / CHECKPOINT)
    if read_stored(folder / HISTORY).sizes["cycle"] < dataset["cycle"]:
        raise InputError(f"{folder / HISTORY}: is shorter than the checkpoint.")
    own = {str(name): array.values for name, array in dataset.variables.items()}
    weight = Weight(float(own["weight_value"]), float(own["weight_information"])) if "weight_value" in own else None
    biases = biases_from(dataset.attrs["biases"]) if "biases" in dataset.attrs else None
    state = State(
        cycle=int(own["cycle"]),
        truth=own.get("truth"),
        states=own["states"],
        hosts=own.get("hosts"),
        background=own["background"],
        inflation=inflation_from(own, "memory_"),
        weight=weight,
        covariance=own.get("covariance"),
        window=own.get("window"),
        biases=biases,
        error=own.get("analysis_error"),
    )
    return state, dataset.attrs["configuration"]
