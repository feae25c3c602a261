"""Offer a BUFR message as arrays over its reports, whether it is compressed or not, to the reader of its template."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.bufr.elements import Decoder
from hybridvar.io.observations.formats.bufr.layouts import NEW_REPORT, Layouts

CLOCK = "year", "month", "day", "hour", "minute", "second"


@dataclass(frozen=True)
class Message:
    """A Message holds one unpacked message. Its reports are BUFR's subsets, and its elements have ecCodes' names."""

    decoder: Decoder
    layouts: Layouts  # of the file's messages so far
    handle: Any  # ecCodes'
    category: int  # of table A

    def has(self, *names: str) -> bool:
        """Tell whether the message's template has any of these elements."""
        return not self.decoder.template.names.isdisjoint(names)

    @cached_property
    def report_count(self) -> int:
        """Return the number of reports."""
        return int(self.decoder.eccodes.codes_get(self.handle, "numberOfSubsets"))

    @cached_property
    def _is_compressed(self) -> bool:
        """Tell whether each key has the values of all reports."""
        return bool(self.decoder.eccodes.codes_get(self.handle, "compressedData"))

    @cached_property
    def _keys_by_report(self) -> list[dict[str, list[str]]]:
        """Return the keys of each element in each report of a message that is not compressed."""
        reports: list[dict[str, list[str]]] = []
        for key in self.decoder.key_names(self.handle):
            if key == NEW_REPORT:
                reports.append({})
            elif key.startswith("#"):
                reports[-1].setdefault(key.rpartition("#")[2], []).append(key)
        return reports

    def _is_defined(self, key: str) -> bool:
        """Tell whether the message has a key."""
        return bool(self.decoder.eccodes.codes_is_defined(self.handle, key))

    def _of_each_report(self, key: str) -> Array:
        """Return the values of a key of a compressed message, which has only one if they are all the same."""
        return np.broadcast_to(self.decoder.numbers(self.handle, key), self.report_count)

    def numbers(self, name: str) -> Array:
        """Return every occurrence of an element, as (reports, occurrences), with NaN where a report has none."""
        if not self._is_defined(f"#1#{name}"):
            return np.zeros((self.report_count, 0))
        if self._is_compressed:
            keys = takewhile(self._is_defined, (f"#{rank}#{name}" for rank in count(1)))
            return np.column_stack([self._of_each_report(key) for key in keys])
        values = self.decoder.numbers(self.handle, name)
        if self.report_count == 1:
            return values[None, :]
        counts = np.array([len(keys.get(name, ())) for keys in self._keys_by_report])
        is_given = np.arange(counts.max()) < counts[:, None]
        padded = np.full(is_given.shape, np.nan)
        padded[is_given] = values
        return padded

    def first(self, *names: str) -> Array:
        """Return each report's first occurrence of the first of these elements that the template has, or else NaN."""
        for name in names:
            if self._is_defined(f"#1#{name}"):
                return self._of_each_report(f"#1#{name}") if self._is_compressed else self.numbers(name)[:, 0]
        return np.full(self.report_count, np.nan)

    def attribute(self, name: str, attribute: str) -> Array:
        """Return an attribute, such as 'percentConfidence', of each report's first occurrence of an element, or NaN."""
        if self._is_compressed:
            key = f"#1#{name}->{attribute}"
            return self._of_each_report(key) if self._is_defined(key) else np.full(self.report_count, np.nan)
        values = np.full(self.report_count, np.nan)
        for report, keys in enumerate(self._keys_by_report):
            if name in keys and self._is_defined(key := f"{keys[name][0]}->{attribute}"):
                values[report] = self.decoder.numbers(self.handle, key)[0]
        return values

    def texts(self, name: str) -> Array:
        """Return each report's first occurrence of an element that is text, trimmed, or else ''."""
        texts = np.full(self.report_count, "", object)
        if not self._is_defined(f"#1#{name}"):
            return texts
        if self._is_compressed:
            texts[:] = self.decoder.eccodes.codes_get_string_array(self.handle, f"#1#{name}")
        else:
            for report, keys in enumerate(self._keys_by_report):
                if name in keys:
                    texts[report] = self.decoder.eccodes.codes_get_string(self.handle, keys[name][0])
        return np.array([text.strip() for text in texts], object)

    def times(self) -> Array:
        """Return each report's first time, or NaT. A missing minute or second is 0."""
        clock = pd.DataFrame({part: self.first(part) for part in CLOCK}).fillna({"minute": 0, "second": 0})
        return pd.to_datetime(clock, errors="coerce").dt.round("ms").to_numpy()


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables of a file's messages."""
    return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Template:
    """A Template holds the test that knows the messages of one kind of report, and the functions that read them."""

    holds: str  # what it reads, in words for a message
    categories: Collection[int]  # of table A. Messages of other categories are not even unpacked for it.
    matches: Callable[[Message], bool] = lambda _: True
    read: Callable[[Message], Any]  # returns a message's rows, by default as a long table with the standard columns
    table: Callable[[Sequence[Any]], pd.DataFrame] = _joined  # makes one long table of the rows of all messages
    # The measured elements that it reads. If they are given, a warning names any others that have values.
    measured: Callable[[Message], Collection[str]] | None = None
