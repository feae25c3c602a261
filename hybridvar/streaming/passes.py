"""The two passes over the members, and the minimisation and the transform between them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures, checked
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import StaticCovariance
from hybridvar.covariance.pieces import SampledEnsemble, alpha_pieces, static_pieces
from hybridvar.errors import InputError, warn
from hybridvar.filters.base import Prior
from hybridvar.filters.etkf import GlobalWeights
from hybridvar.io.fields.lazy import LazyFields
from hybridvar.io.fields.missing import warn_of_fills
from hybridvar.observations import Observations, Observer, Operator, Status, interpolation
from hybridvar.observations.batch import reject
from hybridvar.streaming.tasks import Field, Shared, Update
from hybridvar.variational import Minimum, cost_function


@dataclass(frozen=True)
class Sampled:
    """The outcome of the first pass."""

    fields: list[Field]
    index: Array  # the elements of the flat state that the observations touch, ascending
    perturbations: Array  # (K, elements)
    compact: Operator  # H on those elements alone
    departures: Departures


def first_pass(scheme: Scheme, lazy: LazyFields, reports: Observations, scale: float) -> Sampled:
    import dask

    space, area = scheme.space, np.prod(scheme.space.grid.shape)
    if (derived := reports.variable >= len(space.variables)).any():
        status = reports.status.copy()
        reject(status, derived, Status.NOT_STREAMED)
        reports = replace(reports, status=status, variable=np.where(derived, -1, reports.variable))
        if left := np.sum(status == Status.NOT_STREAMED):
            warn(f"Streaming cannot apply an operator, so {left} reports that need one are not used.")
    fields = [Field(name, lazy.labels, scale, np.zeros(0, int)) for name in lazy.names]
    ground = np.zeros(space.grid.shape)
    if "ps" in space.roles:  # which places the levels, and is all that H needs of the state
        at = space.fields(space.roles["ps"]).start
        state, _, mask = fields[at].forecast(*dask.compute(lazy.members[at], lazy.background[at]))
        ground = np.where(mask, np.nan, state)[0]
        if (
            space.vertical.follows_terrain.any()
            and space.surface_pressure(np.broadcast_to(ground, space.shape)) is None
        ):
            raise InputError(f"the surface pressure '{space.roles['ps']}' has no units. Give it some, such as Pa.")
    operator, status = interpolation(space, reports.with_passive(), np.broadcast_to(ground, space.shape))

    index = np.unique(np.append(operator.index[operator.weight != 0], 0))
    parts = np.split(index % area, np.searchsorted(index, area * np.arange(1, len(fields))))
    fields = [replace(field, points=points) for field, points in zip(fields, parts, strict=True)]
    tasks = zip(fields, lazy.members, lazy.background, strict=True)
    samples = np.hstack(dask.compute(*(dask.delayed(own.sample)(*arrays) for own, *arrays in tasks if len(own.points))))
    for variable in space.variables:
        own = samples[-1][np.isin(index // area, space.indices(variable.name))]
        warn_of_fills(variable, own[np.isfinite(own)])
    compact = Operator(np.searchsorted(index, operator.index * (operator.weight != 0)), operator.weight)
    reject(status, np.any(np.isnan(samples[-1])[compact.index] & (compact.weight != 0), axis=1), Status.MASKED)
    observed = compact(np.nan_to_num(samples)[:, :, None, None])
    departures = checked(scheme, reports, Observer(operator), operator, status, observed[-1], observed[:-1].T)
    return Sampled(fields, index, samples[:-1], compact, departures)


def minimum_of(scheme: Scheme, sampled: Sampled) -> tuple[Minimum, dict[str, Array]]:
    """With each covariance's part of the control vector."""
    method, localization, departures = scheme.variational, scheme.localization, sampled.departures
    assert method is not None
    ensemble = sampled.index, sampled.perturbations, scheme.space.shape
    covariance = scheme.weighted(SampledEnsemble(localization, *ensemble) if localization else None)
    used = np.flatnonzero(departures.status == Status.USED)
    given = departures.operator[used], departures.innovation[used], departures.observations.error[used]
    cost = cost_function(scheme.space, covariance, *given, method.huber, method.single_precision)
    minimum = method.minimise(cost, np.zeros(covariance.size))
    controls = np.split(minimum.control, np.cumsum(covariance.sizes)[:-1])
    return minimum, dict(zip(covariance.names, controls, strict=True))


def require_streamable(scheme: Scheme, reason: str) -> None:
    """Each part is asked whether it can take the fields one at a time."""
    obstacles = [f"perturbations.{step.name}" for step in scheme.steps if not step.by_field]
    if scheme.filter and not scheme.filter.by_field():
        vertical = " and localization.vertical_length" * bool(scheme.taper and scheme.taper.vertical)
        obstacles.append(f"the {scheme.filter.name.upper()}{vertical}. Use the global etkf")
    if "static" in scheme.weights and not isinstance(scheme.static, StaticCovariance):
        obstacles.append("a static covariance that needs the whole state, as static.function and a sum of terms do")
    if scheme.bias:
        obstacles.append("observations.bias")
    if scheme.variational and scheme.variational.huber and scheme.makes_members:
        obstacles.append("observations.huber and new members. Set perturbations.method: none")
    if obstacles:
        raise InputError(f"{reason} cannot be used with {', or '.join(obstacles)}. Or set streaming: false.")


def shared_of(scheme: Scheme, prior: Prior, members: int) -> Shared:
    update, offered = None, scheme.filter and scheme.filter.by_field()
    if offered:
        update = offered(prior) if len(prior.observations) else GlobalWeights(np.eye(members, members + 1))
    light = replace(prior, space=None, departures=None)  # type: ignore[arg-type]  # a grid cannot be sent to a worker
    return Shared(update, not scheme.variational, scheme.steps, light, scheme.space.grid.area[:, :1])


def second_pass(
    scheme: Scheme, lazy: LazyFields, sampled: Sampled, controls: dict[str, Array], shared: Shared
) -> tuple[Any, list[Any], list[Any]]:
    """Not yet computed: the analysis, increment and members as one array; and each field's totals and samples."""
    import dask
    import dask.array

    count, members = len(sampled.fields), len(lazy.labels)
    amplitudes = {name: np.sqrt(weight) for name, weight in scheme.weights.items()}
    static: list[Any] = [[]] * count
    alpha: list[Any] = [None] * count
    if "static" in controls and isinstance(scheme.static, StaticCovariance):
        static = static_pieces(scheme.static, controls["static"], amplitudes["static"])
    if "ensemble" in controls and scheme.localization:
        alpha = alpha_pieces(scheme.localization, members, controls["ensemble"], amplitudes["ensemble"])
    precision, sent = np.float32 if lazy.layout.is_single else np.float64, dask.delayed(shared, traverse=False)
    shape = (2 + members * (shared.filter is not None), 1, *scheme.space.grid.shape)
    results, observed = [], shared.prior.observed_fields
    for number, field in enumerate(sampled.fields):
        bounds = scheme.bounds[0][[number]], scheme.bounds[1][[number]]
        update = Update(
            field, static[number], alpha[number], bounds, None if observed is None else observed[[number]], precision
        )
        results.append(dask.delayed(update.__call__, nout=3)(sent, lazy.members[number], lazy.background[number]))
    stack = dask.array.concatenate([dask.array.from_delayed(each[0], shape, precision) for each in results], axis=1)
    return stack, [each[1] for each in results], [each[2] for each in results]
