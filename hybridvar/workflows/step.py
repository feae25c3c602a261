"""One analysis, from arrays to arrays. Files and cycling share it."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.filters.inflation import Memory
from hybridvar.filters.rescaling import clip
from hybridvar.observations import Observations, Operator, Status, interpolation, screen
from hybridvar.variational import Minimum, cost_function, minimise
from hybridvar.workflows.renewal import Inflation, Occasion, renew
from hybridvar.workflows.scheme import Scheme


@dataclass(frozen=True)
class Forecast:
    background: Array  # (fields, ny, nx)
    perturbations: Array | None  # (K, fields, ny, nx): centred, and already scaled
    mask: Array | None = None


@dataclass(frozen=True)
class Departures:
    """The forecast against every observation; NaN for those that cannot be compared with it."""

    operator: Operator
    status: Array
    innovation: Array
    members: Array | None  # H x′, (p, K)

    @property
    def spread(self) -> Array:
        if self.members is None:
            return np.full(len(self.status), np.nan)
        return np.where(np.isnan(self.innovation), np.nan, self.members.std(axis=1, ddof=1))


@dataclass(frozen=True)
class Analysis:
    state: Array
    members: Array | None
    departures: Departures
    residual: Array  # observed minus analysis
    parts: dict[str, Array]  # the static and the ensemble share of the increment
    minimum: Minimum | None
    inflation: Inflation
    clipped: dict[str, tuple[Array, Array]]  # count and largest move, by field


def compare(scheme: Scheme, forecast: Forecast, observations: Observations) -> Departures:
    """d = y − H(x_b), and the status of every observation."""
    space = scheme.space
    operator, status = interpolation(space, observations, forecast.background, forecast.mask)
    innovation = np.where(status == Status.USED, observations.value - operator(forecast.background), np.nan)
    members = None if forecast.perturbations is None else operator(forecast.perturbations).T

    # The larger of the two variances, so that the same observations pass whatever the weights.
    share = operator.weight**2
    variance = np.sum(share * scheme.static_variance[operator.fields(space)], axis=1) / np.fmax(share.sum(axis=1), 1e-9)
    if members is not None:
        variance = np.maximum(variance, members.var(axis=1, ddof=1))
    status = screen(space, observations, status, innovation, variance, scheme.checks)
    return Departures(operator, status, innovation, members)


def assimilate(scheme: Scheme, forecast: Forecast, observations: Observations, occasion: Occasion) -> Analysis:
    departures = compare(scheme, forecast, observations)
    used = np.flatnonzero(departures.status == Status.USED)
    operator, innovation = departures.operator[used], departures.innovation[used]

    parts: dict[str, Array] = {}
    minimum = None
    if scheme.weights:
        covariance = scheme.covariance(forecast.perturbations)
        cost = cost_function(scheme.space, covariance, operator, innovation, observations.error[used])
        minimum = minimise(cost, scheme.config.solver.tolerance, scheme.config.solver.max_iterations)
        parts = covariance.increments(minimum.control)
        del covariance, cost

    renewal = None
    if forecast.perturbations is not None and departures.members is not None and (scheme.generator or not parts):
        observed = departures.members[used]
        renewal = renew(scheme, forecast.perturbations, observations[used], operator, observed, innovation, occasion)
        parts = parts or {"ensemble": renewal.increment}

    state = forecast.background + sum(parts.values())
    clipped = {"analysis": clip(state, *scheme.bounds, forecast.mask)}
    members = None
    if renewal is not None and scheme.generator:
        members = renewal.perturbations
        members += state
        clipped["members"] = clip(members, *scheme.bounds, forecast.mask)
    residual = departures.innovation - departures.operator(state - forecast.background)
    inflation = renewal.inflation if renewal else Inflation(occasion.memory)
    return Analysis(state, members, departures, residual, parts, minimum, inflation, clipped)


def analysis_alone(scheme: Scheme, forecast: Forecast, observations: Observations) -> Analysis:
    """Without the cost of new members, where the method can do without them."""
    return assimilate(replace(scheme, generator=None, host_weight=None), forecast, observations, Occasion(Memory()))
