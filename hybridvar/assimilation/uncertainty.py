"""The error of an analysis, and the influence of each report on it. With S = HBHᵀ + R and z = S⁻¹d,

P_a = B − BHᵀS⁻¹HB        influence_i = 1 − R_ii (S⁻¹)_ii        leave-one-out departure_i = z_i / (S⁻¹)_ii
"""

from dataclasses import replace

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from hybridvar.arrays import Array, Tensor, one_blas_thread, random_stream, whitening
from hybridvar.assimilation.among_reports import local_covariances
from hybridvar.assimilation.analysis import Analysis, Uncertainty
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.scheme import Scheme, pooled
from hybridvar.observations.thinning import by_variable
from hybridvar.variational import CostFunction
from hybridvar.variational.cost import observed_covariance
from hybridvar.variational.inverse import adjoint
from hybridvar.variational.propagated import Propagated

MOST_EXACT = 3000  # reports
_AFFORDABLE = 2e10  # products of a value of a state or a member with a column of a root
_TOLERANCE = 0.03  # of a draw, whose error is then far less than that of the sampling
_NEAREST, _ENOUGH = 40, 500  # neighbours of each report; and reports of a variable, for their sum to be corrected


@jax.jit
def _adjoints(cost: CostFunction, rows: Tensor) -> Tensor:
    return jax.lax.map(lambda row: adjoint(cost, row), rows)


def _work(gain: Gain) -> float:
    """For one increment on the grid."""
    window, localization = gain.problem.window, gain.problem.scheme.localization
    if localization is None or window.perturbations is None:
        return 4 * window.background.size
    return window.background.size * (4 + len(window.perturbations) * localization.times * len(localization.scales))


def _prior_variance(gain: Gain) -> Array | None:
    """The diagonal of B at the time of the analysis: in closed form, or column by column if that is affordable."""
    problem = gain.problem
    scheme, window, localization = problem.scheme, problem.window, problem.scheme.localization
    plain = not (localization and ((localization.winds != "components" and scheme.space.winds) or scheme.space.coarse))
    if plain and not isinstance(gain.root, Propagated) and ("static" not in scheme.weights or scheme.static_is_uniform):
        total = np.zeros(scheme.space.shape) + (scheme.weights.get("static", 0) * scheme.static_variance)[:, None, None]
        if localization and window.perturbations is not None:
            members = pooled(window.perturbations[:, window.fields()], window.shifted)
            variance = scheme.weights["ensemble"][:, None, None] * localization.variance(members)
            total += variance * scheme.ensemble_root.on_grid() ** 2 if scheme.ensemble_root else variance
        return total
    if (size := sum(gain.root.sizes)) * (_work(gain) + size) > _AFFORDABLE:
        return None
    columns = (np.eye(own.stop - own.start, size, own.start) for own in gain.batches(size))
    return sum((np.sum(gain.states(own) ** 2, axis=0) for own in columns), _out_of_reach(scheme))


def _out_of_reach(scheme: Scheme) -> Array:
    """Return the static variance that no report can reduce, and that the faded root therefore lacks."""
    variance = np.zeros(scheme.space.shape)
    if scheme.fading is None:
        return variance
    fading = scheme.fading[scheme.space.by_field(range(len(scheme.fading)))]
    weight = scheme.weights.get("static", np.zeros(len(fading)))
    return weight[:, None, None] * scheme.static_variance_on_grid() * (1 - fading**2)


def drawn(gain: Gain, draws: int, seed: int) -> tuple[Array, Array]:
    """The variance of analyses from a perturbed background and reports, on the grid and at the reports."""
    variance, observed = np.zeros(gain.problem.scheme.space.shape), np.zeros(gain.count)
    for own in gain.batches(draws):
        generators = (random_stream(seed, "analysis error", number) for number in range(own.start, own.stop))
        noise = np.stack([rng.standard_normal(gain.count + gain.size) for rng in generators])
        states, there = gain.analysed(noise[:, : gain.count], noise[:, gain.count :], _TOLERANCE)
        variance += np.einsum("n...,n...->...", states, states)
        observed += np.sum(there**2, axis=0)
    return variance / draws + _out_of_reach(gain.problem.scheme), observed / draws


def sampling_error(draws: int) -> float:
    """Of a standard deviation from so many draws, as a share of it. An exact one has no draws."""
    return (2 * draws) ** -0.5 if draws else 0.0


def _among_neighbours(gain: Gain, analysis: Analysis, observed: Array) -> Array:
    """R_ii (S⁻¹)_ii from each report's neighbours. Their sum over a variable is then made to agree with the draws."""
    departures, scheme, window = analysis.departures, gain.problem.scheme, gain.problem.window
    used, found = departures.used, np.empty(gain.count)
    reports = replace(gain.problem.observations, error=gain.error, slot=np.zeros(gain.count, int))
    members = None if window.perturbations is None or departures.members is None else departures.members[used]
    for rows, own, covariance in local_covariances(scheme, reports, departures.operator[used], members, _NEAREST):
        found[rows[:own]] = scipy.linalg.inv(covariance, check_finite=False).diagonal()[:own]
    odds = np.maximum(1 / found - 1, 0)
    for rows in by_variable(reports, np.arange(gain.count)):

        def excess(log: float, rows: Array = rows) -> float:
            return np.sum(1 - 1 / (1 + odds[rows] * np.exp(log)) - observed[rows])

        if len(rows) >= _ENOUGH and excess(-2) < 0 < excess(2):
            odds[rows] *= np.exp(scipy.optimize.brentq(excess, -2, 2))
    return 1 / (1 + odds)


def uncertainty(scheme: Scheme, forecast: Forecast, analysis: Analysis, draws: int, seed: int = 0) -> Uncertainty:
    """Exact for a few thousand reports on a state of moderate size, and else from random draws."""
    departures = analysis.departures
    used, (influence, left_out) = departures.used, np.full((2, len(departures.status)), np.nan)
    if (gain := analysis.gain) is None:  # no report was used, so the error is the background's
        scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
        problem = Problem(scheme, forecast.whole, departures)
        gain = Gain(problem, problem.background)
    is_few, cost = gain.count <= MOST_EXACT, gain.cost
    variance = _prior_variance(gain) if is_few and gain.count * _work(gain) <= _AFFORDABLE else None
    with one_blas_thread():
        if is_drawn := variance is None:
            variance, observed = drawn(gain, draws, seed)
        assert variance is not None
        if not is_few:
            kept = _among_neighbours(gain, analysis, observed)
            influence[used], left_out[used] = 1 - kept, analysis.residual[used] / kept
        elif gain.count:
            covariance = np.asarray(observed_covariance(cost.sampler, cost.weight, gain.size))
            root = whitening(covariance[: gain.count, : gain.count] + np.eye(gain.count))
            kept, weights = np.sum(root**2, axis=0), root.T @ (root @ np.asarray(cost.innovation)[: gain.count])
            influence[used], left_out[used] = 1 - kept, gain.error * weights / kept
            rows = np.pad(root, [(0, -gain.count % 16), (0, len(cost.weight) - gain.count)])
            for own in () if is_drawn else gain.batches(len(rows)):
                variance = variance - np.sum(gain.states(_adjoints(cost, rows[own])) ** 2, axis=0)
    return Uncertainty(np.sqrt(np.maximum(variance, 0)), draws * is_drawn, influence, left_out)
