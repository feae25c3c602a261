"""This module holds the check that rejects a Doppler velocity which the radar has folded."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.observations import Observables, Status
from hybridvar.quantities.remote import NYQUIST


@dataclass(frozen=True, eq=False)
class FoldingCheck(Check):
    """A FoldingCheck rejects a velocity that is further from the background than its Nyquist velocity.

    A radar knows a velocity only up to multiples of twice that, so another of them would then be nearer.
    """

    is_checked: Array

    def __call__(self, screening: Screening) -> Screening:
        reports = screening.departures.observations
        if NYQUIST not in reports.columns:
            return screening
        nyquist = reports.columns[NYQUIST]
        is_folded = (nyquist > 0) & (np.abs(screening.departures.innovation) > nyquist)
        return screening.rejecting(is_folded & self.is_checked[reports.variable], Status.FOLDED)

    def compiled_threshold(self, observables: Observables) -> float | None:
        return np.inf  # a twin's velocities are never folded
