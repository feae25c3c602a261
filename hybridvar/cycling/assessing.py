"""The analysis error and the reports' impact in each cycle. The forecasts that they need are run ahead at once."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis, Impact
from hybridvar.assimilation.departures import Forecast, departures_of
from hybridvar.assimilation.impact import Measure, against_reports, impact_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.cycling.sensitivity import Forecasts, against_truth
from hybridvar.cycling.source import Source
from hybridvar.observations import Observations, Status


@dataclass(frozen=True)
class Assessing:
    """Which of the two a run computes."""

    draws: int = 0  # of the analysis error, where it cannot be exact; 0 for none of it
    impact: Literal["adjoint", "ensemble"] | None = None


def _measure(
    scheme: Scheme, source: Source, cycle: int, lead: int, truth: Array | None, prior: Forecast
) -> Measure | None:
    """For a forecast that ends `lead` cycles after this one. Real reports are checked against `prior`."""
    if not isinstance(reports := source.verifying(cycle, lead, truth, prior), Observations):
        return against_truth(scheme.space, reports)
    departures = departures_of(scheme, prior, reports)
    rows = np.flatnonzero(np.isin(departures.screening, [Status.USED, Status.WITHHELD]))
    return against_reports(departures, rows) if len(rows) else None


def forecast_impact(
    how: str,
    scheme: Scheme,
    source: Source,
    forecasts: Forecasts,
    when: tuple[int, int],
    truth: Array | None,
    prior: Forecast,
    analysis: Analysis,
) -> Impact | None:
    """`when` is the cycle, and the cycles from its end to the forecast's.

    On real reports it is None unless some were used, and some are there to verify the forecast.
    """
    if truth is None and analysis.gain is None:
        return None
    starts = np.stack([prior.background, analysis.state])
    ends = forecasts(starts, [0, 0])
    if (measure := _measure(scheme, source, *when, truth, Forecast(ends[0], None, biases=analysis.biases))) is None:
        return None
    (before, first), (after, second) = map(measure, ends)
    gradient = np.zeros(prior.whole.background.shape)
    if how == "adjoint":
        gradient[prior.whole.fields()] = sum(map(forecasts.by_adjoint, starts, (first, second))) / 2
    elif analysis.members is not None:
        gradient[prior.whole.fields()] = forecasts.by_ensemble(scheme, analysis.members, (first + second) / 2)
    return impact_of(analysis, gradient, after - before)
