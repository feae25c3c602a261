"""This module holds the step that thins or averages crowded reports."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.observations import Status
from hybridvar.observations.thinning import Thinning, averaged, leaders


@dataclass(frozen=True)
class ThinningStep(Check):
    """A ThinningStep thins the reports. If they are averaged, each that is kept takes its group's mean innovation."""

    thinning: Thinning
    weighs_reports = True

    def __call__(self, screening: Screening) -> Screening:
        departures = screening.departures
        rows = departures.used
        if not len(rows):
            return screening
        leader = leaders(screening.scheme.observables, screening.reports[rows], self.thinning)
        is_kept = leader == np.arange(len(rows))
        is_dropped = np.zeros(len(departures.status), bool)
        is_dropped[rows] = ~is_kept
        if not self.thinning.averages:
            return screening.rejecting(is_dropped, Status.THINNED)

        reports = departures.observations
        mean, error = averaged(leader, departures.innovation[rows], reports.error[rows])
        shift = departures.shift.copy()
        shift[rows[is_kept]] = (mean - departures.innovation[rows])[is_kept]
        sharpening = departures.sharpening.copy()
        sharpening[rows[is_kept]] = (error / reports.error[rows])[is_kept]
        departures = replace(
            departures,
            innovation=departures.innovation + shift,
            observations=replace(reports, value=reports.value + shift, error=reports.error * sharpening),
            shift=shift,
            sharpening=sharpening,
        )
        return replace(screening, departures=departures).rejecting(is_dropped, Status.AVERAGED)
