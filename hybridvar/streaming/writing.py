"""Make the second pass, which builds the analysis and the new members one field at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import AtReports
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.pieces import Share
from hybridvar.errors import InputError
from hybridvar.filters.base import Prior
from hybridvar.filters.etkf import GlobalWeights
from hybridvar.filters.inflation import InflationState
from hybridvar.geometry import Regridding, Space
from hybridvar.geometry.space import Shift
from hybridvar.io.fields.whole_tasks import as_unread_argument, read
from hybridvar.streaming.bounding import limits_of, with_their_air
from hybridvar.streaming.heap import release_freed_memory
from hybridvar.streaming.increments import Increments, increments_of, of_group
from hybridvar.streaming.parcels import Post
from hybridvar.streaming.sampling import Sampled, by_field, is_carried
from hybridvar.streaming.stored import StoredFields
from hybridvar.streaming.tasks import Regriddings, Shared, Update

_JOINED_VALUES = 100_000_000  # of the members, that a task may hold so that its fields share their weights
_JOINED_FIELDS = 4


def require_streamable(scheme: Scheme, reason: str) -> None:
    """Refuse by name a filter or a step that cannot take the fields one at a time. `reason` opens the message."""
    obstacles = [f"perturbations.steps: {step.name}" for step in scheme.steps if not step.streams]
    if scheme.filter and not scheme.filter.streams:
        obstacles.append(f"perturbations.method: {scheme.filter.name}")
    if obstacles:
        raise InputError(
            f"{reason} cannot be used with {obstacles[0]}, which is a function of all the fields of the ensemble at "
            "once. Leave that out, or set streaming: false."
        )


def sharing() -> Share:
    """Return a function that makes each object one node of the graph, however many tasks hold it."""
    import dask

    nodes: dict[int, tuple[Any, Any]] = {}  # each is kept with its object, whose id so cannot be reused

    def share(value: Any) -> Any:
        if id(value) not in nodes:
            nodes[id(value)] = value, dask.delayed(jax.device_get(value), traverse=False)
        return nodes[id(value)][1]

    return share


@dataclass(frozen=True)
class Results:
    """Results holds the outcome of the second pass as Dask objects, which are not yet computed."""

    states: Any  # the analysis, the increment and any window: (2 + times, fields, ny, nx)
    members: Any | None
    totals: list[Any]  # of each field
    moved: list[Any]  # the increment (times, points) of each field that has sampled points

    @property
    def by_time(self) -> Any:
        """Return the analysis at each time of the window, or at its one time."""
        return self.states[2:] if len(self.states) > 2 else self.states[:1]


def _shared(scheme: Scheme, source: StoredFields, prior: Prior | None) -> Shared:
    """Return what the updates of all fields have in common, without a space, since a grid cannot be sent."""
    no_space: Any = None
    light_prior = Prior(no_space, perturbations=None)
    if prior:  # a factor that varies in space goes to the tasks field by field, in its step
        context = replace(prior.context, inflation=InflationState())
        light_prior = replace(
            light_prior, context=context, inflation=1.0 if np.ndim(prior.inflation) else prior.inflation
        )
    return Shared(
        prior=light_prior,
        area=scheme.space.of_members.grid.area,
        slot=source.slot,
        has_members=scheme.makes_members,
        is_carried=is_carried(scheme),
        precision=np.float32 if source.now.layout.is_single_precision else np.float64,
        has_window=len(source.times) > 1,
    )


def field_filters(scheme: Scheme, prior: Prior | None, members: int, post: Post) -> list[Any]:
    """Return each field's `FieldUpdate`, or none if there is no filter. Without observations they change nothing."""
    if not (scheme.filter and prior):
        return []
    if not len(prior.observations) and scheme.filter.needs_observations:
        return [GlobalWeights(np.eye(members, members + 1))] * scheme.space.shape[0]
    return scheme.filter.by_field(prior, post.later)


def groups_of_fields(space: Space, from_host: Regridding | None = None) -> list[list[int]]:
    """Return the fields of each task: one alone, or the two components of a wind that is turned between two grids."""
    regriddings = [space.coarse.to_fine, space.coarse.from_fine] if space.coarse else []
    if from_host:
        regriddings.append(from_host)
    groups = []
    for number in range(space.shape[0]):
        group = {number}.union(*(regridding.together(number) for regridding in regriddings))
        groups.append(tuple(sorted(group)))
    return [list(group) for group in dict.fromkeys(groups)]


def _needs_whole_fields(scheme: Scheme, source: StoredFields, prior: Prior | None) -> bool:
    """Return whether there is an interpolation, bands of wavelengths, or the limit on inflation in cycling."""
    has_bands = scheme.localization and scheme.localization.bands
    has_limit = prior and prior.observed_fields is not None and scheme.filter and scheme.steps
    return bool(scheme.space.coarse or source.from_host or has_bands or has_limit)


def _joined_by_weights(groups: Sequence[list[int]], filters: Sequence[Any], most_fields: int) -> list[list[int]]:
    """Join groups whose fields have the same local weights, which cost more to interpolate than to apply.

    Local weights are those that the workers solve for.
    """
    import dask

    joined: list[list[int]] = []
    last_with_weights: dict[frozenset[int], list[int]] = {}
    for group in groups:
        weights = frozenset(id(filters[number]) for number in group)
        last = last_with_weights.get(weights)
        if last and len(last) + len(group) <= most_fields and dask.is_dask_collection(filters[group[0]]):
            last[:] = sorted({*last, *group})
        else:
            joined.append(list(group))
            last_with_weights[weights] = joined[-1]
    return joined


def _member_controls(scheme: Scheme, at_reports: AtReports, prior: Prior | None) -> Array | None:
    """Return the control vector of each member's own analysis, if the filter gives them any."""
    if not (scheme.filter and prior and at_reports.gain):
        return None
    innovations = scheme.filter.innovations_of_members(prior)
    return None if innovations is None else at_reports.gain.controls(innovations)


def _updates(
    scheme: Scheme, source: StoredFields, sampled: Sampled, at_reports: AtReports, prior: Prior | None, post: Post
) -> list[tuple[list[int], Update]]:
    """Return each task's group of fields and its update, with its part of the increments, the filter and the steps."""
    space = scheme.space
    share = sharing()
    fields = source.fields
    members = len(source.now.labels)
    member_controls = _member_controls(scheme, at_reports, prior)
    filters = field_filters(scheme, prior, members, post) if member_controls is None else []
    is_whole = _needs_whole_fields(scheme, source, prior)
    groups = with_their_air(groups_of_fields(space, source.from_host), scheme)
    if filters and not is_whole:
        values_in_field = members * space.grid.size * (len(source.times) + len(source.shifted) + bool(source.host))
        groups = _joined_by_weights(groups, filters, min(_JOINED_VALUES // values_in_field, _JOINED_FIELDS))
    increments: Sequence[Increments | None] = [None] * len(groups)
    member_increments: list[list[Increments]] = [[] for _ in groups]
    if solution := at_reports.solution:
        sizes = solution.problem.control.sizes
        by_group = increments_of(scheme, members, solution.guess.control[None], sizes, groups, share)
        increments = [only_batch for (only_batch,) in by_group]
        if member_controls is not None:
            member_increments = increments_of(scheme, members, member_controls, sizes, groups, share)
    step_makers = [step.in_parts(prior, members, share) for step in scheme.steps] if scheme.filter and prior else []
    observed = prior.observed_fields if prior else None
    points = by_field(sampled.index, space)
    limits = limits_of(scheme, space, groups, of_members=False)
    member_limits = limits_of(scheme, space.of_members, groups, of_members=True)
    is_inside: Any = share(space.coarse.from_fine.missed == 0) if space.coarse else None

    def regriddings(group: list[int]) -> Regriddings | None:
        if not space.coarse:
            return None
        to_fine = space.coarse.to_fine.of_fields(group, share)
        shifts = [space.coarse.shifts.get(number, Shift()) for number in group]
        return Regriddings(to_fine, space.coarse.from_fine.of_fields(group, share), is_inside, shifts)

    updates = [
        Update(
            fields=of_group(fields, group),
            points=of_group(points, group),
            increment=increments[place],
            member_increments=member_increments[place],
            filters=of_group(filters, group),
            steps=[make_step(np.array(group)) for make_step in step_makers],
            limits=limits[place],
            member_limits=member_limits[place],
            observed=None if observed is None else observed[group],
            regriddings=regriddings(group),
            from_host=source.from_host.of_fields(group, share) if source.from_host else None,
            is_whole=is_whole,
        )
        for place, group in enumerate(groups)
    ]
    return list(zip(groups, updates, strict=True))


def _read_and_update(update: Update, shared: Shared, *unread: list) -> tuple[Array, Array, Array, list[Array]]:
    """Read a group's members, backgrounds and shifted members at each time, and its host's members, and update it."""
    release_freed_memory()
    members, backgrounds, shifted, host = read(list(unread))
    stored = [list(zip(*at_time, strict=True)) for at_time in zip(members, backgrounds, strict=True)]
    return update(shared, stored, shifted, host)


def _update_task(update: Update, shared: Any, source: StoredFields, group: list[int]) -> Any:
    """Return the Dask task that reads a group of fields and updates them.

    It gives their states, their members, their totals, and their increments at the reports. `shared` is the Dask node
    of what all fields have in common.
    """
    import dask

    def unread(fields: Sequence[Any]) -> list[Any]:
        return [as_unread_argument(field) for field in of_group(fields, group)]

    members = [unread(time.members) for time in source.times]
    backgrounds = [unread(time.background) for time in source.times]
    shifted = [unread(time.members) for time in source.shifted]
    with dask.annotate(priority=-1):  # or a cluster would update all the fields before it writes any
        return dask.delayed(_read_and_update, nout=4)(
            update, shared, members, backgrounds, shifted, unread(source.host)
        )


def second_pass(
    scheme: Scheme, source: StoredFields, sampled: Sampled, at_reports: AtReports, prior: Prior | None, post: Post
) -> Results:
    """Build the Dask graph that makes the analysis and the new members, with one task for each group of fields.

    `prior` is for the filter, if there is one.
    """
    import dask
    import dask.array

    space = scheme.space
    shared = _shared(scheme, source, prior)
    shared_node = dask.delayed(shared, traverse=False)
    state_count = 2 + (len(source.times) if shared.has_window else 0)
    member_count = len(source.now.labels)
    states_shape = state_count, 1, *space.grid.shape
    members_shape = member_count, 1, *space.of_members.grid.shape
    results_by_field: list[Any] = [None] * space.shape[0]
    for group, update in _updates(scheme, source, sampled, at_reports, prior, post):
        states, members, totals, moved = _update_task(update, shared_node, source, group)
        for place, number in enumerate(group):
            field = slice(place, place + 1)
            results_by_field[number] = (
                dask.array.from_delayed(states[:, field], states_shape, shared.precision),
                dask.array.from_delayed(members[:, field], members_shape, shared.precision),
                totals[place],
                moved[place],
            )
    states, members, totals, moved = map(list, zip(*results_by_field, strict=True))
    return Results(
        states=dask.array.concatenate(states, axis=1),
        members=dask.array.concatenate(members, axis=1) if scheme.makes_members else None,
        totals=totals,
        moved=[
            increment for increment, points in zip(moved, by_field(sampled.index, space), strict=True) if len(points)
        ],
    )
