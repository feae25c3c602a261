"""Each report's share of the change that an analysis makes in a measure of error (Langland and Baker 2004).

With g the mean of the measure's gradients at the background and at the analysis, report i has the share d_i (Kᵀg)_i.
"""

from collections.abc import Callable

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Impact
from hybridvar.assimilation.departures import Departures, Forecast
from hybridvar.observations import Status

Measure = Callable[[Array], tuple[float, Array]]  # from a state to the error's size, and its gradient


def against_reports(departures: Departures, rows: Array) -> Measure:
    """Return the measure Σ (departure / error)² over these rows."""
    observer = departures.exact[rows]
    reports = departures.observations[rows]

    def measure(state: Array) -> tuple[float, Array]:
        misfit = (reports.value - observer(state)) / reports.error
        gradient = observer.linearised(state).matrix(state.size).T @ (-2 * misfit / reports.error)
        return float(misfit @ misfit), gradient.reshape(state.shape)

    return measure


def impact_of(analysis: Analysis, gradient: Array, actual: float, by_bias: Array | None = None) -> Impact:
    """Share out a change among the reports.

    `gradient` is g, stacked like the window, and `by_bias` is its part in the biases' control values, if it has one.
    """
    shares = np.full(len(analysis.residual), np.nan)
    if analysis.gain:
        shares[analysis.departures.used] = analysis.gain.shares(gradient, by_bias)
    return Impact(shares, actual)


def on_withheld(forecast: Forecast, analysis: Analysis) -> Impact | None:
    """Return the impact on Σ (departure / error)² at the withheld reports, or None if none is used or withheld.

    The departures are those of the feedback, so the change in the reports' biases counts with that in the state.
    """
    departures = analysis.departures
    error = departures.observations.error
    rows = np.flatnonzero((departures.status == Status.WITHHELD) & np.isfinite(error) & (error > 0))
    if analysis.gain is None or not len(rows):
        return None
    reports = departures.observations[rows]
    before = departures.innovation[rows] / reports.error
    after = analysis.residual[rows] / reports.error
    by_modelled = -(before + after) / reports.error  # the mean of the measure's two gradients in H(x)

    background = forecast.whole.background
    analysed = analysis.state if analysis.window is None else analysis.window.reshape(background.shape)
    first, last = (departures.exact[rows].linearised(state).matrix(state.size) for state in (background, analysed))
    gradient = (first + last).T @ by_modelled / 2
    bias = analysis.gain.problem.bias
    by_bias = bias.adjoint(reports, by_modelled) if bias else None
    return impact_of(analysis, gradient.reshape(background.shape), float(after @ after - before @ before), by_bias)
