"""Read the columns of a table that the operators of its rows take, such as an azimuth or a channel."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, warn
from hybridvar.io.names import Names
from hybridvar.io.observations import cells
from hybridvar.io.observations.headings import TEXTS, key_of, split
from hybridvar.io.observations.notation import Notation, decimal_marks
from hybridvar.io.observations.remote_sites import refuse_other_heights
from hybridvar.observations import Observations, Status
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.derived import Derived, is_missing
from hybridvar.observations.nominal import is_complete_in
from hybridvar.quantities import REFRACTIVITY
from hybridvar.units import conversion, measures

_STANDARD_UNITS = "m", "Pa", "s", "m/s", "K"
_ANGULAR_UNITS = "deg", "rad", "°"  # how such a unit starts. Since a radian is a pure number, so might 1 or % be.


def _in_standard_units(values: Array, unit: str) -> Array:
    """Convert an angle to degrees, and a length, pressure, duration, speed or temperature to SI. Leave any other."""
    candidates = (*_STANDARD_UNITS, "degree") if unit.lower().startswith(_ANGULAR_UNITS) else _STANDARD_UNITS
    for target in candidates:
        if measures(unit, target):
            scale, offset = conversion(unit, target)
            return scale * values + offset
    return values


def _cells_of(column: pd.Series) -> pd.Series:
    """Return a column as numbers if all that its cells hold are numbers, and else as texts. A missing cell is NaN.

    A time becomes the seconds since 1970.
    """
    if pd.api.types.is_datetime64_any_dtype(column):
        return (cells.times(column) - pd.Timestamp(0)).dt.total_seconds()
    if column.name not in TEXTS:
        marks = frozenset() if pd.api.types.is_numeric_dtype(column) else decimal_marks(cells.text(column).unique())
        with suppress(InputError):
            numbers = cells.numbers(column, Notation(marks)).to_numpy(float)
            is_number = (np.abs(numbers) < cells.HUGE) & ~cells.is_fill(numbers)
            converted = _in_standard_units(numbers, split(column.name)[1])
            return pd.Series(np.where(is_number, converted, np.nan), column.index)
    texts = cells.text(column).astype(object)
    return texts.mask(texts == "")


def _headings_for(table: pd.DataFrame, name: str) -> list[str]:
    """Return the headings that spell a name, in any letter case and with any unit. The exact one comes first."""
    headings = [heading for heading in table.columns if key_of(heading) == name.lower()]
    return sorted(headings, key=lambda heading: heading != name)


def column_in_rows(table: pd.DataFrame, name: str, rows: Array) -> Array:
    """Return a column's numbers or texts in the chosen rows. They are NaN or '' where missing, and in the other rows.

    Files may head one column differently, so each row takes the first heading under which it has a value.
    """
    merged = pd.Series(np.nan, np.flatnonzero(rows))
    for heading in _headings_for(table, name):
        given = _cells_of(table[heading][rows].set_axis(merged.index))
        merged = given if merged.isna().all() else merged.combine_first(given)
    merged = merged.reindex(range(len(table)))
    if pd.api.types.is_numeric_dtype(merged) or merged.isna().all():
        return merged.to_numpy(float)
    return np.array(merged.fillna("").tolist(), str)


def channel_labels(values: pd.Series) -> Array:
    """Write channels as texts, so that 5, 5.0 and '05' are the same. A missing one is empty."""
    codes, distinct = pd.factorize(values.astype(object) if values.dtype == "category" else values)
    numbers = pd.to_numeric(distinct, errors="coerce")
    labels = [
        f"{number:.10g}" if pd.notna(number) else str(cell).strip()
        for cell, number in zip(distinct, numbers, strict=True)
    ]
    return np.array([*labels, ""], object)[codes]  # a missing one has the code −1


def labels_of(table: pd.DataFrame, name: str) -> Array:
    """Return each row's text in a column such as `channel`, under the first heading that has one, or else ''."""
    labels = np.full(len(table), "", object)
    for heading in _headings_for(table, name):
        labels = np.where(labels == "", channel_labels(table[heading]), labels)
    return labels


def _require_columns(table: pd.DataFrame, operator: Derived) -> None:
    """Refuse a table that lacks a column without which an operator cannot work."""
    for name in operator.required_columns:
        if not _headings_for(table, name):
            headings = [heading for heading in table.columns if not str(heading).startswith("_")]
            advice = "" if operator.quantity else " If it is a constant, give it among the operator's parameters."
            raise InputError(
                f"the operator '{operator.name}' takes '{name}', but the reports have no such column. "
                f"{suggest(name, headings)}{advice}"
            )


def _require_whole_channels(channel: Array) -> None:
    """Refuse a column of channels that holds anything but whole numbers."""
    given = channel[~is_missing(channel)]
    wrong = given if given.dtype.kind == "U" else given[given % 1 != 0]
    if len(wrong):
        example = max(wrong, key=lambda cell: not str(cell).isdigit())
        raise InputError(f"the column '{CHANNEL}' must hold whole numbers, and has '{example}'.")


def _warn_of_unusable(operator: Derived, columns: Mapping[str, Array], rows: Array) -> None:
    """Warn of those of an operator's rows that lack a value which it needs, or whose channel it does not give."""
    for name in operator.required_columns:
        if count := is_missing(columns[name][rows]).sum():
            warn(f"{count} reports of '{operator.name}' have no value in the column '{name}', and are not used.")
    if operator.channels and not operator.channels_for:  # or else H names them, with their instrument
        channel = columns[CHANNEL][rows]
        others = np.setdiff1d(channel[~is_missing(channel)], operator.channels)
        if len(others):
            listed = ", ".join(f"{number:g}" for number in others)
            warn(f"Reports of '{operator.name}' are not used in channels that its operator does not give: {listed}.")


def with_metadata(
    table: pd.DataFrame, names: Names, operators: Sequence[Derived], reports: Observations
) -> Observations:
    """Return the reports with their channels, and with the columns that their operators take.

    `operators` are those of `names.derived`.
    """
    if _headings_for(table, CHANNEL):
        codes, _ = pd.factorize(labels_of(table, CHANNEL), sort=True)
        reports = replace(reports, channel=codes)
    rows_by_column: dict[str, Array] = {}
    in_use = []
    for number, operator in enumerate(operators, len(names.space.names)):
        if not operator.table_columns:
            continue
        rows = reports.variable == number
        if not rows.any():
            continue
        for name in operator.table_columns:
            rows_by_column[name] = rows | rows_by_column.get(name, False)
        offered_rows = rows & (reports.status == Status.USED)
        if offered_rows.any():
            _require_columns(table, operator)
            if operator.quantity == REFRACTIVITY:
                refuse_other_heights(table, offered_rows)
            in_use.append((operator, offered_rows))
    if not rows_by_column:
        return reports

    columns = {name: column_in_rows(table, name, rows) for name, rows in rows_by_column.items()}
    if CHANNEL in columns:
        _require_whole_channels(columns[CHANNEL])
    for operator, rows in in_use:
        _warn_of_unusable(operator, columns, rows)
    metadata = np.empty(len(table), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        metadata[name] = values
    return replace(reports, metadata=metadata)


def operators_errors(table: pd.DataFrame, operator: Derived, rows: Array, value: Array) -> Array | None:
    """Return the errors that an operator gives these rows, whose values are `value`, or None if it gives none."""
    if operator.default_error is None:
        return None
    is_chosen = np.isin(np.arange(len(table)), rows)
    columns = {name: column_in_rows(table, name, is_chosen)[rows] for name in operator.table_columns}
    is_complete = is_complete_in(operator, columns, len(rows))
    errors = np.full(len(rows), np.nan)
    if is_complete.any():
        complete = {name: values[is_complete] for name, values in columns.items()}
        errors[is_complete] = operator.default_error(complete, value[is_complete])
    return errors


def for_placing(table: pd.DataFrame, names: Names, operators: Sequence[Derived]) -> pd.DataFrame:
    """Return the table without the heights and depths that an operator takes itself, in place of a level.

    Such a report needs no place among the levels, and must not be rejected for the lack of one. A report with a nominal
    level has no use for a pressure either.
    """
    for heading in "height", "depth", "pressure":
        takers = [
            number
            for number, operator in enumerate(operators, len(names.space.names))
            if (heading in operator.table_columns or operator.nominal_pressure) and not operator.has_levels
        ]
        if takers and heading in table:
            spellings = [name for name in table["variable"].unique() if names.index(name) in takers]
            table = table.assign(**{heading: table[heading].mask(table["variable"].isin(spellings))})
    return table
