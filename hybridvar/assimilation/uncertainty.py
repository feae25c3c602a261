"""Find the error of an analysis, and the influence of each report on it. With S = HBHᵀ + R and z = S⁻¹d,

    P_a = B − BHᵀS⁻¹HB        influence_i = 1 − (R S⁻¹)_ii        departure from the others_i = z_i / (S⁻¹)_ii

The last holds for independent errors. With correlated ones, the others also predict a part of the report's error.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from hybridvar.arrays import Array, Fields, Tensor, one_blas_thread, random_stream
from hybridvar.assimilation.among_reports import local_covariances
from hybridvar.assimilation.analysis import Analysis, Uncertainty
from hybridvar.assimilation.filter_gain import FilterGain
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.on_grid import OnGrid
from hybridvar.assimilation.original_units import TransformedFields
from hybridvar.assimilation.scheme import Scheme
from hybridvar.matrices import whitening
from hybridvar.observations.thinning import by_variable
from hybridvar.progress import working_on
from hybridvar.variational import CostFunction
from hybridvar.variational.inverse import adjoint
from hybridvar.variational.problem import LinearProblem

MOST_EXACT = 3000  # reports
_AFFORDABLE = 2e10  # products of a value of a state or a member with a column of a root
_TOLERANCE = 0.03  # of a draw, whose error is then far less than that of the sampling
_NEAREST = 40  # neighbours of each report
_ENOUGH = 500  # reports of a variable, for the sum of their influences to be corrected


@jax.jit
def _adjoints(cost: CostFunction, rows: Tensor) -> Tensor:
    """Apply Gᵀ to each row."""
    return jax.lax.map(lambda row: adjoint(cost, row), rows)


def _prior_variance(on_grid: OnGrid) -> Array | None:
    """Return the diagonal of B at the time of the analysis, or None if that would cost too much."""
    if on_grid.has_closed_variance:
        variance = on_grid.out_of_reach()
        on_grid.add_variance(variance)
        return variance
    size = sum(on_grid.gain.linear.B.sizes)
    if size * (on_grid.work_of_an_increment + size) > _AFFORDABLE:
        return None
    variance = on_grid.out_of_reach()
    for batch in on_grid.gain.batches(size):
        on_grid.add_squares(variance, np.eye(batch.stop - batch.start, size, batch.start))
    return variance


@dataclass(frozen=True)
class Drawn:
    """Drawn holds means over analyses of perturbed backgrounds and reports, whose errors are δx."""

    variance: Array  # of δx, on the grid
    influence: Array  # of each report: (H δx)_i (R⁻¹ H δx)_i
    precision: Array  # (S⁻¹)_ii, which is the variance of z_i


def drawn(on_grid: OnGrid, draws: int, seed: int) -> Drawn:
    """Analyse so many random perturbations of the background and the reports."""
    gain = on_grid.gain
    error = gain.linear.R
    variance = on_grid.out_of_reach()
    influence = np.zeros(gain.count)
    precision = np.zeros(gain.count)
    for batch in gain.batches(draws):
        generators = (random_stream(seed, "analysis error", number) for number in range(batch.start, batch.stop))
        noise = np.stack([rng.standard_normal(gain.count + gain.linear.size) for rng in generators])
        of_reports = noise[:, : gain.count]
        controls, observed = gain.minima(of_reports, noise[:, gain.count :], _TOLERANCE)
        on_grid.add_squares(variance, controls, 1 / draws)
        whitened = observed.T.astype(float)
        influence += np.sum(error.colour(whitened) * error.whiten_adjoint(whitened), axis=1)
        precision += np.sum(error.whiten_adjoint(of_reports.T - whitened) ** 2, axis=1)
    return Drawn(variance, influence / draws, precision / draws)


def sampling_error(draws: int) -> float:
    """Return the relative error of a standard deviation from so many draws. An exact one has no draws."""
    return (2 * draws) ** -0.5 if draws else 0.0


def _influence_among_neighbours(on_grid: OnGrid, drawn_influence: Array, is_independent: Array) -> Array:
    """Estimate each independent report's influence from its neighbours, scaled to its variable's sum in the draws."""
    gain = on_grid.gain
    problem = gain.problem
    departures = problem.departures
    reports = replace(problem.observations, error=gain.linear.R.sigma, slot=np.zeros(gain.count, int))
    observed = replace(departures.observed(departures.used), reports=reports)
    precision = np.empty(gain.count)  # R_ii (S⁻¹)_ii
    for block in local_covariances(on_grid.scheme, observed, _NEAREST):
        precision[block.core] = scipy.linalg.inv(block.covariance, check_finite=False).diagonal()[: len(block.core)]

    odds = np.maximum(1 / precision - 1, 0)  # influence / (1 − influence)
    for rows in by_variable(reports, np.flatnonzero(is_independent)):

        def excess(log_factor: float, rows: Array = rows) -> float:
            return np.sum(1 - 1 / (1 + odds[rows] * np.exp(log_factor)) - drawn_influence[rows])

        if len(rows) >= _ENOUGH and excess(-2) < 0 < excess(2):
            odds[rows] *= np.exp(scipy.optimize.brentq(excess, -2, 2))
    return odds / (1 + odds)


def _estimated_influence(on_grid: OnGrid, sample: Drawn, residual: Array) -> tuple[Array, Array]:
    """Return each of many reports' influence, and its departure from the analysis of the others.

    A report with an independent error goes by its neighbours. One whose error is correlated goes by the draws.
    """
    gain = on_grid.gain
    correlations = gain.problem.observations.correlations
    is_independent = np.full(gain.count, True) if correlations is None else correlations.group < 0
    influence = sample.influence
    left_out = residual + influence * gain.linear.R.weigh(residual) / sample.precision
    if is_independent.any():
        by_neighbours = _influence_among_neighbours(on_grid, sample.influence, is_independent)
        influence = np.where(is_independent, by_neighbours, influence)
        left_out = np.where(is_independent, residual / (1 - by_neighbours), left_out)
    return influence, left_out


def _exact_influence(linear: LinearProblem, root: Array) -> tuple[Array, Array]:
    """Return each report's influence, and its departure from the analysis of the others.

    `root` is the inverse root of the innovations' whitened covariance.
    """
    count = len(root)
    inverse_root = linear.R.whiten_adjoint(root.T).T  # of S itself
    precision = np.sum(inverse_root**2, axis=0)  # (S⁻¹)_ii
    whitened_weights = root.T @ (root @ np.asarray(linear.cost.innovation)[:count])
    weights = linear.R.whiten_adjoint(whitened_weights)  # z
    residual = linear.R.colour(whitened_weights)  # R z
    influence = 1 - np.sum(linear.R.colour(root.T).T * inverse_root, axis=0)
    return influence, residual + influence * weights / precision


def _reduce(variance: Array, on_grid: OnGrid, root: Array) -> None:
    """Take from a variance, in place, the diagonal of BHᵀS⁻¹HB, by which the reports reduce it."""
    gain = on_grid.gain
    cost = gain.linear.cost
    rows = np.pad(root, [(0, -gain.count % 16), (0, len(cost.weight) - gain.count)])
    for batch in gain.batches(len(rows)):
        on_grid.add_squares(variance, _adjoints(cost, rows[batch]), -1)


def _in_original_units(scheme: Scheme, analysis: Analysis, state: Fields, transformed: Uncertainty) -> Uncertainty:
    """Transform back the error of the analysed `state`, in place, and the departures from the other reports."""
    space = scheme.space
    for variable in space.variables:
        for field in space.indices(variable.name):
            if variable.transform:
                values = np.nan_to_num(TransformedFields(space, state)[field])
                transformed.error[field] = variable.transform.original_error(values, transformed.error[field])
    reports = analysis.departures.observations
    left_out = -scheme.observables.transforms.at(reports.variable).change(reports.value, -transformed.left_out)
    return replace(transformed, left_out=left_out)


@working_on("Estimating the analysis error")
def uncertainty_on(on_grid: OnGrid, analysis: Analysis, state: Fields, draws: int, seed: int) -> Uncertainty:
    """Return the error of the analysed `state` and the reports' influence, in the original units.

    They are exact for a few thousand reports on a state of moderate size, and else come from random draws.
    """
    analysis = analysis.as_analysed
    gain = on_grid.gain
    is_few = gain.count <= MOST_EXACT
    is_affordable = is_few and gain.count * on_grid.work_of_an_increment <= _AFFORDABLE
    prior_variance = _prior_variance(on_grid) if is_affordable else None

    used = analysis.departures.used
    influence, left_out = np.full((2, len(analysis.residual)), np.nan)
    with one_blas_thread():
        sample = drawn(on_grid, draws, seed) if prior_variance is None else None
        variance = sample.variance if sample else prior_variance
        assert variance is not None
        if sample and not is_few:
            influence[used], left_out[used] = _estimated_influence(on_grid, sample, analysis.residual[used])
        elif gain.count:
            root = np.asarray(whitening(gain.linear.innovation_covariance()))
            influence[used], left_out[used] = _exact_influence(gain.linear, root)
            if not sample:
                _reduce(variance, on_grid, root)
    np.maximum(variance, 0, out=variance)  # in place, since a state may be large
    transformed = Uncertainty(np.sqrt(variance, out=variance), draws if sample else 0, influence, left_out)
    return _in_original_units(on_grid.scheme, analysis, state, transformed)


@working_on("Estimating the analysis error")
def uncertainty_of_filter(scheme: Scheme, gain: FilterGain, analysis: Analysis, state: Fields) -> Uncertainty:
    """Return the error of the `state` that a filter has analysed and the reports' influence, in the original units."""
    analysis = analysis.as_analysed
    used = analysis.departures.used
    influence, left_out = np.full((2, len(analysis.residual)), np.nan)
    if len(used):
        influence[used], left_out[used] = gain.influence()
    error = np.sqrt(np.maximum(gain.variance(), 0))
    return _in_original_units(scheme, analysis, state, Uncertainty(error, 0, influence, left_out))


def uncertainty(scheme: Scheme, forecast: Forecast, analysis: Analysis, draws: int, seed: int = 0) -> Uncertainty:
    """Return the analysis error and the reports' influence, for a forecast that is in memory."""
    gain = analysis.gain
    if isinstance(gain, FilterGain):
        return uncertainty_of_filter(scheme, gain, analysis, analysis.state)
    if gain is None:  # no report was used, so the error is the background's
        scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
        problem = Problem(scheme, forecast.whole, analysis.as_analysed.departures)
        gain = Gain(problem, problem.background)
    return uncertainty_on(OnGrid(gain), analysis, analysis.state, draws, seed)
