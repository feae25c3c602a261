"""Take from a table what the bias of each row depends on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.selection import texts_of
from hybridvar.observations import Observations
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


def with_bias_model(table: pd.DataFrame, names: Names, model: BiasModel, reports: Observations) -> Observations:
    """Return the reports with the group and the predictors of each one's bias, from the same rows of `table`."""
    if len(table) and (texts_of(table, model.by) == "").all():
        raise InputError(f"observations.bias: is by {model.by}, but the reports have no column '{model.by}'.")
    variable_names = np.array([*(target.name for target in names.targets), ""], object)  # the last for the index −1
    columns = {name: _predictor_column(table, name) for name in model.predictors if name != LOG_PRESSURE}
    groups = model.groups(
        stations=texts_of(table, "station").to_numpy(object),
        types=texts_of(table, "type").to_numpy(object),
        variables=variable_names[reports.variable],
    )
    return replace(reports, bias_group=groups, predictors=model.values(reports.pressure, columns))
