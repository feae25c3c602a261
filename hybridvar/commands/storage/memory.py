"""Analyse files with the whole ensemble in memory."""

from dataclasses import dataclass, replace

import xarray as xr

from hybridvar.arrays import Array, Fields
from hybridvar.assimilation.analysis import Analysis, Uncertainty
from hybridvar.assimilation.in_memory import assimilate
from hybridvar.assimilation.original_units import original_forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.totals import field_totals
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.commands.reading.date import Date, read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.times import hours_after
from hybridvar.commands.results.analysed import AnalysisResult
from hybridvar.commands.results.output import Files, Record, datasets_of
from hybridvar.commands.storage.base import AnalysedFields
from hybridvar.config import Config
from hybridvar.diagnostics.structure import HeldPerturbations, Perturbations
from hybridvar.filters.base import CycleContext, EnsembleDepartures
from hybridvar.filters.rescaling import centred
from hybridvar.observations import Observations


def _original_perturbations(date: Date) -> Array | None:
    """Return the centred perturbations of any members, in the original units."""
    perturbations = original_forecast(date.space, date.forecast).perturbations
    return centred(perturbations) if date.space.transforms and perturbations is not None else perturbations


@dataclass(frozen=True)
class InMemory:
    """InMemory is the `Storage` that reads all the fields at once, and writes the results in the end."""

    inputs: Inputs

    def read(self) -> Date:
        """Read the reports and the fields."""
        return read_date(self.inputs)

    def assimilate(
        self,
        scheme: Scheme,
        date: Date,
        reports: Observations,
        context: CycleContext,
        filter_departures: EnsembleDepartures | None,
    ) -> tuple[Analysis, AnalysedFields]:
        """Analyse the date, and renew its members."""
        layout = date.layout
        space = date.space
        forecast = date.forecast
        context = replace(context, host=self.inputs.host(layout, forecast.members))
        forecast = replace(forecast, is_single=layout.of_members.is_single_precision)
        # Fields that are passed from Python are often one of many, which share what is compiled.
        if scheme.variational and context.cycle is None and not self.inputs.has_fields_in_memory:
            scheme = replace(scheme, variational=replace(scheme.variational, is_used_once=True))
        analysis = assimilate(scheme, forecast, reports, context, filter_departures)
        state = analysis.state
        members = analysis.members
        window = analysis.window
        increment = state - space.transforms.inverse(forecast.background)
        hours = hours_after(date.times, forecast.whole.slot)
        window_mask = forecast.whole.mask

        def datasets() -> dict[str, xr.Dataset]:
            laid_out = {"analysis": layout.state(state), "increment": layout.increment(increment)}
            if members is not None:
                laid_out["members"] = layout.members(members)
            if window is not None:
                laid_out["window"] = layout.window(window, hours, window_mask)
            return laid_out

        members_mask = space.mask_of_members(forecast.mask)
        totals = field_totals(
            space.of_members.grid.area, members_mask, increment, _original_perturbations(date), members
        )
        fields = AnalysedFields(state=state, increment=increment, mask=forecast.mask, totals=totals, datasets=datasets)
        return analysis, fields

    def uncertainty(self, scheme: Scheme, date: Date, analysis: Analysis, draws: int, seed: int) -> Uncertainty:
        """Return the error of the analysis that has been made, and the reports' influence on it."""
        return uncertainty(scheme, date.forecast, analysis, draws, seed)

    def perturbations(self, date: Date) -> Perturbations:
        """Return the perturbations of the forecast's members."""
        assert date.forecast.perturbations is not None
        return HeldPerturbations(date.forecast.perturbations)

    def spread(self, date: Date) -> Fields | None:
        """Return the standard deviation of any members, on the state's grid."""
        perturbations = _original_perturbations(date)
        return None if perturbations is None else date.space.spread_of(perturbations)

    def publish(self, record: Record, config: Config, result: AnalysisResult, files: Files) -> AnalysisResult:
        """Write the result's datasets and these further files into its folder."""
        assert result.folder is not None
        record.publish(result.folder, config, result.summary, datasets_of(result) | files)
        return result
