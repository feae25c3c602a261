"""This module holds the checks of a report's range, of its innovation, and of whether it repeats another."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.assimilation.checks.showers import borne_out, fallen_water, least_errors
from hybridvar.observations import Observables, Status
from hybridvar.observations.quality import repeated, standardised

_ROUNDING = 1e-9  # as a share of a value, by which a change of units may take it past a limit that it is on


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


@dataclass(frozen=True, eq=False)
class BackgroundCheck(Check):
    """A BackgroundCheck rejects an innovation of too many standard deviations, unless it is that of a shower."""

    threshold: Array  # infinite where there is no check

    def __call__(self, screening: Screening) -> Screening:
        departures = screening.departures
        reports = departures.observations
        error = np.where(reports.error > 0, reports.error, np.nan)
        background_error = np.maximum(departures.background_error, least_errors(screening)[reports.variable])
        size = standardised(departures.innovation, error, background_error**2, None)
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
            failed[rows] = repeated(screening.scheme.space, reports[rows])
        return screening.rejecting(failed, Status.DUPLICATE)

    def compiled_threshold(self, observables: Observables) -> float | None:
        return np.inf  # a twin's networks repeat no report
