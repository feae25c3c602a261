"""The first pass, and the minimisation. They know the states only at the elements that the observations touch."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.assimilation.departures import Departures, Window, checked
from hybridvar.assimilation.incremental import Problem, carried_by_members
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, HybridCovariance, Sampler
from hybridvar.covariance.empirical import Pairs
from hybridvar.covariance.ensemble import combined, sampler_of
from hybridvar.covariance.window import Persistent
from hybridvar.geometry import Points, Space, SpectralRoot, Variable, ring
from hybridvar.io.fields.lazy import LazyFields
from hybridvar.io.fields.missing import warn_of_fills
from hybridvar.observations import Observations, Operator, Status, observer
from hybridvar.observations.batch import reject
from hybridvar.observations.bias import BiasControl
from hybridvar.streaming.tasks import Field


@dataclass(frozen=True)
class StoredFields:
    """The fields on the disk."""

    times: list[LazyFields]
    slot: int  # of the analysis, among them
    shifted: list[LazyFields]
    host: list[Any]  # each field's members, or none
    scale: float  # of the perturbations

    @property
    def now(self) -> LazyFields:
        return self.times[self.slot]

    @property
    def fields(self) -> list[Field]:
        space = self.now.layout.space
        shape = space.of_members.grid.shape if space.coarse else None
        return [Field(str(name), self.now.labels, self.scale, shape) for name in space.by_field(space.names)]

    def pair_sums(self, pairs: Pairs, chosen: Array) -> Array:
        import dask

        fields, shape = self.fields, self.now.layout.space.of_members.grid.shape
        sent, times = dask.delayed(pairs, traverse=False), (self.now, *self.shifted)
        tasks = (dask.delayed(fields[n].pair_sums)(sent, shape, [time.members[n] for time in times]) for n in chosen)
        return np.sum(dask.compute(*tasks), axis=0)


def by_field(index: Array, space: Space) -> list[Array]:
    """From ascending elements of the flat state to the flat points of each field."""
    area = space.grid.size
    return np.split(index % area, np.searchsorted(index, area * np.arange(1, space.shape[0])))


@dataclass(frozen=True)
class Sampled:
    """The outcome of the first pass. The `observer` of its departures takes a state of these elements alone."""

    index: Array  # the elements of the flat state that the observations touch at any time, ascending
    background: Array  # (times, 1, elements)
    members_index: Array  # the elements of a member that those need
    perturbations: Array  # (times and then any shifted ones, 1 + bands, K, those elements)
    departures: Departures


def _ground(space: Space, source: StoredFields) -> Array:
    """Each time's surface pressure, broadcast to the shape of a state, so that H can place the levels."""
    import dask

    ground = np.zeros((len(source.times), *space.grid.shape))
    if "ps" in space.roles:
        at = space.fields(space.roles["ps"]).start
        for own, time in zip(ground, source.times, strict=True):
            stored = dask.compute(time.members[at], time.background[at])
            own[...] = source.fields[at].background_at(np.arange(own.size), *stored).reshape(own.shape)
        space.require_ground(np.broadcast_to(ground[0], space.shape))
    return np.broadcast_to(ground[:, None], (len(ground), *space.shape))


def first_pass(scheme: Scheme, source: StoredFields, reports: Observations) -> Sampled:
    import dask

    space, size, count = scheme.space, scheme.space.size, len(source.times)
    observe, status = observer(scheme.observables, reports.with_passive(), _ground(space, source))
    index = np.unique(np.concatenate([[0], *(own.index[own.weight != 0] % size for _, own in observe.stencils())]))
    to_state = Operator(index[:, None], np.ones((len(index), 1))).on_members(space)
    needed, place = np.unique(to_state.index, return_inverse=True)

    fields, bands = source.fields, dask.delayed(scheme.localization and scheme.localization.bands, traverse=False)
    of_state = [(n, own) for n, own in enumerate(by_field(index, space)) if len(own)]
    of_members = [(n, own) for n, own in enumerate(by_field(needed, space.of_members)) if len(own)]
    states = [
        [dask.delayed(fields[n].background_at)(own, time.members[n], time.background[n]) for n, own in of_state]
        for time in source.times
    ]
    central = [own[0] if source.shifted and own is not None else None for own in source.now.members]
    members = [
        [dask.delayed(fields[n].members_at)(own, bands, time.members[n], like[n]) for n, own in of_members]
        for times, like in ((source.times, [None] * len(fields)), (source.shifted, central))
        for time in times
    ]
    read = dask.compute(states, members)
    background, perturbations = (np.stack([np.concatenate(time, axis=-1) for time in own]) for own in read)
    for variable in space.variables:
        own = background[source.slot, np.isin(index // space.grid.size, space.indices(variable.name))]
        warn_of_fills(variable, own[np.isfinite(own)])

    observe = observe.renumbered(lambda own: own // size * len(index) + np.searchsorted(index, own % size))
    for rows, stencil in observe.stencils():
        masked = np.zeros(len(status), bool)
        masked[rows] = np.any(np.isnan(background.ravel())[stencil.index] & (stencil.weight != 0), axis=1)
        reject(status, masked, Status.MASKED)
    kept = [own.kept(own.rows, chosen) for own in observe.parts if (chosen := status[own.rows] == Status.USED).any()]
    background = np.nan_to_num(background)[:, None]
    observe = replace(observe, parts=kept).along_chords(background, reports.value)
    at_elements = replace(to_state, index=place.reshape(to_state.index.shape))(perturbations[:count, 0, :, None, None])
    observed = observe.perturbed(elements(background.size), background, at_elements.swapaxes(0, 1)[:, :, None])
    linear = observe.linearised(background)
    operator = Operator(linear.index // len(index) * size + index[linear.index % len(index)], linear.weight)
    departures = checked(scheme, reports, observe, operator, status, observe(background), observed, count > 1)
    return Sampled(index, background, needed, perturbations, departures)


def elements(count: int) -> Space:
    return Space(ring(count), [Variable("element")])


@dataclass(frozen=True)
class _SampledEnsemble(Covariance):
    root: SpectralRoot
    vertical: Array
    index: Array  # the elements that were sampled, ascending
    perturbations: Array  # (K, elements)
    shape: tuple[int, int, int]

    @property
    def size(self) -> int:
        return self.vertical.shape[1] * len(self.perturbations) * self.root.size

    def at(self, points: Points) -> Sampler:
        place = np.searchsorted(self.index, np.ravel_multi_index((points.field, points.y, points.x), self.shape))
        return sampler_of(self.root, self.vertical, self.perturbations.T.take(place, axis=0, mode="clip"), points)


@jax.jit
def _sampled(sampler: Sampler, control: Tensor) -> Tensor:
    return sampler(control)


@dataclass(frozen=True)
class _AtElements:
    """A window's covariance, for a state of some of its elements."""

    covariance: HybridCovariance
    space: Space
    index: Array  # (times, 1, elements), into the flat window

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.covariance.sizes

    def at(self, points: Points) -> Sampler:
        return self.covariance.at(self.space.points(self.index.ravel()[points.x + points.field * self.index.shape[-1]]))

    def increments(self, control: Array) -> dict[str, Array]:
        found = np.asarray(_sampled(self.covariance.at(self.space.points(self.index)), control))
        return {"": found.reshape(self.index.shape)}


def is_carried(scheme: Scheme) -> bool:
    return bool(scheme.variational and scheme.variational.carry is carried_by_members)


def _ensemble(scheme: Scheme, sampled: Sampled, slot: int) -> Covariance:
    assert scheme.localization is not None
    count = len(sampled.background)
    times, now = count if is_carried(scheme) else 1, [slot, *range(count, len(sampled.perturbations))]
    space, localization = scheme.space.repeated(times), scheme.localization.repeated(times)
    members = np.concatenate(sampled.perturbations, -1) if times > 1 else np.concatenate(sampled.perturbations[now], 1)
    index = np.add.outer(scheme.space.of_members.size * np.arange(times), sampled.members_index).ravel()
    vertical, shape = localization.per_member(members.shape[1]), space.of_members.shape
    parts = []
    for own in localization.scales:
        band = members[0 if own.band is None else 1 + own.band]
        parts.append(_SampledEnsemble(own.root, vertical * own.fields[:, None], index, band, shape))
    covariance = combined(space, localization, parts)
    return covariance if times == count else Persistent(covariance, scheme.space.shape[0], count)


def problem_of(scheme: Scheme, sampled: Sampled, slot: int, bias: BiasControl | None) -> Problem:
    """The variational problem, as it is in memory, but for the sampled elements."""
    assert scheme.variational is not None
    count, fields = len(sampled.background), scheme.space.shape[0]
    static = replace(scheme, static=scheme.static and Persistent(scheme.static, fields, count))
    covariance = static.weighted(_ensemble(scheme, sampled, slot) if scheme.localization else None)
    index = np.add.outer(scheme.space.size * np.arange(count), sampled.index)[:, None]
    method = replace(scheme.variational, carry=lambda *_: _AtElements(covariance, scheme.space.repeated(count), index))
    own = replace(scheme, space=elements(len(sampled.index)), variational=method)
    return Problem(own, Window(sampled.background, None, count, slot), sampled.departures, bias)
