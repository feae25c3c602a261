"""This module holds the buddy check, which compares each report with what the others predict of it."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.among_reports import local_covariances
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.assimilation.checks.outliers import Thresholds, outliers, peers_of
from hybridvar.assimilation.checks.showers import borne_out
from hybridvar.observations import Status
from hybridvar.observations.neighbours import in_units_of


@dataclass(frozen=True, eq=False)
class BuddyCheck(Check):
    """A BuddyCheck rejects reports that lie too many standard deviations from what their neighbours predict."""

    below: Array  # the threshold for a report that is lower than that; infinite where there is no check
    above: Array
    is_robust: Array  # whether the neighbours set the standard deviation too, and rejected reports are heard again
    weighs_reports = True

    def __call__(self, screening: Screening) -> Screening:
        """Judge the reports that are used, and then the withheld ones, which so have no say in the first round."""
        is_checked = np.isfinite(self.below)[screening.reports.variable]
        is_spared = borne_out(screening)
        for judged in Status.USED, Status.WITHHELD:
            status = screening.departures.status
            is_used = is_checked & (status == Status.USED)
            is_judged = is_checked & (status == judged)
            if is_used.any() and is_judged.any():
                rows = np.flatnonzero(is_used | is_judged)
                failed = np.zeros(len(status), bool)
                failed[rows] = self._failing(screening, rows, is_spared[rows])
                screening = screening.rejecting(failed & is_judged, Status.BUDDY_CHECK)
        return screening

    def _failing(self, screening: Screening, rows: Array, is_spared: Array) -> Array:
        """Return which of the reports in these rows fail among themselves, one neighbourhood at a time."""
        reports = screening.reports[rows]
        observed = replace(screening.departures.observed(rows), reports=reports)
        innovation = screening.departures.innovation[rows]
        below = np.where(is_spared, np.inf, self.below[reports.variable])
        above = np.where(is_spared, np.inf, self.above[reports.variable])
        is_robust = self.is_robust[reports.variable]
        is_telling = (innovation != 0) & (reports.as_reported != 0)  # dry gauges would make the scale 0
        places, box = in_units_of(screening.scheme.space.grid, reports.y, reports.x, 1.0)
        group = np.where(is_robust, reports.kind + (reports.kind.max() + 1) * reports.slot, -1)

        failed = np.zeros(len(rows), bool)
        for block in local_covariances(screening.scheme, observed):
            near = block.rows
            peers = peers_of(places[near], box, group[near], is_telling[near])
            thresholds = Thresholds(below[near], above[near], peers)
            is_outlier = outliers(block.covariance, innovation[near] / reports.error[near], thresholds)
            failed[block.core] = is_outlier[: len(block.core)]
        return failed
