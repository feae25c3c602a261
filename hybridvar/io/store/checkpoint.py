"""Keep the two files from which a cycling run resumes. Each is replaced whole, so a kill leaves both valid.

The history is written first. Cycles that it holds beyond the checkpoint are written again, with the same values. Both
files are sealed with a checksum.
"""

import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.estimates import ParameterEstimate
from hybridvar.cycling.initialisation import Initialised
from hybridvar.cycling.state import State
from hybridvar.errors import InputError, concerning
from hybridvar.filters.inflation import InflationState
from hybridvar.io.store import checksums
from hybridvar.io.store.biases import biases_from, stored_biases
from hybridvar.io.store.results import CYCLING, FORMAT_VERSION, earlier_results, read_stored, remove, replacing
from hybridvar.observations.bias import BiasModel
from hybridvar.tuning.adaptive import WeightEstimate

HISTORY = "history.nc"
CHECKPOINT = "checkpoint.nc"
LOCAL_INFLATION = "inflation.nc"  # in each cycle of an outside model
_MARKS = {"hybridvar_format_version": FORMAT_VERSION, checksums.SEALED: 1}
_CYCLES_IN_A_CHUNK = 128

# The scores of one or more cycles: each has its dimensions, and values with an axis of cycles in front of those.
ScoreRecord = Mapping[str, tuple[tuple[str, ...], Any]]
Labels = tuple[Mapping[str, Any], Mapping[str, str]]  # the coordinates of the scores, and the history's attributes
_Columns = dict[str, tuple[tuple[str, ...], Array]]  # like a record, with `cycle` among the dimensions


def stored_inflation(state: InflationState) -> dict[str, float]:
    """Return the numbers of adaptive inflation as a checkpoint and a cycle's summary hold them, under `memory`."""
    return {"factor": state.factor, "excess": state.excess, "trace": state.trace, "inside": state.inside}


def inflation_from(stored: Mapping[str, Any], prefix: str = "") -> InflationState:
    """Return the state of adaptive inflation from its stored values, whose keys start with `prefix`."""
    return InflationState(
        factor=float(stored[f"{prefix}factor"]),
        excess=float(stored[f"{prefix}excess"]),
        trace=float(stored[f"{prefix}trace"]),
        inside=float(stored[f"{prefix}inside"]),
        local=stored.get(f"{prefix}local"),
    )


def _checkpoint_of(state: State, configuration: str, bias: BiasModel | None) -> xr.Dataset:
    """Return a state as the checkpoint holds it. Each array has dimensions of its own."""
    arrays: dict[str, Any] = {
        "cycle": state.cycle,
        "truth": state.truth,
        "states": state.states,
        "hosts": state.hosts,
        "background": state.background,
        "covariance": state.covariance,
        "window": state.window,
        **{f"memory_{key}": value for key, value in stored_inflation(state.inflation).items()},
        "memory_local": state.inflation.local,
        "analysis_error": state.error,
    }
    if state.weight:
        arrays["weight_value"] = state.weight.value
        arrays["weight_information"] = state.weight.information
    if state.estimate:
        arrays["estimate_mean"] = state.estimate.mean
        arrays["estimate_covariance"] = state.estimate.covariance
        arrays["estimate_sensitivity"] = state.estimate.sensitivity
    for name, initialised in ("initialised", state.initialised), ("initialised_host", state.initialised_hosts):
        if initialised:
            arrays[f"{name}_states"] = initialised.states
            arrays[f"{name}_increments"] = initialised.increments
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
        for name, values in arrays.items()
        if values is not None
    }
    attrs = {"configuration": configuration, **_MARKS}
    if state.biases and bias:
        attrs["biases"] = stored_biases(state.biases, bias)
    return xr.Dataset(variables, attrs=attrs)


def _initialised_from(arrays: Mapping[str, Array], name: str) -> Initialised | None:
    """Return any initialised states that a checkpoint holds under this name, with their increments."""
    states = arrays.get(f"{name}_states")
    return None if states is None else Initialised(states, arrays.get(f"{name}_increments"))


def _state_from(checkpoint: xr.Dataset) -> State:
    """Return the state that a checkpoint holds."""
    arrays = {str(name): variable.values for name, variable in checkpoint.variables.items()}
    weight = None
    if "weight_value" in arrays:
        weight = WeightEstimate(float(arrays["weight_value"]), float(arrays["weight_information"]))
    estimate = None
    if "estimate_mean" in arrays:
        estimate = ParameterEstimate(
            arrays["estimate_mean"], arrays["estimate_covariance"], arrays["estimate_sensitivity"]
        )
    return State(
        cycle=int(arrays["cycle"]),
        truth=arrays.get("truth"),
        states=arrays["states"],
        hosts=arrays.get("hosts"),
        background=arrays["background"],
        inflation=inflation_from(arrays, "memory_"),
        weight=weight,
        covariance=arrays.get("covariance"),
        window=arrays.get("window"),
        biases=biases_from(checkpoint.attrs["biases"]) if "biases" in checkpoint.attrs else None,
        error=arrays.get("analysis_error"),
        estimate=estimate,
        initialised=_initialised_from(arrays, "initialised"),
        initialised_hosts=_initialised_from(arrays, "initialised_host"),
    )


def _columns_of(records: Sequence[ScoreRecord], done: int) -> _Columns:
    """Join the records of the cycles after the first `done`, and number those cycles."""
    columns = {
        name: (("cycle", *dims), np.concatenate([record[name][1] for record in records]))
        for name, (dims, _) in records[0].items()
    }
    _, any_score = next(iter(columns.values()))
    columns["cycle"] = (("cycle",), done + 1 + np.arange(len(any_score)))
    return columns


def _append(history: Path, columns: _Columns, done: int) -> bool:
    """Write scores into a history after its first `done` cycles. Return False, and write none, if one does not fit.

    A score that began as whole numbers may have fractions now, which appending would cut off.
    """
    with netCDF4.Dataset(history, "a") as file:
        if not all(np.can_cast(values.dtype, file[name].dtype, "same_kind") for name, (_, values) in columns.items()):
            return False
        file.setncattr(checksums.SEALED, 1)
        for name, (_, values) in columns.items():
            file[name][done : done + len(values)] = values
    return True


def _write_history(target: Path, folder: Path, done: int, records: Sequence[ScoreRecord], labels: Labels) -> None:
    """Write to `target` the first `done` cycles of the folder's history, followed by the records."""
    columns = _columns_of(records, done)
    if done:
        checksums.check_seal(folder / HISTORY)  # or else the new checksum would vouch for any damage
        shutil.copyfile(folder / HISTORY, target)
        checksums.unseal(target)
        if _append(target, columns, done):
            return
        earlier = read_stored(folder / HISTORY).isel(cycle=slice(done))
        columns = {name: (dims, np.concatenate([earlier[name], values])) for name, (dims, values) in columns.items()}
    coords, attrs = labels
    history = xr.Dataset(coords=coords, attrs={**attrs, **_MARKS}).assign(columns)
    chunks = {name: {"chunksizes": (_CYCLES_IN_A_CHUNK, *values.shape[1:])} for name, (_, values) in columns.items()}
    history.to_netcdf(target, engine="netcdf4", unlimited_dims=["cycle"], encoding=chunks)


def save_cycles(
    folder: Path,
    done: int,
    records: Sequence[ScoreRecord],
    labels: Labels,
    state: State,
    configuration: str,
    bias: BiasModel | None = None,
    code: Mapping[str, str] | None = None,
) -> None:
    """Add the records to the `done` cycles that the history holds, and make `state` the checkpoint.

    `code` has a digest of each of the user's files, as it was when the run began.

    Both files are whole on the disk before anything that the folder held is touched. Earlier results then go.
    """
    checkpoint = _checkpoint_of(state, configuration, bias)
    if code:
        checkpoint.attrs["code"] = json.dumps(code)
    with (
        replacing(folder / "config.yaml") as config_file,
        replacing(folder / CHECKPOINT) as checkpoint_file,
        replacing(folder / HISTORY) as history_file,
    ):
        config_file.write_text(configuration, "utf-8")
        _write_history(history_file, folder, done, records, labels)
        checksums.seal(history_file)
        checkpoint.to_netcdf(checkpoint_file, engine="netcdf4")
        checksums.seal(checkpoint_file)
        continued = CYCLING if done else ()
        remove(folder, [name for name in earlier_results(folder) if name not in continued])


def read_checkpoint(folder: Path) -> tuple[State, str, dict[str, str]]:
    """Return the stored state, with the configuration and the digests of the code that began the run.

    Refuse a damaged checkpoint or history.
    """
    checkpoint = read_stored(folder / CHECKPOINT, resuming=True)
    try:
        with concerning(folder / CHECKPOINT):
            state = _state_from(checkpoint)
        configuration = checkpoint.attrs["configuration"]
        code = json.loads(checkpoint.attrs.get("code", "{}"))
    except (KeyError, TypeError):
        raise checksums.damaged(folder / CHECKPOINT) from None
    if read_stored(folder / HISTORY, resuming=True).sizes.get("cycle", 0) < state.cycle:
        raise InputError(f"{folder / HISTORY}: is shorter than the checkpoint.")
    return state, configuration, code
