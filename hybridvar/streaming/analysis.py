"""Offer an analysis a forecast whose fields stay on the disk."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array, Fields
from hybridvar.assimilation.analysis import Analysis, Applied, AtReports
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.ensemble import EnsembleOutcome, prior_of
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.on_grid import OnGrid
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.base import FieldUpdate, Prior
from hybridvar.filters.rescaling import variance
from hybridvar.geometry import Regridding
from hybridvar.io.fields.lazy import OnDisk
from hybridvar.observations.bias import BiasControl, Biases
from hybridvar.quantities.box_cox import Transforms
from hybridvar.streaming.fields import Field, joined
from hybridvar.streaming.heap import release_freed_memory
from hybridvar.streaming.on_grid import StreamedOnGrid
from hybridvar.streaming.parcels import Post
from hybridvar.streaming.sampling import Sampled, problem_of
from hybridvar.streaming.stored import StoredFields
from hybridvar.streaming.writing import Results, field_filters, groups_of_fields, second_pass, sharing


class Computed(NamedTuple):
    """Computed holds what is left in memory once the second pass has run."""

    sampled_increments: Array  # (times, sampled elements)
    fields: Fields  # the whole analysis, stacked over its times
    totals: Array | None = None  # of each field, if all have been analysed


def only_at_reports(results: Results) -> Computed:
    """Analyse only the fields that the reports touch, and keep only their values there."""
    import dask

    increments = dask.compute(*results.moved)
    fields = OnDisk([field for state in results.by_time for field in state])
    return Computed(np.concatenate(increments, axis=1), fields)


def _filtered_variance(
    fields: list[Field],
    members: list[Array | None],
    updates: list[FieldUpdate],
    to_fine: Regridding | None,
    shape: tuple[int, int],
) -> Array:
    """Filter the stored members of a group of fields, whose grid has this shape, and return their variance."""
    by_field = [
        update(field.perturbations(stored, shape)[:, None], slice(None))[:-1]
        for field, stored, update in zip(fields, members, updates, strict=True)
    ]
    analysed = joined(by_field)
    return variance(to_fine(analysed) if to_fine else analysed)


@dataclass(frozen=True)
class _UnwrittenAnalysis:
    """An _UnwrittenAnalysis is the variational analysis on the members' grid, made only in the fields asked for."""

    scheme: Scheme
    forecast: "ForecastOnDisk"
    at_reports: AtReports

    def __getitem__(self, fields: slice) -> Array:
        """Analyse some fields of scalars. Masked values are 0."""
        scheme = replace(self.scheme, makes_members=False, steps=())
        results = second_pass(
            scheme, self.forecast.source, self.forecast.sampled, self.at_reports, None, self.forecast.post
        )
        analysis = np.nan_to_num(np.asarray(results.states[0, fields], float))
        if coarse := scheme.space.coarse:
            numbers = list(range(scheme.space.shape[0])[fields])
            return coarse.from_fine.of_fields(numbers, share=lambda array: array)(analysis)
        return analysis


@dataclass(frozen=True)
class ForecastOnDisk:
    """A ForecastOnDisk is a `SampledForecast` that holds its fields only where the reports need them."""

    source: StoredFields
    sampled: Sampled
    biases: Biases | None
    compute: Callable[[Results], Computed] = only_at_reports  # runs the second pass, and may write its results
    post: Post = field(default_factory=Post)  # takes the filter's problems to the workers

    has_members = True

    @property
    def departures(self) -> Departures:
        return self.sampled.departures

    @property
    def background(self) -> Array:
        return self.sampled.background

    @property
    def times(self) -> int:
        return len(self.source.times)

    def transforms(self, scheme: Scheme) -> Transforms:
        """Return the transforms of states that hold only the sampled elements."""
        return scheme.space.transforms.at(scheme.space.field_of(self.sampled.index))

    def problem(self, scheme: Scheme, departures: Departures, bias: BiasControl | None) -> Problem:
        """Return the variational problem of these departures, with states that hold only the sampled elements."""
        return problem_of(scheme, replace(self.sampled, departures=departures), self.source.slot, bias)

    def on_grid(self, scheme: Scheme, analysis: Analysis) -> OnGrid:
        """Return what evaluates the B of an analysis of this forecast on the whole grid."""
        gain = analysis.gain
        if not isinstance(gain, Gain):  # no report was used
            problem = self.problem(scheme, analysis.as_analysed.departures, bias=None)
            gain = Gain(problem, problem.background)
        return StreamedOnGrid(gain, self.source, scheme)

    def members_at(self, scheme: Scheme, elements: Array) -> Array:
        """Return the perturbations (elements, K) at some elements of a member's flat window that were sampled."""
        slot, element = np.divmod(elements, scheme.space.of_members.size)
        return np.asarray(self.sampled.perturbations[slot, 0, :, self.sampled.bundles.place_of(element)], float)

    def filtered_variance(self, scheme: Scheme, prior: Prior) -> Array:
        """Return the variance of the perturbations as the filter leaves them, from one more pass over the members."""
        import dask

        space = scheme.space
        updates = field_filters(scheme, prior, len(self.source.now.labels), self.post)
        fields = self.source.fields
        share = sharing()
        groups = groups_of_fields(space)
        tasks = [
            dask.delayed(_filtered_variance)(
                [fields[number] for number in group],
                [self.source.now.members[number] for number in group],
                [updates[number] for number in group],
                space.coarse.to_fine.of_fields(group, share) if space.coarse else None,
                space.of_members.grid.shape,
            )
            for group in groups
        ]
        variances = np.empty(space.shape)
        for group, of_group in zip(groups, dask.compute(*tasks), strict=True):
            variances[group] = of_group
        return variances

    def unwritten(self) -> "ForecastOnDisk":
        """Return the forecast whose second pass takes only the fields that the reports touch."""
        return replace(self, compute=only_at_reports)

    def apply(self, scheme: Scheme, at_reports: AtReports) -> Applied:
        """Make the second pass, which builds the analysis and the new members a field at a time."""
        prior = None
        at_limit = False
        if at_reports.for_filter:
            prior, at_limit = prior_of(scheme, np.zeros(0), at_reports.for_filter, at_reports.context)
            analysis: Any = _UnwrittenAnalysis(scheme, self, at_reports) if at_reports.solution else None
            prior = replace(prior, analysis=analysis, read_field=self.source.perturbations)
        results = second_pass(scheme, self.source, self.sampled, at_reports, prior, self.post)
        release_freed_memory()
        computed = self.compute(results)

        clipped = {}
        totals = computed.totals
        if totals is not None:
            stages = ["analysis", "members"] if scheme.makes_members else ["analysis"]
            clipped = {stage: (totals["clipped"][:, at], totals["moved"][:, at]) for at, stage in enumerate(stages)}
            if prior:
                factors = totals["inflation"]
                prior.reported["inflation"] = factors[0] + np.mean(factors - factors[0])  # exact if all are equal
        return Applied(
            sampled_states=self.background + computed.sampled_increments[:, None],
            fields=computed.fields,
            clipped=clipped,
            ensemble=EnsembleOutcome.of(prior, at_limit) if prior else EnsembleOutcome(at_reports.context.inflation),
        )
