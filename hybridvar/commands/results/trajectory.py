"""Keep the states of every cycle, for `trajectory.nc`.

Each checkpoint writes one piece, so that its cost does not grow with the run. The pieces are joined at the end.
"""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.results.resuming import resuming
from hybridvar.cycling.experiment import Experiment
from hybridvar.errors import InputError
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.series import OROGRAPHY
from hybridvar.io.store import results

TRAJECTORY = "trajectory.nc"
_PIECES = ".trajectory"  # their folder


class Trajectory:
    """A Trajectory gathers the kept states of an experiment, from its start, which is cycle 0."""

    def __init__(self, experiment: Experiment, layout: Layout, folder: Path, is_dated: bool) -> None:
        self._experiment = experiment
        self._layout = layout
        self._folder = folder
        self._is_dated = is_dated
        self._unsaved: list[Mapping[str, Array]] = []

    def add(self, kept: Mapping[str, Array]) -> None:
        """Take the kept states of the next cycles, by kind."""
        self._unsaved.append(kept)

    def _times(self, dimension: str, cycles: Array) -> xr.Variable:
        """Return the times after so many cycles: dates if the run has them, and else hours from its start."""
        seconds = cycles * self._experiment.model.seconds
        if not self._is_dated:
            return xr.Variable(dimension, seconds / 3600, {"units": "h", "long_name": "time since the start"})
        dates = np.round(1000 * (self._experiment.source.start + seconds)).astype("datetime64[ms]")
        return xr.Variable(dimension, dates.astype("datetime64[ns]"))

    def _dataset(self, kept: Sequence[Mapping[str, Array]], last: int) -> xr.Dataset:
        """Return the states of some cycles that end with `last`. With several slots the truth has all their moments."""
        slots = self._experiment.slots
        dataset = xr.Dataset(attrs={"kept": " ".join(kept[0])})
        for kind in kept[0]:
            states = np.concatenate([block[kind] for block in kept])
            countdown = np.arange(len(states))[::-1]
            if kind == "truth" and slots > 1:
                leading = ["moment"]
                dataset.coords["moment"] = self._times("moment", last - countdown / slots)
            else:
                leading = ["cycle", "member"] if kind == "members" else ["cycle"]
                dataset.coords["cycle"] = last - countdown
                dataset.coords["time"] = self._times("cycle", last - countdown)
            fields = self._layout.analysed(states, tuple(leading))
            names = {name: f"{name}_{kind}" for name in self._layout.space.names}
            dataset = dataset.merge(fields.rename(names), compat="override", join="override")
        orography = self._experiment.model.orography
        if orography is not None and OROGRAPHY not in self._layout.space.names:  # for a limited area in this run
            frame = self._layout.frame
            attrs = {"standard_name": "surface_altitude", "units": "m"}
            dataset[OROGRAPHY] = frame.dimensions, frame.to_file(np.asarray(orography, float)), attrs
        return dataset

    def _piece(self, done: int) -> Path:
        """Return the path of the piece that follows so many cycles."""
        return self._folder / _PIECES / f"{done:010d}.nc"

    def _files(self, done: int) -> list[Path]:
        """Return the files that hold the first `done` cycles: the pieces, or else a finished run's trajectory."""
        if not self._piece(0).exists():
            return [self._folder / TRAJECTORY]
        return [path for path in sorted(self._piece(0).parent.glob("[0-9]*.nc")) if path < self._piece(done)]

    def save(self, done: int, last: int) -> None:
        """Write the cycles after the first `done`, up to `last`. This must come before the checkpoint of `last`."""
        if not done:
            self.tidy()
        elif not self._piece(0).exists():  # the run was finished once, and its results are about to go
            with results.replacing(self._piece(0)) as temporary:
                shutil.copyfile(self._folder / TRAJECTORY, temporary)
        results.write_file(self._piece(done), self._dataset(self._unsaved, last), sealed=True)
        self._unsaved.clear()

    def read(self, done: int) -> xr.Dataset:
        """Return the start and the first `done` cycles. Refuse a piece that is damaged or missing."""
        with resuming():
            pieces = [results.read_stored(path, resuming=True) for path in self._files(done)]
            whole = pieces[0]
            for dimension in {"cycle", "moment"} & set(whole.dims):
                names = [name for name, array in whole.data_vars.items() if dimension in array.dims]
                joined = xr.concat([piece[names] for piece in pieces], dimension, "all", "minimal", "override")
                whole = whole.drop_dims(dimension).merge(joined, compat="override", join="override")
                if whole.sizes[dimension] != 1 + done * (self._experiment.slots if dimension == "moment" else 1):
                    raise InputError(f"{self._folder}: the kept states of some cycles are missing.")
        for name in {"time", "moment"} & set(whole.coords):
            whole[name].encoding.clear()  # whose unit suited the first piece
        return whole

    def tidy(self) -> None:
        """Delete the pieces."""
        shutil.rmtree(self._folder / _PIECES, ignore_errors=True)
