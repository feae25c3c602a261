"""Name the channels of radiances, and give a radiance its instrument as its type.

A configuration may call one channel as IODA's users do, as in brightnessTemperature_5.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.cells import text
from hybridvar.io.observations.formats.columns import INSTRUMENT, RADIANCE_NAME, SATELLITE
from hybridvar.io.observations.metadata import labels_of
from hybridvar.io.observations.tables import SourceTable
from hybridvar.observations import Observables
from hybridvar.observations.batch import CHANNEL
from hybridvar.quantities import BRIGHTNESS_TEMPERATURE


def channel_names(table: pd.DataFrame, by_satellite: bool = True) -> Array:
    """Return each row's channel after its type and any other name of its instrument, as in 'amsua 5', or else ''.

    `by_satellite` puts in any satellite too, as in 'amsua noaa19 5'.
    """
    channels = labels_of(table, CHANNEL)
    if not channels.any():
        return channels
    satellites = labels_of(table, SATELLITE) if by_satellite else np.full(len(table), "", object)
    types = text(table["type"]).to_numpy(object) if "type" in table else np.full(len(table), "", object)
    codes, distinct = pd.MultiIndex.from_arrays([types, labels_of(table, INSTRUMENT), satellites, channels]).factorize()
    names = []
    for type_name, instrument, satellite, channel in distinct:
        words = [type_name, "" if instrument.lower() == type_name.lower() else instrument, satellite, channel]
        names.append(" ".join(filter(None, words)) if channel else "")
    return np.array(names, object)[codes]


def with_instruments_as_types(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the instrument as the type of each row that has a channel and no type."""
    instruments = np.where(labels_of(table, CHANNEL) == "", "", labels_of(table, INSTRUMENT))
    if not instruments.any():
        return table
    types = table["type"] if "type" in table else pd.Series("", table.index)
    return table.assign(type=text(types.mask(types == "", instruments)))


def rows_called(table: pd.DataFrame, name: str) -> Array:
    """Tell which rows a name such as brightnessTemperature_5 stands for. One without a number is of all channels."""
    match = RADIANCE_NAME.fullmatch(name)
    if not match or "variable" not in table:
        return np.zeros(len(table), bool)
    is_radiance = (table["variable"] == BRIGHTNESS_TEMPERATURE).to_numpy(bool)
    return is_radiance & (labels_of(table, CHANNEL) == str(int(match[1]))) if match[1] else is_radiance


def names_of_channels(table: SourceTable) -> list[str]:
    """Return the names such as brightnessTemperature_5 that the channels of a reader's table may go by."""
    if table.has_users_columns or CHANNEL not in table.rows:
        return []
    channels = table.rows[CHANNEL].dropna().unique()
    return [f"{stem}_{channel:g}" for channel in channels for stem in ("brightnessTemperature", BRIGHTNESS_TEMPERATURE)]


def _would_mix_channels(observables: Observables) -> bool:
    """Tell whether the user has a field or an operator called brightness_temperature that knows no channels."""
    operators = [operator for operator in observables.derived if operator.name == BRIGHTNESS_TEMPERATURE]
    is_for_channels = any(CHANNEL in operator.table_columns for operator in operators)
    return BRIGHTNESS_TEMPERATURE in observables.names and not is_for_channels


def with_channels_as_variables(table: SourceTable, observables: Observables, aliases: Iterable[str]) -> SourceTable:
    """Return a reader's table in which a channel has the name that a field, an operator or an alias has for it.

    If any channel is named so, or all would be compared with one number, the others get such names too, and so are not
    used. Otherwise all stay `brightness_temperature`.
    """
    if table.has_users_columns or CHANNEL not in table.rows:
        return table
    rows = table.rows
    configured = sorted({*observables.names, *aliases} - {BRIGHTNESS_TEMPERATURE}, key=len)  # one channel's name wins
    called = {name: rows_called(rows, name) for name in configured if RADIANCE_NAME.fullmatch(name)}
    variable = rows["variable"].to_numpy(object, copy=True)
    if any(map(np.any, called.values())) or (rows[CHANNEL].nunique() > 1 and _would_mix_channels(observables)):
        is_radiance = rows_called(rows, BRIGHTNESS_TEMPERATURE)
        variable[is_radiance] = "brightnessTemperature_" + labels_of(rows, CHANNEL)[is_radiance]
    for name, is_called in called.items():
        variable[is_called] = name
    return replace(table, rows=rows.assign(variable=variable))
