"""Place the one report of a single-observation test on the grid, or refuse it with advice."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.assimilation.forecast import Forecast
from hybridvar.config import Config
from hybridvar.config.values import metres, pascals
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.factories.operators import observables_of
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations.formats.columns import ALTITUDE
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observables, Observations, Operator, Status, observer
from hybridvar.observations.batch import status_names

_COLUMN_NAMES = {"lat": "latitude", "lon": "longitude"}
_LEVEL_READERS = {"pressure": pascals, "height": metres, "depth": metres}
_ADVICE = {
    Status.INVALID_POSITION: "needs a position: --lat and --lon, or --x and --y in the grid's units",
    Status.INVALID_PRESSURE: 'needs a pressure, as in --pressure "850 hPa", or a --height or --depth on its levels',
    Status.UNKNOWN_VARIABLE: "is of a variable that is analysed only at other heights. Add or leave out --pressure",
    Status.OPERATOR_FAILED: "has an operator that gives no number there",
    Status.OUTSIDE_DOMAIN: "is outside the grid",
    Status.ABOVE_TOP: "is above the variable's top level, or senses too much of the air there",
    Status.BELOW_BOTTOM: "is below the variable's lowest level",
    Status.BELOW_GROUND: "is below the ground",
    Status.UNKNOWN_GROUND: "needs the heights of the levels, for which the fields have no orography or geopotential",
    Status.SUPER_REFRACTION: "is under a layer in which the background traps rays",
    Status.MASKED: "is at a masked point",
}


def position_columns(place: dict[str, Any]) -> dict[str, Any]:
    """Turn the arguments of `single_obs` that say where an observation is into the columns of a table, in SI units."""
    given = {key: value for key, value in place.items() if value not in (None, "")}
    if given.keys() & {"lat", "lon"} and given.keys() & {"x", "y"}:
        raise InputError("give the position as lat and lon or as x and y, not both.")
    if len(given.keys() & _LEVEL_READERS) > 1:
        raise InputError("give a pressure or a height or a depth, not both.")
    columns = {}
    for key, value in given.items():
        with concerning(key):
            columns[_COLUMN_NAMES.get(key, key)] = _LEVEL_READERS[key](value) if key in _LEVEL_READERS else value
    return columns


def _atmosphere(config: Config, layout: Layout, forecast: Forecast) -> Atmosphere:
    """Return the background's air, which places a height. A model's ground is taken to be at sea level."""
    if config.model:
        background = layout.space.transforms.inverse(forecast.background)
        return Atmosphere(layout.at(None, background), np.zeros(layout.space.grid.shape))
    orography_name = config.input.orography if config.input else None
    return Atmosphere(layout, read_orography(layout, orography_name))


def further_columns(columns: Mapping[str, float | str] | None) -> dict[str, float | str]:
    """Return the columns that an operator is to be given, as numbers where they are numbers."""
    if not isinstance(columns or {}, Mapping):
        raise InputError("columns must be a mapping from the name of a column to its value.")
    further = dict(columns or {})
    for name, value in further.items():
        with suppress(TypeError, ValueError):
            further[name] = float(value)
    return further


def _table_of(observables: Observables, names: Names, row: dict[str, Any], columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return the table of the observation, with the `columns` that its operator takes. Refuse too few or too many."""
    name = row["variable"]
    has_level = bool(row.keys() & _LEVEL_READERS)
    index = names.index(name, aloft=has_level)
    operator_index = (names.index(name, aloft=not has_level) if index < 0 else index) - len(observables.space.names)
    taken = observables.derived[operator_index].table_columns if operator_index >= 0 else []
    for column in columns:
        if column not in taken:
            raise InputError(f"an observation of '{name}' takes no column '{column}'. {suggest(column, taken)}")
    table = pd.DataFrame([row]).rename(columns={"height": ALTITUDE})
    table = table.assign(**{column: row[column] for column in taken if column in row} | dict(columns))
    for column in observables.derived[operator_index].required_columns if operator_index >= 0 else ():
        if column not in table:
            raise InputError(f"the operator '{name}' takes '{column}'. Give it, as in --column {column}=VALUE.")
    return table


def place_report(
    config: Config,
    layout: Layout,
    forecast: Forecast,
    row: dict[str, Any],
    columns: Mapping[str, Any],
    innovation: float,
) -> tuple[Observations, Operator, str]:
    """Place the observation in one row of a table on the grid, or refuse it with advice.

    Return it with H linearised about the background, or along any secant that spans the innovation, and with the
    analysed variable that it is mainly of.
    """
    space = layout.space
    observables = observables_of(config, space)
    names = Names(space, layout.background, observables.variables[len(space.names) :], config.observations.names)
    if not names.knows(row["variable"]):
        advice = suggest(row["variable"], observables.names)
        raise InputError(f"'{row['variable']}' is not an analysed variable, and has no operator. {advice}")
    table = _table_of(observables, names, row, columns)
    usage = Usage(derived=names.derived, names=config.observations.names, operators=observables.derived)
    observation, _ = to_observations(table, _atmosphere(config, layout, forecast), usage)
    observe, status = observer(observables, observation, forecast.background, forecast.mask)
    observe.screen(forecast.background, status)
    if observe.parts and observe.parts[0].derived.secant:
        observe = observe.along_chords(forecast.background, observe(forecast.background) + innovation)
    operator = observe.linearised(forecast.background)
    if status[0] == Status.USED and not np.isfinite(observe(forecast.background) + operator.magnitudes(np.ones_like)):
        status[0] = Status.OPERATOR_FAILED
    if status[0] != Status.USED:
        raise InputError(
            f"the observation {_ADVICE.get(Status(status[0]), f'is rejected as {status_names(status)[0]}')}."
        )
    main_variable = observe.parts[0].derived.inputs[0] if observe.parts else space.variables[observation.variable[0]]
    return observation, operator, main_variable.name
