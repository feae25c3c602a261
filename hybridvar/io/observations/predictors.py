"""Take from a table what the bias of each row depends on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.metadata import labels_of
from hybridvar.io.observations.selection import texts_of
from hybridvar.observations import Observations
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.bias import LOG_PRESSURE, BiasModel


def _predictor_column(table: pd.DataFrame, name: str) -> Array:
    """Return the column of numbers that a predictor names, in any letter case, or raise an InputError."""
    if not len(table):
        return np.zeros(0)
    heading = lookup({str(column): str(column) for column in table.columns}, name, "")
    if not heading or not pd.api.types.is_numeric_dtype(table[heading]):
        numeric = [str(column) for column in table.select_dtypes("number") if not str(column).startswith("_")]
        raise InputError(
            f"observations.bias.predictors: the reports have no column of numbers called '{name}'. "
            f"{suggest(name, [LOG_PRESSURE, *numeric])}"
        )
    return column_of(table, heading)


def _channel_names(table: pd.DataFrame) -> Array:
    """Return each row's channel after its type and any other name of its instrument, as in 'amsua 5', or else ''."""
    columns = [texts_of(table, "type").to_numpy(object), labels_of(table, "instrument"), labels_of(table, CHANNEL)]
    codes, distinct = pd.MultiIndex.from_arrays(columns).factorize()
    names = []
    for type_name, instrument, channel in distinct:
        words = [type_name, "" if instrument.lower() == type_name.lower() else instrument, channel]
        names.append(" ".join(filter(None, words)) if channel else "")
    return np.array(names, object)[codes]


def with_bias_model(table: pd.DataFrame, names: Names, model: BiasModel, reports: Observations) -> Observations:
    """Return the reports with the group and the predictors of each one's bias, from the same rows of `table`."""
    channels = None
    if model.by == CHANNEL:
        channels = _channel_names(table) if len(table) else np.zeros(0, object)
    owners = texts_of(table, model.by) if channels is None else channels
    if len(table) and (owners == "").all():
        raise InputError(f"observations.bias: is by {model.by}, but the reports have no column '{model.by}'.")
    variable_names = np.array([*(target.name for target in names.targets), ""], object)  # the last for the index −1
    columns = {name: _predictor_column(table, name) for name in model.predictors if name != LOG_PRESSURE}
    groups = model.groups(
        stations=texts_of(table, "station").to_numpy(object),
        types=texts_of(table, "type").to_numpy(object),
        variables=variable_names[reports.variable],
        channels=channels,
    )
    return replace(reports, bias_group=groups, predictors=model.values(reports.pressure, columns))
