"""Share out among the reports the change that an analysis makes in a measure of error (Langland and Baker 2004).

With g the mean of the measure's gradients at the background and at the analysis, report i has the share d_i (Kᵀg)_i.
"""

from collections.abc import Callable

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Impact
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.filter_gain import FilterGain, compact_matrix
from hybridvar.assimilation.gain import pulled_back
from hybridvar.observations import Status
from hybridvar.progress import working_on

Measure = Callable[[Array], tuple[float, Array]]  # from a state to the error's size, and its gradient


def against_reports(departures: Departures, rows: Array) -> Measure:
    """Return the measure Σ (departure / error)² over these rows."""
    observer = departures.exact[rows]
    reports = departures.observations[rows]

    def measure(state: Array) -> tuple[float, Array]:
        misfit = (reports.value - observer(state)) / reports.error
        gradient = observer.linearised(state).adjoint(-2 * misfit / reports.error, state.size)
        return float(misfit @ misfit), gradient.reshape(state.shape)

    return measure


def _shared_out(analysis: Analysis, of_used: Array, actual: float) -> Impact:
    """Return the impact in which the reports that were used have these shares."""
    shares = np.full(len(analysis.residual), np.nan)
    shares[analysis.departures.used] = of_used
    return Impact(shares, actual)


def impact_of(analysis: Analysis, gradient: Array, actual: float) -> Impact:
    """Share out the `actual` change in a measure whose mean gradient in the state is g, stacked like the window."""
    gain = analysis.gain
    if gain is None or not len(analysis.departures.used):
        return Impact(np.full(len(analysis.residual), np.nan), actual)
    if isinstance(gain, FilterGain):
        elements = np.flatnonzero(gradient)
        return _shared_out(analysis, gain.shares(elements, gradient.ravel()[elements]), actual)
    return _shared_out(analysis, gain.shares(np.asarray(pulled_back(gain.linear.B, gradient))), actual)


@working_on("Measuring the impact")
def on_withheld(analysis: Analysis) -> Impact:
    """Return the impact on Σ (departure / error)² at the withheld reports. It is unknown if none is used or withheld.

    The departures are those of the feedback, but transformed. So the change in the reports' biases counts with that in
    the state, though a filter's shares leave it out. Only the states at the reports are needed.
    """
    analysis = analysis.as_analysed
    departures = analysis.departures
    gain = analysis.gain
    error = departures.observations.error
    rows = np.flatnonzero((departures.status == Status.WITHHELD) & np.isfinite(error) & (error > 0))
    if gain is None or not (len(rows) and len(departures.used)):
        return Impact.unknown(len(error))
    before = departures.innovation[rows] / error[rows]
    after = analysis.residual[rows] / error[rows]
    by_modelled = -(before + after) / error[rows]  # the mean of the measure's two gradients in H(x)
    actual = float(after @ after - before @ before)
    if isinstance(gain, FilterGain):
        elements, operator = compact_matrix(departures.operator[rows])
        return _shared_out(analysis, gain.shares(elements, operator.T @ by_modelled), actual)

    observer = departures.exact[rows]
    tangents = (observer.linearised(guess.states) for guess in (gain.problem.background, gain.guess))
    by_control = np.mean([gain.linear.adjoint_at(tangent, by_modelled) for tangent in tangents], axis=0)
    if gain.problem.bias:
        by_control = np.append(by_control, gain.problem.bias.adjoint(departures.observations[rows], by_modelled))
    return _shared_out(analysis, gain.shares(by_control), actual)
