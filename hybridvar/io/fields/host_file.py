"""Read a host model's control and members from a file that holds many times, such as a kept trajectory."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning
from hybridvar.io.fields import conventions
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.datasets import open_all_times, open_fields
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.series import of_kind
from hybridvar.io.fields.state import read_fields


def _by_kind(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return whichever of the `analysis`, the `background` and the `members` a file has, under the model's names."""
    if "kept" not in dataset.attrs:
        return {"members" if conventions.member_name(dataset) else "analysis": dataset}
    kinds = [kind for kind in ("analysis", "members", "background") if kind in dataset.attrs["kept"].split()]
    if not {"analysis", "members"} & set(kinds):
        raise InputError("holds no analyses. Make it with cycling.keep: [analysis, background, members].")
    return {kind: of_kind(dataset, kind) for kind in kinds}


class HostFile:
    """A HostFile gives the host's states at each of its `times`, which are in seconds since 1970 and ascend."""

    def __init__(self, path: Path, names: Sequence[str] | None, periodic: bool) -> None:
        """Open the variables of these names, or all that are on the grid. `periodic` is for a grid off the Earth."""
        dataset = open_all_times(path)
        if dataset is None:
            raise InputError("is GRIB. Give the host's states as NetCDF or Zarr.")
        self._path = path
        self._kinds = _by_kind(dataset)
        first_kind = next(iter(self._kinds.values()))
        dates = conventions.valid_time(first_kind)
        if dates is None or dates.dtype.kind != "M" or sum(size > 1 for size in dates.shape) > 1 or not dates.ndim:
            raise InputError("holds no series of dated states. It needs a dimension 'time'.")
        self._dimension = max(dates.dims, key=dates.sizes.__getitem__)
        seconds = (dates.values.ravel() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        self._order = np.argsort(seconds)
        self.times = seconds[self._order]
        if not np.all(np.diff(self.times) > 0):
            raise InputError(f"'{dates.name}' must hold each time once.")
        ensemble = self._kinds.get("members")
        self._member = None if ensemble is None else conventions.member_name(ensemble)
        self.members = 0 if ensemble is None else ensemble.sizes[self._member]
        one_state = first_kind.isel({self._dimension: 0, self._member: 0}, missing_dims="ignore")
        request = Request(names and list(names), periodic=periodic, everything=True)
        self.layout, _, _ = read_fields(None, open_fields(one_state, None, single=True), request)
        self._read = lru_cache(maxsize=4)(self._read_afresh)

    def _read_afresh(self, kind: str, rank: int) -> Array:
        """Read the states (members or 1, fields, ny, nx) of one kind, at the time of this rank."""
        layout = self.layout
        at_time = self._kinds[kind].isel({self._dimension: self._order[rank]})
        states = np.empty((self.members if kind == "members" else 1, *layout.space.shape))
        for name in layout.space.names:
            values = layout.frame.values(at_time[name], self._member, layout.vertical.get(name))
            states[:, layout.space.fields(name)] = values
        if is_missing(states).any():
            with concerning(self._path):
                time = np.datetime64(round(self.times[rank]), "s")
                raise InputError(f"has missing values at {time}, and a host's states must be whole.")
        return states

    def states(self, rank: int, members: int, as_forecast: bool = False) -> Array:
        """Return the control at the time of this rank, and the first so many members, centred on it.

        The control is the analysis, or else the members' mean. With `as_forecast` it is the background, if there is
        one. In a file without members, the control stands for each.
        """
        kind = "background" if as_forecast and "background" in self._kinds else next(iter(self._kinds))
        control = self._read(kind, rank).mean(axis=0, keepdims=True)
        if not (members and self.members):
            return np.repeat(control, 1 + members, axis=0)
        chosen = self._read("members", rank)[:members]
        return np.concatenate([control, control + chosen - chosen.mean(axis=0)])
