"""Compute the variances that the analysis error is made of, from members that stay on the disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.on_grid import OnGrid, variance_of_field
from hybridvar.assimilation.scheme import Scheme
from hybridvar.streaming.fields import Field, Stored, forecast_of_group, pooled_perturbations
from hybridvar.streaming.increments import Increments, increments_of, of_group
from hybridvar.streaming.sampling import covariance_of_fields
from hybridvar.streaming.stored import StoredFields
from hybridvar.streaming.writing import groups_of_fields, sharing

_HELD = 20_000_000  # values of the tasks' results that are gathered at a time


def _sum_of_squares(
    batches: Sequence[Increments], fields: Sequence[Field], stored: Sequence[Stored], shifted: Sequence[Stored]
) -> Array:
    """Return Σ (U χ)² on one group of fields, from their stored values now and their members at any shifted times."""
    perturbations = pooled_perturbations(fields, forecast_of_group(fields, stored), shifted)
    return np.sum([np.sum(batch(slice(None), perturbations) ** 2, axis=0) for batch in batches], axis=0)


@dataclass(frozen=True)
class StreamedOnGrid(OnGrid):
    """StreamedOnGrid evaluates B on the whole grid with one pass over the members for each sum that it adds."""

    source: StoredFields
    whole_scheme: Scheme  # of the analysis. That of the gain knows only the sampled elements.

    @cached_property
    def scheme(self) -> Scheme:
        sampled = self.gain.problem.scheme
        return replace(self.whole_scheme, static=sampled.static, fading=sampled.fading)

    @property
    def members(self) -> int:
        return len(self.source.now.labels)

    @property
    def has_closed_variance(self) -> bool:
        return covariance_of_fields(self.scheme, self.source, [0]).has_closed_variance

    def add_variance(self, total: Array) -> None:
        space = self.scheme.space
        for group in groups_of_fields(space):
            covariance = covariance_of_fields(self.scheme, self.source, group)
            for field in group:
                total[field] += variance_of_field(covariance, field, space.grid)

    def add_squares(self, total: Array, controls: Array, factor: float = 1.0) -> None:
        import dask

        source = self.source
        space = self.scheme.space
        fields = source.fields
        groups = groups_of_fields(space)
        increments = increments_of(self.scheme, self.members, controls, self.gain.linear.B.sizes, groups, sharing())
        tasks = []
        for group, batches in zip(groups, increments, strict=True):
            stored = [[source.now.members[number], source.now.background[number]] for number in group]
            shifted = [of_group(time.members, group) for time in source.shifted]
            tasks.append(dask.delayed(_sum_of_squares)(batches, of_group(fields, group), stored, shifted))
        at_a_time = max(_HELD // space.grid.size, 1)
        for start in range(0, len(groups), at_a_time):
            some = slice(start, start + at_a_time)
            for group, squares in zip(groups[some], dask.compute(*tasks[some]), strict=True):
                total[group] += factor * squares
