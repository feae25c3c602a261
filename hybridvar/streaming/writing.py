"""The second pass, which builds the analysis and the new members one field at a time."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance.pieces import Share, alpha_pieces, pieces_of
from hybridvar.errors import InputError
from hybridvar.filters.base import Prior
from hybridvar.filters.etkf import GlobalWeights
from hybridvar.streaming.sampling import Sampled, StoredFields, by_field, is_carried
from hybridvar.streaming.tasks import Shared, Update


def require_streamable(scheme: Scheme, reason: str) -> None:
    """Each part is asked whether it can take the fields one at a time."""
    obstacles = [f"perturbations.{step.name}" for step in scheme.steps if not step.streams]
    if scheme.filter and not scheme.filter.streams:
        obstacles.append(f"perturbations.method: {scheme.filter.name}. Use letkf or etkf")
    if obstacles:
        raise InputError(f"{reason} cannot be used with {', or '.join(obstacles)}. Or set streaming: false.")


def _sharing() -> Share:
    """Each object becomes one node of the graph, however many tasks hold it."""
    import dask

    known: dict[int, tuple[Any, Any]] = {}

    def share(value: Any) -> Any:
        if id(value) not in known:
            known[id(value)] = value, dask.delayed(jax.device_get(value), traverse=False)
        return known[id(value)][1]

    return share


def _later(function: Any, *arguments: Any) -> Any:
    import dask

    nodes = (own if dask.is_dask_collection(own) else dask.delayed(own, traverse=False) for own in arguments)
    return dask.delayed(function)(*nodes)


@dataclass(frozen=True)
class Results:
    """Not yet computed."""

    states: Any  # the analysis, the increment and any window: (2 + times, fields, ny, nx)
    members: Any | None
    totals: list[Any]  # of each field
    moved: list[Any]  # the increment at each field's sampled points, (times, points)


def second_pass(
    scheme: Scheme, source: StoredFields, sampled: Sampled, controls: dict[str, Array], prior: Prior | None
) -> Results:
    """`controls` are each covariance's part of the control vector, and `prior` is for the filter, if there is one."""
    import dask
    import dask.array

    space, localization, share, fields = scheme.space, scheme.localization, _sharing(), source.fields
    count, members, coarse = len(fields), len(source.now.labels), space.coarse
    static, alpha = list[Any]([[]] * count), []
    if scheme.static and "static" in controls:
        static = pieces_of(scheme.static, controls["static"][None], share)
    if localization:
        alpha = alpha_pieces(localization, members * localization.times, controls["ensemble"], share)
    amplitudes = np.sqrt([scheme.weights.get(name, np.zeros(count)) for name in ("static", "ensemble")])
    filters, steps = list[Any](), []
    if scheme.filter and prior:
        unchanged = [GlobalWeights(np.eye(members, members + 1))] * count
        filters = scheme.filter.by_field(prior, _later) if len(prior.observations) else unchanged
        steps = [step.in_parts(prior, members, share) for step in scheme.steps]
    light = replace(prior, space=None, departures=None) if prior else Prior(None, None)  # type: ignore[arg-type]  # a grid cannot be sent
    precision, times = np.float32 if source.now.layout.is_single else np.float64, len(source.times)
    bands = (localization.bands, [own.band for own in localization.scales]) if localization else (None, [])
    flags = source.slot, not scheme.variational, scheme.makes_members, is_carried(scheme)
    common = Shared(light, space.of_members.grid.area, *flags, *bands, precision, times > 1)
    shared = dask.delayed(common, traverse=False)

    points, found = by_field(sampled.index, space), list[Any]([None] * count)
    reached = coarse and (coarse.from_fine.missed == 0)
    ways = [coarse.to_fine, coarse.from_fine] if coarse else []
    groups = (tuple(sorted({n, *(other for way in ways for other in way.together(n))})) for n in range(count))
    for own in map(list, dict.fromkeys(groups)):
        update = Update(
            [fields[n] for n in own],
            [points[n] for n in own],
            [static[n] for n in own],
            [[scale[n] for n in own] for scale in alpha],
            amplitudes[:, own],
            [filters[n] for n in own if filters],
            [step(np.array(own)) for step in steps],
            (scheme.bounds[0][own], scheme.bounds[1][own]),
            None if light.observed_fields is None else light.observed_fields[own],
            (ways[0].of_fields(own, share), ways[1].of_fields(own, share), share(reached)) if ways else None,
        )
        stored = [[[time.members[n], time.background[n]] for n in own] for time in source.times]
        shifted = [[time.members[n] for n in own] for time in source.shifted]
        host = [source.host[n] for n in own if source.host]
        states, renewed, totals, moved = dask.delayed(Update.__call__, nout=4)(update, shared, stored, shifted, host)
        states = dask.array.from_delayed(states, (2 + times * (times > 1), len(own), *space.grid.shape), precision)
        renewed = dask.array.from_delayed(renewed, (members, len(own), *space.of_members.grid.shape), precision)
        for place, number in enumerate(own):
            found[number] = states[:, place : place + 1], renewed[:, place : place + 1], totals[place], moved[place]
    states, renewed, totals, moved = map(list, zip(*found, strict=True))
    renewed = dask.array.concatenate(renewed, 1) if scheme.makes_members else None
    return Results(dask.array.concatenate(states, 1), renewed, totals, moved)
