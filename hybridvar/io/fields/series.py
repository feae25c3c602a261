"""Read the states of a file that holds many times, such as a nature run."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.fields import conventions
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.datasets import open_all_times, open_fields
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.state import read_fields
from hybridvar.units import conversion

OROGRAPHY = "orography"  # its name in a kept trajectory
_TIME_DIMENSIONS = ("time", "valid_time", "cycle", "step", "t")
_VALUES_AT_ONCE = 4_000_000
_SAME_TIME = 1e-3  # of the shortest interval between the states


def of_kind(trajectory: xr.Dataset, kind: str) -> xr.Dataset:
    """Return one kind of state in a kept trajectory, such as `truth` or `members`, under the model's names."""
    suffix = f"_{kind}"
    names = {name: str(name).removesuffix(suffix) for name in trajectory.data_vars if str(name).endswith(suffix)}
    if not names:
        raise InputError(f"holds no {kind}. Make it with cycling.keep: [{kind}].")
    timed = [name for name, array in trajectory.variables.items() if {"cycle", "moment"} & set(array.dims)]
    dimension = trajectory[next(iter(names))].dims[0]
    others = [name for name in timed if name in trajectory.data_vars or dimension not in trajectory[name].dims]
    return trajectory.drop_vars([name for name in others if name not in names]).rename(names)


def _truth_of(dataset: xr.Dataset) -> xr.Dataset:
    """Return the truth of a kept trajectory under the model's names, and any other dataset as it is."""
    if "kept" not in dataset.attrs:
        return dataset
    return of_kind(dataset.drop_vars(OROGRAPHY, errors="ignore"), "truth")


def _time_coordinate(dataset: xr.Dataset) -> xr.DataArray:
    """Return the coordinate along which the states follow each other: their dates, or else their times or numbers."""
    dates = conventions.valid_time(dataset)
    if dates is not None and dates.squeeze().ndim == 1:
        return dates.squeeze(drop=True)
    for name in _TIME_DIMENSIONS:
        for held in (*dataset.coords, *dataset.dims):
            if str(held).lower() == name and dataset[held].ndim == 1:
                return dataset[held]
    raise InputError("holds no series of states. It needs a dimension 'time'.")


def _elapsed_seconds(times: xr.DataArray, start: np.datetime64 | None, cycle_seconds: float) -> Array:
    """Return the seconds from the start to each state. The start is the first state, unless both have dates."""
    values = times.values
    if values.dtype.kind in "Mm":
        origin = start if start is not None and values.dtype.kind == "M" else values.min()
        return (values - origin) / np.timedelta64(1, "s")
    if values.dtype.kind not in "fiu":
        raise InputError(f"'{times.name}' holds neither dates nor numbers.")
    units = conventions.attribute(times, "units")
    if units not in ("", "1"):
        with concerning(f"'{times.name}'"):
            return (values - values.min()) * conversion(units, "s")[0]
    if times.name == "cycle":
        return (values - values.min()) * cycle_seconds
    warn(f"The truth's '{times.name}' has no units, so its states are taken to be one cycle apart.")
    return np.argsort(np.argsort(values)) * cycle_seconds


class Series:
    """A Series gives the states of a file by their time. It reads many at once, and never the whole of a large file."""

    def __init__(
        self, path: Path, names: Sequence[str] | None, periodic: bool, start: np.datetime64 | None, cycle_seconds: float
    ) -> None:
        """Open the variables of these names, or all that are on the grid. `periodic` is for a grid off the Earth."""
        dataset = open_all_times(path)
        if dataset is None:
            raise InputError("is GRIB. Give a nature run as NetCDF or Zarr.")
        dataset = _truth_of(dataset)
        times = _time_coordinate(dataset)
        self._dimension: Hashable = times.dims[0]
        self._seconds = _elapsed_seconds(times, start, cycle_seconds)
        self._order = np.argsort(self._seconds)
        self._seconds = self._seconds[self._order]
        intervals = np.diff(self._seconds)
        if not (len(intervals) and np.all(intervals > 0)):
            raise InputError(f"'{times.name}' must hold two or more times, each once.")
        self._tolerance = _SAME_TIME * intervals.min()
        changing = [str(name) for name, array in dataset.data_vars.items() if self._dimension in array.dims]
        for name in names or ():
            if name not in changing:
                advice = f"{suggest(name, changing)} truth.to_state can pair other names."
                raise InputError(f"has no series of '{name}'. {advice}")
        first = open_fields(dataset.isel({self._dimension: 0}), None, single=True)
        request = Request(names and list(dict.fromkeys(names)), periodic=periodic, everything=True)
        self._layout, _, _ = read_fields(None, first, request)
        self.space = self._layout.space
        self._path = path
        self._dataset = dataset
        self._held = range(0)  # the states that are in memory, by their rank in time
        self._states = np.zeros(0)

    def ranks_at(self, seconds: Array) -> Array:
        """Return the rank in time of the state at each of these seconds from the start. Refuse one that is absent."""
        ranks = np.minimum(np.searchsorted(self._seconds, seconds - self._tolerance), len(self._seconds) - 1)
        is_absent = np.abs(self._seconds[ranks] - seconds) > self._tolerance
        if is_absent.any():
            first, last = self._seconds[[0, -1]] / 3600
            raise InputError(
                f"has no state {seconds[is_absent][0] / 3600:g} h after the start, where the run needs one. It holds "
                f"{len(self._seconds)}, from {first:g} to {last:g} h."
            )
        return ranks

    def _read(self, ranks: range) -> Array:
        """Read the states of these ranks, as (states, fields, ny, nx)."""
        layout = self._layout
        chosen = self._dataset.isel({self._dimension: self._order[ranks.start : ranks.stop]})
        states = np.empty((len(ranks), *self.space.shape))
        for name in self.space.names:
            level = layout.vertical.get(name)
            states[:, self.space.fields(name)] = layout.frame.values(chosen[name], self._dimension, level)
        return states

    def state_at(self, seconds: float) -> Array:
        """Return the state so many seconds after the start. Refuse one that has gaps."""
        with concerning(self._path):
            rank = int(self.ranks_at(np.array([seconds]))[0])
            if rank not in self._held:
                count = max(_VALUES_AT_ONCE // self.space.size, 1)
                ranks = range(rank, min(rank + count, len(self._seconds)))
                self._states = self._read(ranks)
                self._held = ranks
            state = self._states[rank - self._held.start].copy()
            if is_missing(state).any():
                raise InputError(f"has missing values {seconds / 3600:g} h after the start, and a truth must be whole.")
        return state
