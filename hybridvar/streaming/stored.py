"""Hold the fields of a streamed analysis, as Dask arrays that are still on the disk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.empirical import Pairs
from hybridvar.geometry import Regridding
from hybridvar.io.fields.lazy import LazyFields
from hybridvar.streaming.fields import Field


@dataclass(frozen=True)
class StoredFields:
    """StoredFields hold all the fields that an analysis needs, as Dask arrays that are still on the disk."""

    times: list[LazyFields]  # of the window, or the analysis's alone
    slot: int  # of the analysis, among them
    shifted: list[LazyFields]  # with a time shift: the ensembles before and after the analysis
    host: list[Any]  # each field's host members; empty without a host
    scale: float  # of the perturbations
    from_host: Regridding | None = None  # to the members' grid, if the host has another

    @property
    def now(self) -> LazyFields:
        """Return the fields at the time of the analysis."""
        return self.times[self.slot]

    @property
    def fields(self) -> list[Field]:
        """Return, for each field of the state, the `Field` whose methods are its tasks."""
        space = self.now.layout.space
        coarse_shape = space.of_members.grid.shape if space.coarse else None
        return [
            Field(variable.name, self.now.labels, self.scale, coarse_shape, variable.transform)
            for variable in space.variables
            for _ in range(variable.levels)
        ]

    def spread(self, number: int) -> Any:
        """Return the standard deviation of one field's scaled members in the original units, not yet computed."""
        import dask
        import dask.array

        space = self.now.layout.space
        if self.now.members[number] is None:
            return np.zeros(space.grid.shape)
        task = dask.delayed(self.fields[number].spread)(*self.now.stored(number))
        return dask.array.from_delayed(task, space.grid.shape, float)

    def background(self, numbers: Array) -> Array:
        """Read these fields of the analysis's background, (fields, ny, nx), with NaN where they are masked."""
        import dask

        fields = self.fields
        grid = self.now.layout.space.grid
        points = dask.delayed(np.arange(grid.size), traverse=False)
        tasks = [dask.delayed(fields[number].background_at)(points, *self.now.stored(number)) for number in numbers]
        return np.stack(dask.compute(*tasks)).reshape(-1, *grid.shape)

    def perturbations(self, number: int) -> Array:
        """Read the perturbations (K, ny, nx) of one field at the time of the analysis."""
        members = self.now.members[number]
        shape = self.now.layout.space.of_members.grid.shape
        return self.fields[number].perturbations(None if members is None else np.asarray(members), shape)

    def pair_sums(self, pairs: Pairs, chosen: Array) -> Array:
        """Return the sums over pairs of points that an empirical localisation needs, added over the `chosen` fields."""
        import dask

        fields = self.fields
        shape = self.now.layout.space.of_members.grid.shape
        shared_pairs = dask.delayed(pairs, traverse=False)
        tasks = []
        for number in chosen:
            members_by_time = [time.members[number] for time in (self.now, *self.shifted)]
            tasks.append(dask.delayed(fields[number].pair_sums)(shared_pairs, shape, members_by_time))
        return np.sum(dask.compute(*tasks), axis=0)
