"""HIRLAM's vobs text, from version 4: a block of surface stations, and then one of soundings."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar import quantities
from hybridvar.errors import InputError, warn
from hybridvar.io.text import read_text
from hybridvar.observations.batch import bare_station

_MISSING = -99
_MEASURED = {
    "TT": (quantities.TEMPERATURE, "K"),
    "TD": (quantities.DEW_POINT, "K"),
    "RH": (quantities.RELATIVE, "%"),
    "QQ": (quantities.SPECIFIC, "kg kg-1"),
    "DD": (quantities.DIRECTION, "degree"),
    "FF": (quantities.SPEED, "m s-1"),
}
_SURFACE = _MEASURED | {"PSS": (quantities.PRESSURE, "hPa"), "PS": (quantities.SEA_LEVEL, "hPa")}
_ALOFT = _MEASURED | {"FI": (quantities.HEIGHT, "m")}
_START = re.compile(r"\s*\d+[ \t]+\d+[ \t]+\d[ \t]*([\r\n]\s*\d+[ \t]*([\r\n]|$)|\s*$)")


def is_vobs(start: bytes) -> bool:
    return bool(_START.match(start.replace(b"\0", b"").decode("ascii", "ignore")))


class _Lines:
    def __init__(self, text: str) -> None:
        self._lines: Iterator[tuple[int, str]] = (own for own in enumerate(text.split("\n"), 1) if own[1].strip())
        self.number = 0

    def words(self, what: str) -> list[str]:
        if (line := next(self._lines, None)) is None:
            raise InputError(f"ends after line {self.number}, where {what} should follow. Is it cut short?")
        self.number = line[0]
        return line[1].split()

    def numbers(self, words: list[str], count: int, what: str) -> list[float]:
        """Fortran fills a field with stars if the number does not fit."""
        try:
            if len(words) == count:
                return [np.nan if set(word) == {"*"} else float(word) for word in words]
        except ValueError:
            pass
        raise InputError(
            f"line {self.number}: should be {what}, with {count} numbers. Mend it, or the counts above it."
        )

    def count(self, what: str) -> int:
        if not (len(words := self.words(what)) == 1 and words[0].isdecimal()):
            raise InputError(f"line {self.number}: should be {what}. Mend it, or the counts above it.")
        return int(words[0])

    def names(self) -> list[str]:
        return [self.words("the name of a column")[0].upper() for _ in range(self.count("the number of columns"))]

    def station(self, values: int) -> tuple[str, list[float]]:
        """Its number has as many zeros before it as its source gave it, so it is brought to WMO's five digits."""
        name, *rest = self.words("a station")
        return bare_station(name).zfill(5) if name.isdecimal() else name, self.numbers(rest, 3 + values, "a station")

    def require_end(self, beyond: int = 0) -> None:
        """Only lines of so many words may follow, as the heading of a block without soundings has."""
        if line := next((own for own in self._lines if len(own[1].split()) > beyond), None):
            raise InputError(f"line {line[0]}: is beyond the reports that line 1 counts. Is it two files in one?")


def _long(stations: list[tuple[str, list[float]]], names: list[str], kind: str) -> pd.DataFrame:
    """Each row starts with a latitude, a longitude and a height. A longitude of −99 is in America."""
    rows = np.array([row for _, row in stations]).reshape(-1, 3 + len(names))
    values = (known := np.where(rows == _MISSING, np.nan, rows))[:, 3:]
    measured = _SURFACE if kind == "synop" else _ALOFT
    kept = [names.index(name) for name in measured if name in names]
    row, column = np.nonzero(np.isfinite(values[:, kept]))
    variable, units = np.array([measured[names[at]] for at in kept], object).reshape(-1, 2)[column].T
    value = values[:, kept][row, column]
    return pd.DataFrame(
        {
            "variable": variable,
            "value": np.where((variable == quantities.DIRECTION) & (value == 0), np.nan, value),  # north is 360
            "units": units,
            "latitude": known[row, 0],
            "longitude": rows[row, 1],
            "pressure": np.nan if kind == "synop" else np.nan_to_num(100 * values[row, names.index("PP")]),
            "elevation": known[row, 2],
            "station": np.array([name for name, _ in stations], object)[row],
            "type": kind,
        }
    )


def _time(path: Path) -> pd.Timestamp:
    digits = re.findall(r"(?<!\d)\d{10}(?!\d)", path.name)
    if pd.isna(time := pd.to_datetime(digits[-1] if digits else None, format="%Y%m%d%H", errors="coerce")):
        warn(f"{path.name} has no time in its name, as vobs2019021800 has, so its reports have none.")
        return pd.NaT
    return time


def read_vobs(path: Path) -> pd.DataFrame:
    lines = _Lines(read_text(path))
    surface, soundings, version = map(int, lines.words("the counts"))
    if version < 4:
        raise InputError(f"is a vobs file of version {version}, which does not name its columns. Only 4 and later do.")
    if not (surface or soundings):
        lines.require_end(beyond=2)
        return pd.DataFrame(columns=["variable", "value"])
    names = lines.names()
    tables = [_long([lines.station(len(names)) for _ in range(surface)], names, "synop")]
    if soundings:
        levels, names, stations = lines.count("the number of levels"), lines.names(), []
        if "PP" not in names:
            raise InputError("its soundings have no column PP, for the pressure.")
        for _ in range(soundings):
            name, place = lines.station(0)
            stations += [
                (name, place + lines.numbers(lines.words("a level"), len(names), "a level")) for _ in range(levels)
            ]
        lines.require_end()
        tables.append(_long(stations, names, "temp"))
    else:
        lines.require_end(beyond=2)
    return pd.concat(tables, ignore_index=True).assign(time=_time(path))
