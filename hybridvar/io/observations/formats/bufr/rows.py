"""Turn BUFR messages of surface, upper-air or aircraft reports into a table with a row for each value.

Messages that differ only in their values are walked through together, as the reports of a compressed one are.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.bufr.layouts import Values, elements_of
from hybridvar.io.observations.formats.bufr.scenes import Measurement, measurements_of


@dataclass(frozen=True)
class Fetched:
    """Fetched holds the wanted elements of one message, and what kind of report that has."""

    values: Values
    report_type: str
    is_climate: bool

    def __len__(self) -> int:
        """Return the number of its measurements that are not missing."""
        measured = self.values.numbers[:, self.values.layout.measured]
        return measured.size - int(np.count_nonzero(np.isnan(measured)))

    @property
    def reading(self) -> Hashable:
        """Return a key that is the same for messages whose numbers all mean the same."""
        layout = self.values.layout
        if layout.is_compressed:
            return id(self)
        return layout, self.report_type, self.is_climate, self.values.numbers[0, layout.qualifying].tobytes()


def _table_of(parts: Sequence[dict[str, Any]], row_counts: Sequence[int]) -> dict[str, Array]:
    """Lay parts of measurements under each other, with so many rows each, and NaN in the columns that one lacks."""
    columns: dict[str, Array] = {}
    total = sum(row_counts)
    start = 0
    for part, count in zip(parts, row_counts, strict=True):
        for name, values in part.items():
            if name not in columns:
                is_text = isinstance(values, str) or np.asarray(values).dtype == object
                columns[name] = np.full(total, np.nan, object if is_text else float)
            if isinstance(values, np.ndarray) and values.dtype == object and columns[name].dtype != object:
                columns[name] = columns[name].astype(object)  # as some templates give an identifier as text
            columns[name][start : start + count] = values
        start += count
    return columns


def _walked(messages: Sequence[Fetched]) -> Iterator[tuple[Measurement, Array]]:
    """Yield each measurement of messages that are read alike, with the number of the message in each of its rows."""
    alike: dict[Hashable, list[int]] = {}
    for number, message in enumerate(messages):
        alike.setdefault(message.reading, []).append(number)
    for numbers in alike.values():
        first = messages[numbers[0]]
        message_of_row = np.repeat(numbers, len(first.values.numbers))
        elements = elements_of([messages[number].values for number in numbers])
        for measurement in measurements_of(elements, first.report_type, first.is_climate):
            yield measurement, message_of_row


def _shared_table(parts: Sequence[dict[str, Any]], row_counts: Array, wanted_rows: Array) -> dict[str, Array]:
    """Return some rows of what `_table_of` makes of parts, though a part that stands many times is laid out once."""
    _, first_use, which = np.unique([id(part) for part in parts], return_index=True, return_inverse=True)
    distinct_counts = row_counts[first_use]
    table = _table_of([parts[index] for index in first_use], distinct_counts.tolist())
    shift = (np.cumsum(distinct_counts) - distinct_counts)[which] - (np.cumsum(row_counts) - row_counts)
    rows = wanted_rows + shift.repeat(row_counts)[wanted_rows]
    return {name: column[rows] for name, column in table.items()}


def rows_of(messages: Sequence[Fetched], names: Collection[str]) -> pd.DataFrame:
    """Return a row for each value of these messages, in their order, with the columns of these names.

    What a level gives goes before what the scene does, and a cell that neither gives is NaN.
    """
    measurements, message_of_rows = zip(*_walked(messages), strict=True)
    scenes, levels, measured_parts = zip(*measurements, strict=True)
    row_counts = np.array([len(rows) for rows in message_of_rows])
    measured = _table_of(measured_parts, row_counts.tolist())
    in_order = np.argsort(np.concatenate(message_of_rows), kind="stable")
    given = in_order[~np.isnan(measured["value"][in_order])]
    columns = _shared_table(scenes, row_counts, given)
    for name, column in _shared_table(levels, row_counts, given).items():
        columns[name] = np.where(np.isnan(column), columns.get(name, np.nan), column)
    columns |= {name: column[given] for name, column in measured.items()}
    missing = np.full(len(given), np.nan)
    return pd.DataFrame({name: columns.get(name, missing) for name in names}, copy=False)
