"""The two passes over the members, and the minimisation and the transform between them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.covariance import Covariance, HybridCovariance, StaticCovariance
from hybridvar.covariance.pieces import SampledEnsemble, alpha_pieces, static_pieces
from hybridvar.errors import InputError, warn
from hybridvar.filters.etkf import random_rotation
from hybridvar.filters.letkf import CoarseWeights
from hybridvar.io.lazy import LazyFields
from hybridvar.io.missing import warn_of_fills
from hybridvar.observations import Observations, Observer, Operator, Status, interpolation
from hybridvar.observations.batch import reject
from hybridvar.variational import Minimum, cost_function
from hybridvar.workflows.forecast import Departures, checked
from hybridvar.workflows.incremental import solver_of
from hybridvar.workflows.limits import require_small_control
from hybridvar.workflows.renewal import Evidence, Inflation, Occasion, inflation_of, transform_of
from hybridvar.workflows.scheme import Scheme
from hybridvar.workflows.streaming.tasks import Field, Global, Renewing, Update

_MOST_WEIGHTS = 50_000_000  # values of the LETKF's weights


@dataclass(frozen=True)
class Sampled:
    """The outcome of the first pass."""

    fields: list[Field]
    index: Array  # the elements of the flat state that the observations touch, ascending
    perturbations: Array  # (K, elements)
    compact: Operator  # H on those elements alone
    departures: Departures


def first_pass(scheme: Scheme, lazy: LazyFields, reports: Observations) -> Sampled:
    import dask

    space, area = scheme.space, np.prod(scheme.space.grid.shape)
    if np.any(reports.variable >= len(space.variables)):
        raise InputError("streaming cannot be used with observations of wind speed. Give its components.")
    fields = [Field(name, lazy.labels, scheme.config.hybrid.ensemble_scale, np.zeros(0, int)) for name in lazy.names]
    ground = np.zeros(space.grid.shape)
    if "ps" in space.roles:  # which places the levels, and is all that H needs of the state
        at = space.fields(space.roles["ps"]).start
        state, _, mask = fields[at].forecast(*dask.compute(lazy.members[at], lazy.background[at]))
        ground = np.where(mask, np.nan, state)[0]
        if (
            any(own.sigma for own in space.variables)
            and space.surface_pressure(np.broadcast_to(ground, space.shape)) is None
        ):
            raise InputError(f"the surface pressure '{space.roles['ps']}' has no units. Give it some, such as Pa.")
    operator, status = interpolation(space, reports, np.broadcast_to(ground, space.shape))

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


def minimum_of(scheme: Scheme, sampled: Sampled, reports: Observations) -> tuple[Minimum, dict[str, Array]]:
    """With each covariance's part of the control vector."""
    parts: dict[str, Covariance | None] = {"static": scheme.static}
    if scheme.localization is not None:
        parts["ensemble"] = SampledEnsemble(
            scheme.localization, sampled.index, sampled.perturbations, scheme.space.shape
        )
    covariance = HybridCovariance.of(
        {name: (own, scheme.weights[name]) for name, own in parts.items() if own and name in scheme.weights}
    )
    require_small_control(covariance.size)
    departures, keys = sampled.departures, scheme.config.solver
    used = np.flatnonzero(departures.status == Status.USED)
    given = departures.operator[used], departures.innovation[used], reports.error[used]
    cost = cost_function(scheme.space, covariance, *given, scheme.config.observations.huber, keys.precision == "single")
    minimum = solver_of(scheme.config)(cost, keys.tolerance, keys.max_iterations, np.zeros(covariance.size))
    controls = np.split(minimum.control, np.cumsum(covariance.sizes)[:-1])
    return minimum, dict(zip(covariance.names, controls, strict=True))


def with_stride(scheme: Scheme, members: int) -> Scheme:
    """The LETKF's weights are held in memory, so a large grid needs a stride. It goes into the configuration."""
    config, grid = scheme.config, scheme.space.grid
    if scheme.filter != "letkf" or config.perturbations.stride or np.prod(grid.shape) * members**2 <= _MOST_WEIGHTS:
        return scheme
    assert scheme.taper is not None
    stride = max(int(scheme.taper.horizontal.length / max(grid.spacing) / 3), 2)
    warn(f"The LETKF's weights are taken {stride} points apart, and interpolated. perturbations.stride sets that.")
    keys = config.perturbations.model_copy(update={"stride": stride})
    return replace(scheme, config=config.model_copy(update={"perturbations": keys}))


def renewing_of(scheme: Scheme, evidence: Evidence, occasion: Occasion) -> tuple[Renewing, Inflation]:
    keys, members, (scaled, innovation) = scheme.config.perturbations, evidence.members.shape[1], evidence.scaled
    inflation = (
        inflation_of(scheme, occasion.memory, scaled, innovation) if scheme.filter else Inflation(occasion.memory)
    )
    form, transform = transform_of(scheme, inflation.memory), None
    if scheme.filter and not len(innovation):
        transform = Global(np.eye(members, members + 1))
    elif scheme.filter == "letkf" and scheme.taper:
        given = evidence.observations, scaled, innovation, scheme.taper, form, keys.stride or 1
        with one_blas_thread():
            transform = CoarseWeights.of(scheme.space.grid, *given)  # type: ignore[assignment]
    elif scheme.filter:
        weights, matrix = form.solve(scaled.T @ scaled, innovation @ scaled)
        transform = Global(np.column_stack([matrix, weights]))
    mixing = inflation.factor * (
        random_rotation(members, occasion.random("rotation")) if keys.rotate else np.eye(members)
    )
    return Renewing(
        transform, not scheme.weights, keys.relaxation_shares, mixing, scheme.space.grid.area[:, :1]
    ), inflation


def second_pass(
    scheme: Scheme, lazy: LazyFields, sampled: Sampled, controls: dict[str, Array], renewing: Renewing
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
    precision, shared = np.float32 if lazy.layout.is_single else np.float64, dask.delayed(renewing, traverse=False)
    shape = (2 + members * (renewing.transform is not None), 1, *scheme.space.grid.shape)
    results = []
    for number, field in enumerate(sampled.fields):
        bounds = scheme.bounds[0][[number]], scheme.bounds[1][[number]]
        update = Update(field, static[number], alpha[number], bounds, precision)
        results.append(dask.delayed(update.__call__, nout=3)(shared, lazy.members[number], lazy.background[number]))
    stack = dask.array.concatenate([dask.array.from_delayed(each[0], shape, precision) for each in results], axis=1)
    return stack, [each[1] for each in results], [each[2] for each in results]
