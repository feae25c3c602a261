"""Define what the analysis of files asks of the place in which its fields are kept."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr

from hybridvar.arrays import Array, Fields
from hybridvar.assimilation.analysis import Analysis, Uncertainty
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.reading.date import Date
from hybridvar.commands.results.analysed import AnalysisResult
from hybridvar.commands.results.output import Files, Record
from hybridvar.config import Config
from hybridvar.diagnostics.structure import Perturbations
from hybridvar.filters.base import CycleContext, EnsembleDepartures
from hybridvar.observations import Observations


@dataclass(frozen=True, kw_only=True)
class AnalysedFields:
    """AnalysedFields are the fields of an analysis that has been made. They do not hold on to the forecast's."""

    state: Fields
    increment: Fields
    mask: Array | None  # of those two
    totals: Array  # a row of `TOTALS` for each field
    datasets: Callable[[], dict[str, xr.Dataset]]  # lays out the analysis, increment, members and window, by name
    figures: dict[str, Any] = field(default_factory=dict)  # for the summary


class Storage(Protocol):
    """A Storage reads the fields of one analysis, updates them, and writes the results."""

    def read(self) -> Date:
        """Read the reports, and read or open the fields."""

    def assimilate(
        self,
        scheme: Scheme,
        date: Date,
        reports: Observations,
        context: CycleContext,
        filter_departures: EnsembleDepartures | None,
    ) -> tuple[Analysis, AnalysedFields]:
        """Analyse the date, and renew its members."""

    def uncertainty(self, scheme: Scheme, date: Date, analysis: Analysis, draws: int, seed: int) -> Uncertainty:
        """Return the error of the analysis that has been made, and the reports' influence on it."""

    def perturbations(self, date: Date) -> Perturbations:
        """Return the perturbations of the forecast's members, for the diagnostics."""

    def spread(self, date: Date) -> Fields | None:
        """Return the standard deviation of the forecast's members on the state's grid, if it is to be had."""

    def publish(self, record: Record, config: Config, result: AnalysisResult, files: Files) -> AnalysisResult:
        """Put the result's datasets and these further files into its folder, and return the result."""
