"""Read HIRLAM's vobs text. A file has a block of surface stations, and then one of soundings."""

import re
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations.formats.columns import PERIOD
from hybridvar.io.observations.formats.weather_codes import decoded
from hybridvar.io.text import read_text
from hybridvar.observations.batch import bare_station
from hybridvar.quantities import CLOUD, DIRECTION, RELATIVE, SEA_LEVEL, SI, SURFACE_PRESSURE, coded

_MISSING = -99
_NAMING_VERSION = 4  # the first that names its columns
_PLACE_SIZE = 3  # a station has a latitude, a longitude and a height
_HEADING_WORDS = 2  # the most on a line in the heading of a block
_QUANTITIES = {str(column): name for column, name in coded("vobs").items()}
_UNITS = SI | {RELATIVE: "%", SURFACE_PRESSURE: "hPa", SEA_LEVEL: "hPa"}
_OKTAS = 8
_HOUR = 3600  # s
_USUAL_HOURS = {"PE": 12, "PE1": 1, "PE3": 3, "PE6": 6, "PE12": 12, "PE24": 24}  # where the heading gives none
# The earlier versions have the first so many of these columns, at the surface and aloft.
_OLD_SURFACE_COLUMNS = "NN", "DD", "FF", "TT", "RH", "PS", "PE", "QQ", "VI", "TD", "TX", "TN", "GG", "GX", "FX"
_OLD_SOUNDING_COLUMNS = "PP", "FI", "TT", "RH", "DD", "FF", "QQ", "TD"
_OLD_COLUMN_COUNTS = {0: (8, 7), 1: (10, 8), 2: (15, 8), 3: (15, 8)}
_START = re.compile(r"\s*\d+[ \t]+\d+([ \t]+\d)?[ \t]*([\r\n]\s*\d+[ \t]*([\r\n]|$)|\s*$)")


def is_vobs(start: bytes) -> bool:
    """Tell whether a file starts as vobs does: with a line of two or three counts, then one count or nothing."""
    return bool(_START.match(start.replace(b"\0", b"").decode("ascii", "ignore")))


class _Record(NamedTuple):
    """A _Record holds the report of a surface station, or one level of a sounding."""

    station: str
    numbers: list[float]  # the latitude, the longitude and the height of the station, then a value for each column


class _Lines:
    """A _Lines reads the lines of a file that are not blank, in turn. Its messages name the line that is at fault."""

    def __init__(self, text: str) -> None:
        """Start before the first line of the text."""
        numbered = enumerate(text.split("\n"), 1)
        self._remaining = deque((number, line) for number, line in numbered if line.strip())
        self.number = 0  # of the line that was read last
        self.hours: dict[str, float] = dict(_USUAL_HOURS)  # over which each column is taken, by the headings so far

    def words(self, what: str) -> list[str]:
        """Read the next line as words. `what` says what it should hold, for the message if there is none."""
        if not self._remaining:
            raise InputError(f"ends after line {self.number}, where {what} should follow. Is it cut short?")
        self.number, line = self._remaining.popleft()
        return line.split()

    def width_after_next(self) -> int:
        """Return how many words the line after the next has, or 0 if there is none."""
        return len(self._remaining[1][1].split()) if len(self._remaining) > 1 else 0

    def numbers(self, words: list[str], count: int, what: str) -> list[float]:
        """Convert words of the line that was read last, which must be `count` numbers and hold `what`.

        Fortran fills a field with stars if the number does not fit, and that gives NaN.
        """
        try:
            if len(words) == count:
                return [np.nan if set(word) == {"*"} else float(word) for word in words]
        except ValueError:
            pass
        raise InputError(
            f"line {self.number}: should be {what}, with {count} numbers. Mend it, or the counts above it."
        )

    def count(self, what: str) -> int:
        """Read the next line as one whole number, which messages call `what`."""
        words = self.words(what)
        if len(words) != 1 or not words[0].isdecimal():
            raise InputError(f"line {self.number}: should be {what}. Mend it, or the counts above it.")
        return int(words[0])

    def column_names(self) -> list[str]:
        """Read the number of a block's columns, and then a line for each, with its name and any period in hours."""
        names = []
        for _ in range(self.count("the number of columns")):
            name, *period = self.words("the name of a column")
            names.append(name.upper())
            if period and period[0].isdecimal() and int(period[0]):
                self.hours[name.upper()] = int(period[0])
        return names

    def station(self, values: int, has_height: bool = True) -> _Record:
        """Read the next line as a station: its name, its place, and this many values.

        Its number has as many zeros before it as its source gave it, so it is brought to WMO's five digits.
        """
        name, *words = self.words("a station")
        if not has_height:
            words.append(str(_MISSING))
        if name.isdecimal():
            name = bare_station(name).zfill(5)
        return _Record(name, self.numbers(words, _PLACE_SIZE + values, "a station"))

    def require_end(self, most_words: int = 0) -> None:
        """Raise an InputError if a line with more than so many words follows.

        Short lines may have to be allowed, for the heading of a block without soundings.
        """
        for number, line in self._remaining:
            if len(line.split()) > most_words:
                raise InputError(f"line {number}: is beyond the reports that line 1 counts. Is it two files in one?")


def _long_table(
    records: list[_Record], column_names: list[str], report_type: str, hours: Mapping[str, float]
) -> pd.DataFrame:
    """Return a row for each value that the records of one block hold.

    `report_type` is 'synop' or 'temp', and `hours` has the periods of the columns that have one.
    """
    is_surface = report_type == "synop"
    numbers = np.array([record.numbers for record in records]).reshape(-1, _PLACE_SIZE + len(column_names))
    longitude = numbers[:, 1]  # one of −99 is not missing, but in America
    numbers = np.where(numbers == _MISSING, np.nan, numbers)
    latitude = numbers[:, 0]
    elevation = numbers[:, 2]
    all_columns = numbers[:, _PLACE_SIZE:]

    has_values = np.isfinite(all_columns).any(axis=0)
    unread = [name for name in np.array(column_names)[has_values] if name not in (*_QUANTITIES, "PP")]
    if unread:
        warn(f"Of the reports in vobs files, these columns are not read: {', '.join(unread)}.")

    present = [name for name in _QUANTITIES if name in column_names]
    measurements = all_columns[:, [column_names.index(name) for name in present]]
    row, column = np.nonzero(np.isfinite(measurements))
    value = measurements[row, column]
    variable = np.array([_QUANTITIES[name] for name in present], object)[column]
    value = decoded(variable, np.where(variable == CLOUD, value / _OKTAS, value))
    period = _HOUR * np.array([hours.get(name, np.nan) for name in present], float)[column]
    has_no_direction = (variable == DIRECTION) & (value == 0)  # north is 360
    pressure = np.nan if is_surface else np.nan_to_num(100 * all_columns[row, column_names.index("PP")])
    return pd.DataFrame(
        {
            "variable": variable,
            "value": np.where(has_no_direction, np.nan, value),
            "units": pd.Series(variable).map(_UNITS),
            "latitude": latitude[row],
            "longitude": longitude[row],
            "pressure": pressure,
            "elevation": elevation[row],
            "station": np.array([record.station for record in records], object)[row],
            "type": report_type,
            PERIOD: period,
        }
    )


def _read_surface(lines: _Lines, count: int, column_names: list[str]) -> pd.DataFrame:
    """Read the block of `count` surface stations, as a long table."""
    records = [lines.station(len(column_names)) for _ in range(count)]
    return _long_table(records, column_names, "synop", lines.hours)


def _read_soundings(
    lines: _Lines, count: int, level_count: int, column_names: list[str], has_heights: bool = True
) -> pd.DataFrame:
    """Read the block of `count` soundings, as a long table. All of them have the same number of levels."""
    if "PP" not in column_names:
        raise InputError("its soundings have no column PP, for the pressure.")
    records = []
    for _ in range(count):
        station, place = lines.station(values=0, has_height=has_heights)
        for _ in range(level_count):
            values = lines.numbers(lines.words("a level"), len(column_names), "a level")
            records.append(_Record(station, place + values))
    return _long_table(records, column_names, "temp", hours={})


def _read_blocks(lines: _Lines, surface_count: int, sounding_count: int) -> list[pd.DataFrame]:
    """Read the blocks of a file that names their columns."""
    tables = [_read_surface(lines, surface_count, lines.column_names())]
    if sounding_count:
        level_count = lines.count("the number of levels")
        tables.append(_read_soundings(lines, sounding_count, level_count, lines.column_names()))
    return tables


def _read_old_blocks(lines: _Lines, surface_count: int, sounding_count: int, version: int) -> list[pd.DataFrame]:
    """Read the blocks of a file whose version settles their columns."""
    if surface_count and lines.width_after_next() <= _HEADING_WORDS:
        raise InputError(f"names its columns, though line 1 says that it is of version {version}, which does not.")
    surface_width, sounding_width = _OLD_COLUMN_COUNTS[version]
    level_count = lines.count("the number of levels")
    surface = _read_surface(lines, surface_count, list(_OLD_SURFACE_COLUMNS[:surface_width]))
    column_names = list(_OLD_SOUNDING_COLUMNS[:sounding_width])
    return [surface, _read_soundings(lines, sounding_count, level_count, column_names, has_heights=version > 0)]


def _counts(lines: _Lines) -> tuple[int, int, int]:
    """Read the first line, and return the numbers of surface stations and of soundings, and the version.

    A line of two numbers lacks that of the soundings, or else is of the first version, which has no number.
    """
    surface_count, *others = map(int, lines.words("the counts"))
    if len(others) == 2:
        return surface_count, others[0], others[1]
    (second,) = others
    words = lines.width_after_next()  # of the first station, or of the name of a column
    is_of_first_version = words == 1 + _PLACE_SIZE + _OLD_COLUMN_COUNTS[0][0] or (
        not surface_count and words == _PLACE_SIZE
    )
    return (surface_count, second, 0) if is_of_first_version else (surface_count, 0, second)


def _time_in_name(path: Path) -> pd.Timestamp:
    """Return the time that a file's name gives as yyyymmddhh, or else NaT, with a warning."""
    stamps = re.findall(r"(?<!\d)\d{10}(?!\d)", path.name)
    time = pd.to_datetime(stamps[-1] if stamps else None, format="%Y%m%d%H", errors="coerce")
    if pd.isna(time):
        warn(f"{path.name} has no time in its name, as vobs2019021800 has, so its reports have none.")
        return pd.NaT
    return time


def read_vobs(path: Path) -> pd.DataFrame:
    """Read a vobs file as a long table, in which every report has the time that is in the file's name."""
    lines = _Lines(read_text(path))
    surface_count, sounding_count, version = _counts(lines)
    if not (surface_count or sounding_count):
        lines.require_end(most_words=_HEADING_WORDS)
        return pd.DataFrame(columns=["variable", "value"])
    if version < _NAMING_VERSION:
        tables = _read_old_blocks(lines, surface_count, sounding_count, version)
    else:
        tables = _read_blocks(lines, surface_count, sounding_count)
    lines.require_end(most_words=0 if sounding_count else _HEADING_WORDS)
    table = pd.concat(tables, ignore_index=True).assign(time=_time_in_name(path))
    return table if table[PERIOD].notna().any() else table.drop(columns=PERIOD)
