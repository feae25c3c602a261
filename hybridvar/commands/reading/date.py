"""Read the user's fields, at one time or through a window, with the observations that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.states import read_onto
from hybridvar.commands.reading.times import read_forecast, read_window, times_of
from hybridvar.config import variant
from hybridvar.config.observations import ObservationKeys, kelvins_per_metre
from hybridvar.config.values import seconds
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories.correlations import rules_of
from hybridvar.factories.operators import observables_of
from hybridvar.factories.screening import bias_model, first_biases, height_differences
from hybridvar.geometry import Space, Variable
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.correlating import with_correlations
from hybridvar.io.observations.joining import against_fields
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.optional import without_unusable
from hybridvar.io.observations.radiances import names_of_channels, with_channels_as_variables
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observables, Observations, Status
from hybridvar.observations.batch import reject
from hybridvar.progress import working_on
from hybridvar.quantities import TABLE, quantity


@dataclass(frozen=True)
class Date:
    """A Date holds everything that one analysis of files reads. Its forecast and its reports come transformed."""

    inputs: Inputs  # from which it was read
    layout: Layout
    forecast: Forecast
    table: pd.DataFrame  # of the reports, one value in each row
    observables: Observables
    names: Names
    times: Sequence[np.datetime64]  # of the window, if there is one
    atmosphere: Atmosphere
    in_series: bool  # whether a report on the late edge of the window belongs to the next date
    forecasts: Mapping[float, Array | None] | None  # in a run: earlier ones that are valid now, by lead time in h

    @property
    def space(self) -> Space:
        """Return the space of the analysed state."""
        return self.layout.space

    @property
    def reported_variables(self) -> list[Variable]:
        """Return the analysed variables that the table reports directly."""
        reported = {self.names.index(name) for name in self.table["variable"].dropna().unique()}
        return [variable for number, variable in enumerate(self.space.variables) if number in reported]

    def observations(self, keys: ObservationKeys) -> Observations:
        """Return the reports placed on the grid, with the errors and the selection of these settings."""
        reports, _ = self.corrected(keys)
        return reports

    def corrected(self, keys: ObservationKeys) -> tuple[Observations, Array]:
        """Return the placed reports, and the correction that each has had for the height of its station."""
        usage = Usage(
            errors=keys.errors,
            error_factors=keys.error_factors,
            withhold=keys.withhold,
            window=seconds(keys.window) if keys.window else None,
            derived=self.names.derived,
            operators=self.observables.derived,
            times=self.times,
            names=keys.names,
            in_series=self.in_series,
            exclude=keys.excluded or None,
            height_differences=height_differences(keys, self.observables),
            lowest_quality=keys.lowest_quality,
            bias=bias_model(keys, self.observables),
            has_optional=bool(keys.optional),
            lapse_rate=kelvins_per_metre(keys.lapse_rate),
            upper_limits=keys.upper_limits,
            analysis_time=self.inputs.time_of_undated_fields,
        )
        reports, correction = to_observations(self.table, self.atmosphere, usage)
        if self.inputs.bad_stations:
            variables = np.array([*self.observables.names, ""])[reports.variable]
            pairs = pd.MultiIndex.from_arrays([texts_of(self.table, "station"), variables])
            reject(reports.status, pairs.isin(self.inputs.bad_stations) & ~reports.withheld, Status.EXCLUDED)
        if rules := rules_of(keys, self.space.grid):
            reports = with_correlations(self.table, reports, self.observables, rules, keys.error_factors)
        return reports, correction


def observed_names(inputs: Inputs, tables: Sequence[SourceTable]) -> list[str]:
    """Return the names of what the tables report, after `observations.names`, and of the operators' variables."""
    keys = inputs.config.observations
    names = []
    for table in tables:
        names += [lookup(keys.names, name, name) for name in (*table.names, *names_of_channels(table))]
    for operator in keys.operators.values():
        names += operator.variables or ()
    return names


def _read_earlier_forecast(inputs: Inputs, space: Space, path: Path) -> Array:
    """Read the state in one file onto this space."""
    config = variant(inputs.config, {"input.ensemble": None, "input.background": str(path)})
    with concerning(path):
        _, state, _ = read_onto(space, Inputs(config))
    return state


def _earlier_forecasts(inputs: Inputs, space: Space) -> dict[float, Array | None] | None:
    """Read a run's earlier forecasts that are valid now, by lead time. Outside a run the result is None."""
    if inputs.forecasts is None:
        return None
    return {
        lead: _read_earlier_forecast(inputs, space, path) if path else None for lead, path in inputs.forecasts.items()
    }


def _checked_names(keys: ObservationKeys, layout: Layout, observables: Observables) -> Names:
    """Return what each name of a report stands for, and refuse an entry of `observations.names` that leads nowhere."""
    derived = observables.variables[len(layout.space.names) :]
    names = Names(layout.space, layout.background, derived, keys.names)
    for name, target in keys.names.items():
        if not quantity(target) and not names.knows(name):
            advice = suggest(target, [*observables.names, *TABLE])
            raise InputError(f"observations.names.{name}: '{target}' is neither analysed nor a standard name. {advice}")
    return names


@working_on("Placing the reports")
def date_of(
    inputs: Inputs, tables: Sequence[SourceTable], layout: Layout, forecast: Forecast, times: list[np.datetime64]
) -> Date:
    """Join a forecast that has been read with its reports, their operators, the orography and any stored biases."""
    keys = inputs.config.observations
    observables = observables_of(inputs.config, layout.space)
    names = _checked_names(keys, layout, observables)
    orography = read_orography(layout, inputs.keys.orography)
    date = Date(
        inputs=inputs,
        layout=layout,
        forecast=replace(forecast, biases=first_biases(keys, observables)),
        table=pd.DataFrame(),
        observables=observables,
        names=names,
        times=times,
        atmosphere=Atmosphere(layout, orography),
        in_series=inputs.in_series,
        forecasts=_earlier_forecasts(inputs, layout.space),
    )
    # These keys name columns, which one table alone need not have.
    of_any_table = keys.model_copy(update={"withhold": None, "exclude": None, "bias": None, "correlations": {}})

    def with_reports(chosen: Sequence[SourceTable]) -> Date:
        named = [with_channels_as_variables(table, observables, keys.names) for table in chosen]
        return replace(date, table=against_fields(named, names))

    return with_reports(without_unusable(tables, lambda chosen: with_reports(chosen).corrected(of_any_table)))


def read_date(inputs: Inputs, tables: Sequence[SourceTable] | None = None) -> Date:
    """Read the fields and the reports of one analysis. `tables` are the reports, if they have been read already."""
    if tables is None:
        tables = inputs.tables()
    times = times_of(inputs)
    observed = observed_names(inputs, tables)
    if len(times) > 1:
        layout, forecast = read_window(inputs, times, observed)
    else:
        times = []
        layout, forecast = read_forecast(inputs, observed)
    return date_of(inputs, tables, layout, forecast, times)
