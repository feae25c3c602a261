"""What the bias of each row of a table depends on."""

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


def _column(table: pd.DataFrame, name: str) -> Array:
    found = lookup({str(own): str(own) for own in table.columns}, name, "")
    if not len(table):
        return np.zeros(0)
    if not found or not pd.api.types.is_numeric_dtype(table[found]):
        numeric = [str(own) for own in table.select_dtypes("number") if not str(own).startswith("_")]
        raise InputError(
            f"observations.bias.predictors: the reports have no column of numbers called '{name}'. "
            f"{suggest(name, [LOG_PRESSURE, *numeric])}"
        )
    return column_of(table, found)


def with_bias_model(table: pd.DataFrame, names: Names, model: BiasModel, reports: Observations) -> Observations:
    if len(table) and (texts_of(table, model.by) == "").all():
        raise InputError(f"observations.bias: is by {model.by}, but the reports have no column '{model.by}'.")
    variables = np.array([*(own.name for own in names.targets), ""], object)[reports.variable]
    stations, types = (texts_of(table, name).to_numpy(object) for name in ("station", "type"))
    columns = {name: _column(table, name) for name in model.predictors if name != LOG_PRESSURE}
    groups, predictors = model.groups(stations, types, variables), model.values(reports.pressure, columns)
    return replace(reports, bias_group=groups, predictors=predictors)
