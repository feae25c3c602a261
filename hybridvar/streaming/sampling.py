"""Make the first pass and the minimisation, which know the states only at the elements that the reports touch.

An element is one value of the flat state: one field at one point.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array, Tensor, distinct, shareable_zeros
from hybridvar.assimilation.departures import Departures, checked
from hybridvar.assimilation.forecast import Window
from hybridvar.assimilation.incremental import Problem, carried_by_members
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, HybridCovariance, Sampler
from hybridvar.covariance.empirical import Summed
from hybridvar.covariance.ensemble import combined
from hybridvar.covariance.localization import Bands
from hybridvar.covariance.scaled import scaled
from hybridvar.covariance.window import Persistent
from hybridvar.geometry import Points, Space, Variable, ring
from hybridvar.io.fields.missing import warn_of_fills
from hybridvar.io.fields.whole_tasks import as_argument
from hybridvar.observations import Observations, Observer, Operator, Status, observer
from hybridvar.observations.batch import reject
from hybridvar.observations.bias import BiasControl
from hybridvar.progress import working_on
from hybridvar.streaming.heap import release_freed_memory
from hybridvar.streaming.samples import Bundles, SampledEnsemble
from hybridvar.streaming.stored import StoredFields

_MANY_SAMPLES = 1 << 25  # values, beyond which those of files in single precision are held so, and gathered in rounds
_ROUNDS = 8


def by_field(index: Array, space: Space) -> list[Array]:
    """Split ascending elements of the flat state into the flat points of each field."""
    points_per_field = space.grid.size
    first_elements = points_per_field * np.arange(1, space.shape[0])
    return np.split(index % points_per_field, np.searchsorted(index, first_elements))


def elements(count: int) -> Space:
    """Return a space that is only a row of `count` values, for a state that is known at some elements alone."""
    return Space(ring(count), [Variable("element")])


@dataclass(frozen=True)
class Sampled:
    """Sampled holds what the first pass has read. The `observer` of its departures takes these elements alone."""

    index: Array  # the elements of the flat state that the observations touch at any time, ascending
    background: Array  # (times, 1, elements)
    bundles: Bundles  # the elements of a member that those need
    perturbations: Array  # (times and then any shifted ones, 1 + bands, K, those elements in their order)
    departures: Departures


def _surface_pressure_as_state(space: Space, source: StoredFields) -> Array:
    """Return each time's surface pressure, broadcast to the shape of a state, so that H can place the levels.

    It is 0 if no surface pressure is analysed.
    """
    import dask

    ground = np.zeros((len(source.times), *space.grid.shape))
    if "ps" in space.roles:
        number = space.fields(space.roles["ps"]).start
        all_points = np.arange(space.grid.size)
        for slot, time in enumerate(source.times):
            members, background = dask.compute(time.members[number], time.background[number])
            pressure = source.fields[number].background_at(all_points, members, background)
            ground[slot] = pressure.reshape(space.grid.shape)
        space.require_ground(np.broadcast_to(ground[0], space.shape))
    return np.broadcast_to(ground[:, None], (len(ground), *space.shape))


def _touched_elements(observe: Observer, state_size: int) -> Array:
    """Return the elements of the flat state that H reads at any time, ascending. Element 0 is always among them."""
    return distinct(np.append(0, observe.elements() % state_size))


def _sampled_fields(index: Array, space: Space) -> dict[int, Array]:
    """Return the flat points of each field that has some of these elements, by the field's number."""
    return {number: points for number, points in enumerate(by_field(index, space)) if len(points)}


def _of_field(index: Array, number: int, space: Space) -> slice:
    """Return which of some ascending elements are in one field."""
    return slice(*np.searchsorted(index, space.grid.size * np.array([number, number + 1])))


def _read_samples(
    scheme: Scheme, source: StoredFields, index: Array, bundles: Bundles, bands: Bands | None
) -> tuple[Array, Array]:
    """Read the background at `index`, and the perturbations at the elements of `bundles`, in one pass over the files.

    The background is (times, elements), and NaN where it is masked. The perturbations are as in `Sampled`.
    """
    import dask

    fields = source.fields
    bands = scheme.localization.bands if scheme.localization else bands
    shared_bands = dask.delayed(bands, traverse=False)
    state_points = _sampled_fields(index, scheme.space)
    member_points = _sampled_fields(bundles.index, scheme.space.of_members)
    member_times = [*source.times, *source.shifted]
    shape = len(member_times), 2 + len(bands.boundaries) if bands else 1, len(source.now.labels), len(bundles.index)
    is_many = np.prod(shape) > _MANY_SAMPLES
    precision = np.float32 if is_many and source.now.layout.is_single_precision else np.float64
    background = np.empty((len(source.times), len(index)))
    perturbations = shareable_zeros(shape, precision)

    def background_tasks(number: int) -> list[Any]:
        at_points = dask.delayed(fields[number].background_at)
        return [at_points(state_points[number], *time.stored(number)) for time in source.times]

    def member_tasks(number: int) -> list[Any]:
        at_points = partial(dask.delayed(fields[number].members_at), member_points[number], shared_bands)
        members_now = source.now.members[number]
        like = members_now[0] if bands and source.shifted and members_now is not None else None  # it gives the mask
        tasks = [at_points(as_argument(time.members[number]), None, precision) for time in source.times]
        return tasks + [at_points(time.members[number], like, precision) for time in source.shifted]

    def gather(numbers: list[int]) -> None:
        backgrounds, members = dask.compute(
            {number: background_tasks(number) for number in numbers if number in state_points},
            {number: member_tasks(number) for number in numbers if number in member_points},
        )
        for number, by_time in backgrounds.items():
            background[:, _of_field(index, number, scheme.space)] = by_time
        for number, by_time in members.items():
            places = bundles.place[_of_field(bundles.index, number, scheme.space.of_members)]
            for at_time, samples in zip(perturbations, by_time, strict=True):
                for band, member in np.ndindex(shape[1:3]):
                    at_time[band, member, places] = samples[band, member]

    for numbers in np.array_split(sorted({*state_points, *member_points}), _ROUNDS if is_many else 1):
        gather(numbers.tolist())
    return background, perturbations


def _warn_of_sampled_fills(space: Space, index: Array, background: Array) -> None:
    """Warn of fill values in the `background`, which holds the elements `index` of one state."""
    field_of_element = index // space.grid.size
    for variable in space.variables:
        values = background[np.isin(field_of_element, space.indices(variable.name))]
        warn_of_fills(variable, values[np.isfinite(values)])


def _without_masked(observe: Observer, status: Array, background: Array) -> Observer:
    """Reject, in `status`, each report that reads a NaN of the background. Return H with parts for used ones only."""
    reject(status, observe.reads(np.isnan(background.ravel())), Status.MASKED)
    parts = []
    for part in observe.parts:
        is_used = status[part.rows] == Status.USED
        if is_used.any():
            parts.append(part.kept(part.rows, is_used))
    return replace(observe, parts=parts)


def _members_observed(observe: Observer, background: Array, perturbations: Array, from_samples: Operator) -> Array:
    """Return H(x_b + x′) − H(x_b), (p, K), from the samples (times, K, elements), a few members at a time."""
    _, members, _ = perturbations.shape
    space = elements(background.size)
    modelled = observe(background)
    observed = np.empty((len(modelled), members))
    step = max(_MANY_SAMPLES // (background.size + observe.direct.size), 1)
    for first in range(0, members, step):
        some = slice(first, first + step)
        at_elements = from_samples(perturbations[:, some, None, None])  # (times, members, elements)
        observed[:, some] = observe.perturbed(space, background, at_elements.swapaxes(0, 1)[:, :, None], modelled)
    return observed


@working_on("Sampling the members at the reports")
def first_pass(scheme: Scheme, source: StoredFields, reports: Observations, bands: Bands | None = None) -> Sampled:
    """Sample the background and the members where the reports need them, and check the reports' departures.

    The members are split into the bands of the scheme's localisation or, if it has none, into any `bands`.
    """
    space = scheme.space
    times = len(source.times)
    ground = _surface_pressure_as_state(space, source)
    observe, status = observer(scheme.observables, reports.with_passive(), ground)
    index = _touched_elements(observe, space.size)
    # This takes a member to those elements, which for a coarser ensemble is an interpolation.
    from_member = Operator.of(index[:, None], np.ones((len(index), 1))).on_members(space)
    bundles = Bundles.of(distinct(from_member.stencils()[0]), space.of_members.grid.size)

    background, perturbations = _read_samples(scheme, source, index, bundles, bands)
    _warn_of_sampled_fills(space, index, background[source.slot])

    def in_samples(in_window: Array) -> Array:
        """Renumber elements of the flat window as elements of the samples of all times."""
        return in_window // space.size * len(index) + np.searchsorted(index, in_window % space.size)

    def in_window(in_samples: Array) -> Array:
        """Renumber elements of the samples of all times as elements of the flat window."""
        slot, element = divmod(in_samples, len(index))
        return slot * space.size + index[element]

    observe = _without_masked(observe.renumbered(in_samples), status, background)
    background = np.nan_to_num(background)[:, None]
    observe.screen(background, status)
    observe = observe.along_chords(background, reports.value)

    with working_on("the members through H"):
        observed = _members_observed(
            observe, background, perturbations[:times, 0], from_member.renumbered(bundles.place_of)
        )
    modelled, tangent = observe.with_tangent(background)
    operator = tangent.renumbered(in_window)

    def ensemble() -> Covariance:
        return _ensemble_covariance(scheme, bundles, perturbations, times, source.slot)

    departures = checked(scheme, reports, observe, operator, status, modelled, observed, ensemble, times > 1)
    release_freed_memory()
    return Sampled(index, background, bundles, perturbations, departures)


@jax.jit
def _evaluate(sampler: Sampler, control: Tensor) -> Tensor:
    """Apply a sampler to a control vector, compiled."""
    return sampler(control)


@dataclass(frozen=True)
class _AtElements:
    """_AtElements presents a window's covariance as that of a state which holds only some of its elements."""

    covariance: HybridCovariance
    space: Space  # of the whole window
    index: Array  # (times, 1, elements), into the flat window

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the length of each part of the control vector."""
        return self.covariance.sizes

    def at(self, points: Points) -> Sampler:
        """Return χ ↦ U χ at points of the small state, whose `field` is a time and whose `x` is an element."""
        in_window = self.index.ravel()[points.x + points.field * self.index.shape[-1]]
        return self.covariance.at(self.space.points(in_window))

    def increments(self, control: Array) -> dict[str, Array]:
        """Return the increment at all the elements, as one part without a name."""
        sampler = self.covariance.at(self.space.points(self.index))
        return {"": np.asarray(_evaluate(sampler, control)).reshape(self.index.shape)}


def is_carried(scheme: Scheme) -> bool:
    """Return whether the members of each time carry the increment through the window, as in 4DEnVar."""
    return bool(scheme.variational and scheme.variational.carry is carried_by_members)


def _ensemble_covariance(scheme: Scheme, bundles: Bundles, samples: Array, window_times: int, slot: int) -> Covariance:
    """Return the localised ensemble covariance of the whole window, from `samples` as in `Sampled.perturbations`.

    Unless the members of each time carry the increment, those at the analysis's `slot` serve at all times, together
    with any shifted ones.
    """
    assert scheme.localization is not None
    times = window_times if is_carried(scheme) else 1
    if times > 1:
        perturbations = np.concatenate(samples, axis=-1)  # the times, along the elements
    elif len(samples) == window_times:
        perturbations = samples[slot]
    else:
        pooled = [slot, *range(window_times, len(samples))]
        perturbations = np.concatenate(samples[pooled], axis=1)  # the shifted times, as more members
    space = scheme.space.repeated(times)
    localization = scheme.localization.repeated(times)
    bundles = bundles.repeated(times, scheme.space.of_members.size)
    vertical = localization.per_member(perturbations.shape[1])
    parts = []
    for scale in localization.scales:
        band = perturbations[0 if scale.band is None else 1 + scale.band]
        parts.append(
            SampledEnsemble(scale.root, vertical * scale.fields[:, None], bundles, band, space.of_members.shape)
        )
    covariance = scaled(combined(space, localization, parts), scheme.ensemble_root, times)
    return covariance if times == window_times else Persistent(covariance, scheme.space.shape[0], window_times)


def covariance_of_fields(scheme: Scheme, source: StoredFields, fields: list[int]) -> HybridCovariance:
    """Read some whole fields of the members. Return B at the time of the analysis, which holds only in those."""
    if scheme.localization is None:
        return scheme.weighted(None)
    points = scheme.space.of_members.grid.size
    bundles = Bundles.of(np.add.outer(points * np.array(fields), np.arange(points)).ravel(), points)
    only_now = replace(source, times=[source.now], slot=0)
    _, samples = _read_samples(scheme, only_now, np.zeros(1, int), bundles, bands=None)
    return scheme.weighted(_ensemble_covariance(scheme, bundles, samples, window_times=1, slot=0))


@dataclass(frozen=True)
class SampledMembers:
    """SampledMembers stands in for an ensemble in a fit, which tries many localisations on one first pass."""

    sampled: Sampled
    slot: int  # of the analysis, among the times
    pair_sums: Summed  # for an empirical localisation

    @property
    def count(self) -> int:
        """Return the number of members, without any shifted ones."""
        return self.sampled.perturbations.shape[2]

    @property
    def size(self) -> int:
        """Return the number of values that are held."""
        return self.sampled.perturbations.size

    @property
    def _pooled_times(self) -> list[int]:
        """Return which of the sampled times α multiplies: the analysis's, and any shifted ones."""
        return [self.slot, *range(len(self.sampled.background), len(self.sampled.perturbations))]

    def covariance(self, scheme: Scheme) -> Covariance:
        """Return the ensemble covariance with this scheme's localisation. It holds at the sampled elements alone."""
        scheme = scheme.for_members(self.pair_sums, self.count, len(self._pooled_times))
        sampled = self.sampled
        return _ensemble_covariance(scheme, sampled.bundles, sampled.perturbations, len(sampled.background), self.slot)


def problem_of(scheme: Scheme, sampled: Sampled, slot: int, bias: BiasControl | None) -> Problem:
    """Return the variational problem as it is in memory, but with states that hold only the sampled elements."""
    assert scheme.variational is not None
    times = len(sampled.background)
    static = scheme.static and Persistent(scheme.static, scheme.space.shape[0], times)
    ensemble = None
    if scheme.localization:
        ensemble = _ensemble_covariance(scheme, sampled.bundles, sampled.perturbations, times, slot)
    covariance = replace(scheme, static=static).weighted(ensemble)
    index = np.add.outer(scheme.space.size * np.arange(times), sampled.index)[:, None]
    at_elements = _AtElements(covariance, scheme.space.repeated(times), index)
    variational = replace(scheme.variational, carry=lambda *_: at_elements)
    sampled_scheme = replace(scheme, space=elements(len(sampled.index)), variational=variational)
    window = Window(sampled.background, perturbations=None, times=times, slot=slot)
    return Problem(sampled_scheme, window, sampled.departures, bias, on_grid=scheme)
