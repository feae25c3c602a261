"""This module holds the checks of a report's range, of its innovation, and of whether it repeats another."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.assimilation.checks.showers import borne_out, fallen_water, least_errors
from hybridvar.observations import Observables, Status
from hybridvar.observations.quality import innovation_size, repeated

_ROUNDING = 1e-9  # as a share of a value, by which a change of units may take it past a limit that it is on
_FEWEST_OF_A_CHANNEL = 20  # reports, whose median innovation is a first guess of its bias
_LARGEST_BIAS = 20  # errors of a report: a channel that is further off than this is faulty, or is in other units


@dataclass(frozen=True, eq=False)
class RangeCheck(Check):
    """A RangeCheck rejects a value outside its limits, as it was reported: before any correction or transform."""

    lowest: Array
    highest: Array

    def __call__(self, screening: Screening) -> Screening:
        reports = screening.reports
        value = reports.as_reported
        excess = np.maximum(self.lowest[reports.variable] - value, value - self.highest[reports.variable])
        return screening.rejecting(excess > _ROUNDING * np.abs(value), Status.OUT_OF_RANGE)


def _guessed_biases(screening: Screening) -> Array:
    """Return the median innovation of each report's channel if its bias is still to be learnt, and else 0.

    Without that, the check would reject a precise channel for its bias, which would then never be learnt.
    """
    departures = screening.departures
    reports = departures.observations
    guess = np.zeros(len(reports))
    if reports.has_new_bias is None or reports.bias_group is None:
        return guess
    new_rows = np.flatnonzero(reports.has_new_bias)
    _, channel = np.unique(reports.bias_group[new_rows, 0].astype(str), return_inverse=True)
    for number in np.unique(channel):
        rows = new_rows[channel == number]
        used = rows[departures.status[rows] == Status.USED]
        if len(used) >= _FEWEST_OF_A_CHANNEL:
            median = np.median(departures.innovation[used])
            guess[rows] = median * (abs(median) < _LARGEST_BIAS * np.median(reports.error[used]))
    return guess


@dataclass(frozen=True, eq=False)
class BackgroundCheck(Check):
    """A BackgroundCheck rejects an innovation of too many standard deviations, unless it is that of a shower."""

    threshold: Array  # infinite where there is no check

    def __call__(self, screening: Screening) -> Screening:
        departures = screening.departures
        reports = departures.observations
        error = np.where(reports.error > 0, reports.error, np.nan)
        background_error = np.maximum(departures.background_error, least_errors(screening)[reports.variable])
        innovation = departures.innovation - _guessed_biases(screening)
        size = innovation_size(innovation, error, background_error**2, None)
        failed = size > self.threshold[reports.variable]
        return screening.rejecting(failed & ~borne_out(screening), Status.BACKGROUND_CHECK)

    def compiled_threshold(self, observables: Observables) -> float | None:
        is_plain = np.all(self.threshold == self.threshold[0]) and not fallen_water(observables).any()
        return float(self.threshold[0]) if is_plain else None


@dataclass(frozen=True, eq=False)
class DuplicateCheck(Check):
    """A DuplicateCheck keeps one of each set of reports that repeat each other."""

    is_checked: Array

    def __call__(self, screening: Screening) -> Screening:
        reports = screening.departures.observations
        rows = np.flatnonzero(screening.is_standing & self.is_checked[reports.variable])
        failed = np.zeros(len(reports), bool)
        if len(rows):
            failed[rows] = repeated(screening.scheme.space, reports[rows] if len(rows) < len(reports) else reports)
        return screening.rejecting(failed, Status.DUPLICATE)

    def compiled_threshold(self, observables: Observables) -> float | None:
        return np.inf  # a twin's networks repeat no report
