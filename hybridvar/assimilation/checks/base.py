"""This module says what a check is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations import Observables, Observations, Status
from hybridvar.observations.thinning import by_variable
from hybridvar.observations.vectors import rejected_together

if TYPE_CHECKING:
    from hybridvar.assimilation.departures import Departures
    from hybridvar.assimilation.scheme import Scheme


@dataclass(frozen=True)
class Screening:
    """A Screening holds the reports of one analysis on their way through the checks."""

    scheme: "Scheme"
    departures: "Departures"
    has_window: bool

    @property
    def reports(self) -> Observations:
        """Return the reports. Without a window, all count as of one slot."""
        reports = self.departures.observations
        return replace(reports, slot=reports.slot * self.has_window)

    @property
    def is_standing(self) -> Array:
        """Return which reports have passed every check so far, be they used or withheld."""
        return np.isin(self.departures.status, [Status.USED, Status.WITHHELD])

    def groups(self, chosen: Array) -> Iterator[Array]:
        """Yield the rows of the chosen reports that still stand, for each variable and slot apart."""
        rows = np.flatnonzero(chosen & self.is_standing)
        return by_variable(self.reports, rows) if len(rows) else iter(())

    def rejecting(self, failed: Array, reason: Status) -> "Screening":
        """Reject those of the failed reports that still stand. A vector fails if either component does."""
        status = np.where(failed & self.is_standing, reason, self.departures.status)
        status = rejected_together(self.departures.observations, status)
        return replace(self, departures=replace(self.departures, status=status))


class Check(ABC):
    """A Check is one step of the quality control. Its arrays hold a setting for each observable."""

    weighs_reports: ClassVar[bool] = False  # if so, it runs after errors that are too small have been raised

    @abstractmethod
    def __call__(self, screening: Screening) -> Screening:
        """Reject the reports that fail. A withheld report is judged too, but has no say on any that is used."""

    def compiled_threshold(self, observables: Observables) -> float | None:
        """Return the threshold of the plain background check that does the same in a twin, or None if none does."""
        return None


@dataclass(frozen=True)
class QualityControl:
    """A QualityControl lists the checks that are made, in their order."""

    steps: tuple[Check, ...] = ()

    def compiled_threshold(self, observables: Observables) -> float | None:
        """Return the threshold that stands for all steps in the compiled cycles, or None if those cannot take one."""
        thresholds = [step.compiled_threshold(observables) for step in self.steps]
        offered = [threshold for threshold in thresholds if threshold is not None]
        return min(offered, default=np.inf) if len(offered) == len(thresholds) else None
