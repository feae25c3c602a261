"""Take from a table, and from the background, what the bias of each row depends on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest
from hybridvar.io.names import lookup
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.metadata import column_in_rows, labels_of
from hybridvar.io.observations.radiances import channel_names
from hybridvar.observations import Observations
from hybridvar.observations.batch import CHANNEL, distinct_rows
from hybridvar.observations.bias import LOG_PRESSURE, BiasModel, groups_by_position, log_pressure_predictor
from hybridvar.observations.bias_predictors import (
    SCAN_ANGLE,
    SCAN_POSITION,
    THICKNESS,
    Temperatures,
    scan_polynomials,
    thickness_anomalies,
)

_KEY = "observations.bias.predictors"


def _lacking(table: pd.DataFrame, name: str) -> InputError:
    """Return the error for a predictor whose column the reports do not have."""
    numeric = [str(column) for column in table.select_dtypes("number") if not str(column).startswith("_")]
    advice = "The background's layers need by: channel." if name == THICKNESS else ""
    advice = advice or suggest(name, [LOG_PRESSURE, *(column for column in numeric if column != name)])
    return InputError(f"{_KEY}: the reports have no column of numbers called '{name}'. {advice}")


def _predictor_column(table: pd.DataFrame, name: str) -> Array:
    """Return the column of numbers that a predictor names, in any letter case, or raise an InputError."""
    heading = lookup({str(column): str(column) for column in table.columns}, name, "")
    if not heading or not pd.api.types.is_numeric_dtype(table[heading]):
        raise _lacking(table, name)
    return column_of(table, heading)


def _scan_column(table: pd.DataFrame, name: str, is_corrected: Array) -> Array:
    """Return the scan angles in degrees, or the scan positions, of the corrected rows. Some must have one."""
    values = column_in_rows(table, name, is_corrected)
    if values.dtype.kind != "f" or (is_corrected.any() and np.isnan(values).all()):
        raise _lacking(table, name)
    return values


def _scan_positions(table: pd.DataFrame, is_corrected: Array) -> Array:
    """Return each row's scan position as a text, or '' if it has none."""
    positions = _scan_column(table, SCAN_POSITION, is_corrected)
    fractions = positions[positions % 1 > 0]
    if len(fractions):
        raise InputError(f"{_KEY}: the column '{SCAN_POSITION}' must hold whole numbers, and has {fractions[0]:g}.")
    return labels_of(pd.DataFrame({SCAN_POSITION: positions}), SCAN_POSITION)


def _thicknesses(temperatures: Temperatures, reports: Observations, is_corrected: Array) -> Array:
    """Return the anomalies of the background's layers above each corrected report, computed once for each place."""
    y = np.where(is_corrected, reports.y, np.nan)
    x = np.where(is_corrected, reports.x, np.nan)
    firsts, place = distinct_rows(y, x)
    anomalies = thickness_anomalies(temperatures, y[firsts], x[firsts])
    if np.isfinite(y + x).any() and np.isnan(anomalies).all():
        raise InputError(f"{_KEY}: {THICKNESS} needs the background's temperature on pressure, sigma or hybrid levels.")
    return anomalies[place]


def with_bias_model(
    table: pd.DataFrame,
    variables: Array,
    model: BiasModel,
    reports: Observations,
    temperatures: Temperatures,
    is_partial: bool = False,
) -> Observations:
    """Return the reports with the groups and the predictors of each one's bias, from the same rows of `table`.

    `variables` has the name of each row's variable. A table `is_partial` if it is one cycle's, or may lack a feed, so
    that it need have no radiances. A predictor that a report lacks is 0.
    """
    is_by_channel = model.by == CHANNEL
    channels = [channel_names(table, by_satellite) for by_satellite in (True, False)] if is_by_channel else []
    owners = channels[0] if is_by_channel else texts_of(table, model.by)
    has_owners = bool((owners != "").any())
    if len(table) and not has_owners and not (is_by_channel and is_partial):
        raise InputError(f"observations.bias: is by {model.by}, but the reports have no column '{model.by}'.")
    if not has_owners and not model.others_by:
        groups = np.full((len(table), 1 + model.has_scan_offsets), "", object)
        return replace(reports, bias_group=groups, predictors=np.zeros((len(table), len(model.terms))))

    stations = texts_of(table, "station").to_numpy(object)
    groups = model.groups(stations, texts_of(table, "type").to_numpy(object), variables, channels)
    is_radiance = (groups != "") & (channels[0] != "" if is_by_channel else False)
    predictors = [np.ones(len(table))]
    for name in model.predictors:
        if name == LOG_PRESSURE:
            predictors.append(log_pressure_predictor(reports.pressure))
        elif is_by_channel and name == SCAN_ANGLE:
            predictors.append(scan_polynomials(_scan_column(table, name, is_radiance)))
        elif is_by_channel and name == THICKNESS:
            predictors.append(_thicknesses(temperatures, reports, is_radiance))
        elif model.terms_of(name):
            is_of_absent_feed = not has_owners and name.lower() not in (str(heading).lower() for heading in table)
            predictors.append(np.zeros(len(table)) if is_of_absent_feed else _predictor_column(table, name))
    offsets = [groups_by_position(groups, _scan_positions(table, is_radiance))] if model.has_scan_offsets else []
    return replace(
        reports,
        bias_group=np.column_stack([groups, *offsets]),
        predictors=np.nan_to_num(np.column_stack(predictors)),
        has_new_bias=is_radiance if is_by_channel else None,
    )
