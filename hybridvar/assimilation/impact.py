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
    """Σ (departure / error)² over these rows."""
    observer, reports = departures.exact[rows], departures.observations[rows]

    def measure(state: Array) -> tuple[float, Array]:
        missed = (reports.value - observer(state)) / reports.error
        gradient = observer.linearised(state).matrix(state.size).T @ (-2 * missed / reports.error)
        return float(missed @ missed), gradient.reshape(state.shape)

    return measure


def impact_of(analysis: Analysis, gradient: Array, actual: float) -> Impact:
    """`gradient` is g, stacked like the window."""
    shares = np.full(len(analysis.residual), np.nan)
    if analysis.gain:
        shares[analysis.departures.used] = analysis.gain.shares(gradient)
    return Impact(shares, actual)


def on_withheld(forecast: Forecast, analysis: Analysis) -> Impact | None:
    """None unless some reports are used, and some withheld."""
    if analysis.gain is None or not len(rows := np.flatnonzero(analysis.departures.status == Status.WITHHELD)):
        return None
    measure, background = against_reports(analysis.departures, rows), forecast.whole.background
    analysed = analysis.state if analysis.window is None else analysis.window.reshape(background.shape)
    (before, first), (after, second) = measure(background), measure(analysed)
    return impact_of(analysis, (first + second) / 2, after - before)
