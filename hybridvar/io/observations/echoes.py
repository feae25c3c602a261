"""Prepare reports of reflectivity for the fields that they are compared with."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.errors import warn
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.identities import identity_of
from hybridvar.io.names import Names
from hybridvar.observations import Observations, Status
from hybridvar.observations.derived import Derived
from hybridvar.quantities import REFLECTIVITY, TEMPERATURE
from hybridvar.quantities.remote import GRAUPEL, NO_ECHO, SNOW

_WEAKEST_ECHO = -40.0  # dBZ: a field's value under this is a fill value
_IF_NOT_ANALYSED = {SNOW: "echoes below freezing are written as rain", GRAUPEL: "it adds nothing to the reflectivity"}


def with_no_echo_floor(names: Names, reports: Observations) -> Observations:
    """Give each reflectivity that stands for no echo the value that the state has where there is none.

    The operator has its floor for any weaker echo. A field of reflectivity has its own least value, which only a
    radar's report of exactly `NO_ECHO` is given.
    """
    value = reports.value.copy()
    for number, target in enumerate(names.targets):
        if names.quantity_at(number) != REFLECTIVITY:
            continue
        rows = (reports.variable == number) & np.isfinite(value)
        is_clear = rows & (value == NO_ECHO) & (reports.type == "radar")
        if names.is_built_in(number):
            value[rows] = np.maximum(value[rows], NO_ECHO)
        elif target.name in names.fields and is_clear.any():
            least = float(names.fields[target.name].min())
            value[is_clear] = np.fmin(np.maximum(least, _WEAKEST_ECHO), NO_ECHO)
    return replace(reports, value=value)


def _warn_of_ice(names: Names) -> None:
    """Warn of the snow and the graupel that the fields have, and that are not analysed."""
    for name, field in names.fields.items():
        if name in names.space.names or field.ndim <= 2:
            continue
        if effect := _IF_NOT_ANALYSED.get(identity_of(field).name):
            warn(f"'{name}' is not analysed, so {effect}. Give it a σ and a transform like the rain's.")


def with_air_at_gates(
    table: pd.DataFrame, names: Names, operators: Sequence[Derived], atmosphere: Atmosphere, reports: Observations
) -> pd.DataFrame:
    """Return the table with the background's temperature, if the reflectivity's operator finds none in the state."""
    for number, operator in enumerate(operators, len(names.space.names)):
        rows = (reports.variable == number) & (reports.status == Status.USED) & np.isfinite(reports.y + reports.x)
        rows &= reports.pressure > 0
        if operator.quantity != REFLECTIVITY or not rows.any():
            continue
        _warn_of_ice(names)
        if TEMPERATURE not in operator.metadata:
            continue
        temperature = np.full(len(table), np.nan)
        if operator.deepest.coordinate == PRESSURE:
            temperature[rows] = atmosphere.temperature(reports.y[rows], reports.x[rows], reports.pressure[rows])
        if np.isnan(temperature).all():
            warn("No temperature is analysed, so for the reflectivity the standard atmosphere's tells rain from snow.")
        table = table.assign(**{TEMPERATURE: temperature})
    return table
