"""The analysis error and the reports' impact in each cycle. The forecasts that they need are run ahead at once."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Impact
from hybridvar.assimilation.departures import departures_of
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.impact import Measure, against_reports, impact_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.cycling.sensitivity import ImpactForecasts, against_truth
from hybridvar.cycling.source import Source
from hybridvar.observations import Observations, Status


@dataclass(frozen=True)
class Assessing:
    """An Assessing says whether a run computes the analysis error and the reports' impact, and how."""

    draws: int = 0  # of the analysis error, where it cannot be exact; 0 for none of it
    impact: Literal["adjoint", "ensemble"] | None = None  # where the forecast's sensitivity comes from


def _error_measure(
    scheme: Scheme, source: Source, cycle: int, lead: int, truth: Array | None, prior: Forecast
) -> Measure | None:
    """Return the measure of error for a forecast that ends `lead` cycles after this one.

    It compares with the truth, or else with the real reports that pass their checks against `prior`. It is None if
    no report does.
    """
    verifying = source.verifying(cycle, lead, truth, prior)
    if not isinstance(verifying, Observations):
        return against_truth(scheme.space, verifying)
    departures = departures_of(scheme, prior, verifying)
    rows = np.flatnonzero(np.isin(departures.screening, [Status.USED, Status.WITHHELD]))
    return against_reports(departures, rows) if len(rows) else None


def forecast_impact(
    how: str,
    scheme: Scheme,
    source: Source,
    forecasts: ImpactForecasts,
    when: tuple[int, int],
    truth: Array | None,
    prior: Forecast,
    analysis: Analysis,
) -> Impact | None:
    """Return each report's share of the change in forecast error from starting at the analysis, not the background.

    The shares follow from the mean of the error's gradients in those two forecasts. `how` is "adjoint" or "ensemble",
    which carries that gradient back to the start. `when` is the cycle, and the cycles from its end to the forecast's.

    On real reports the result is None unless some were used, and some are there to verify the forecast.
    """
    if truth is None and not len(analysis.departures.used):
        return None
    starts = np.stack([prior.background, analysis.state])
    from_background, from_analysis = forecasts(starts, [0, 0])  # the control's host drives both
    cycle, lead = when
    measure = _error_measure(
        scheme, source, cycle, lead, truth, Forecast(from_background, None, biases=analysis.biases)
    )
    if measure is None:
        return None
    background_error, background_gradient = measure(from_background)
    analysis_error, analysis_gradient = measure(from_analysis)

    gradient = np.zeros(prior.whole.background.shape)
    at_analysis = prior.whole.fields()
    if how == "adjoint":
        along_background = forecasts.by_adjoint(starts[0], background_gradient)
        along_analysis = forecasts.by_adjoint(starts[1], analysis_gradient)
        gradient[at_analysis] = (along_background + along_analysis) / 2
    elif analysis.members is not None:
        mean_gradient = (background_gradient + analysis_gradient) / 2
        gradient[at_analysis] = forecasts.by_ensemble(scheme, analysis.members, mean_gradient)
    return impact_of(analysis, gradient, analysis_error - background_error)
