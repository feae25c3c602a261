"""The user's fields, at one time or through a window, with the observations that go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Forecast
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.states import read_onto
from hybridvar.commands.common.times import read_forecast, read_window, times_of
from hybridvar.config import variant
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.config.values import metres, seconds
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories.operators import observables_of
from hybridvar.factories.screening import bias_model, first_biases
from hybridvar.geometry import Space
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import QUANTITIES, Names, lookup, quantity
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.tables import Table
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.io.observations.winds import against_fields
from hybridvar.observations import Observables, Observations


@dataclass(frozen=True)
class Date:
    """Everything that one analysis of files reads."""

    layout: Layout
    forecast: Forecast
    table: pd.DataFrame
    observables: Observables
    names: Names
    times: Sequence[np.datetime64]  # of the window, if there is one
    atmosphere: Atmosphere
    in_series: bool
    forecasts: Mapping[float, Array | None] | None  # in a run: earlier ones that are valid now, by lead time in h

    @property
    def space(self) -> Space:
        return self.layout.space

    def observations(self, keys: ObservationKeys) -> Observations:
        return self.corrected(keys)[0]

    def corrected(self, keys: ObservationKeys) -> tuple[Observations, Array]:
        """With the correction that each has had for the height of its station."""
        checks = keys.quality_control
        usage = Usage(
            keys.errors,
            keys.error_factors,
            keys.withhold,
            seconds(keys.window) if keys.window else None,
            self.names.derived,
            self.times,
            keys.names,
            self.in_series,
            keys.excluded or None,
            metres(checks.height_difference) if checks.background else None,
            bias_model(keys, self.observables),
        )
        return to_observations(self.table, self.atmosphere, usage)


def observed_names(inputs: Inputs, tables: Sequence[Table]) -> list[str]:
    keys = inputs.config.observations
    observed = [lookup(keys.names, name, name) for table in tables for name in table.names]
    return observed + [name for operator in keys.operators.values() for name in operator.variables or ()]


def _earlier(inputs: Inputs, space: Space, path: Path) -> Array:
    config = variant(inputs.config, {"input.ensemble": None, "input.background": str(path)})
    with concerning(path):
        return read_onto(space, Inputs(config))[1]


def date_of(
    inputs: Inputs, tables: Sequence[Table], layout: Layout, forecast: Forecast, times: list[np.datetime64]
) -> Date:
    keys = inputs.config.observations
    observables = observables_of(inputs.config, layout.space)
    names = Names(layout.space, layout.background, observables.variables[len(layout.space.names) :], keys.names)
    for name, target in keys.names.items():
        if not quantity(target) and not names.knows(name):
            advice = suggest(target, [*observables.names, *QUANTITIES])
            raise InputError(f"observations.names.{name}: '{target}' is neither analysed nor a standard name. {advice}")
    orography = read_orography(layout, inputs.keys.orography)
    forecast, table = replace(forecast, biases=first_biases(keys, observables)), against_fields(tables, names)
    earlier = {
        lead: _earlier(inputs, layout.space, path) if path else None for lead, path in (inputs.forecasts or {}).items()
    }
    atmosphere, forecasts = Atmosphere(layout, orography), None if inputs.forecasts is None else earlier
    return Date(layout, forecast, table, observables, names, times, atmosphere, inputs.in_series, forecasts)


def read_date(inputs: Inputs, tables: Sequence[Table] | None = None) -> Date:
    """`tables` are the observations, if they have been read already."""
    tables, times = inputs.tables() if tables is None else tables, times_of(inputs)
    observed, times = observed_names(inputs, tables), times if len(times) > 1 else []
    layout, forecast = read_window(inputs, times, observed) if times else read_forecast(inputs, observed)
    return date_of(inputs, tables, layout, forecast, times)
