"""The time of each row of a table: from one column, from a date and a time of day, or from all their parts."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations import cells
from hybridvar.io.observations.headings import key_of, split
from hybridvar.io.observations.notation import Notation
from hybridvar.io.times import counted

_PARTS = {
    "time": "time",
    "whole": "(date|valid|obs|observation)_?time|timestamp|valid",
    "date": "(obs_?|valid_?)?date|yyyymmdd",
    "year": "year|yr|yyyy",
    "month": "month|mon?",
    "day": "day|dy",
    "hour": "hour|hr|hh|hhmm|time_of_day",
    "minute": "minute|min|mn|mi",
}
_OF_DAY = re.compile(r"\d{1,6}(\.0)?z?|\d\d?[:h]\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|utc|[-+][\d:]+)?", re.IGNORECASE)
_ZONE = re.compile(r"(?:utc|gmt|z)? ?(?:([-+])(\d\d?):?(\d\d)?)?|(yyyy|hh)[-/:. ymdhst]*|h|hours?|iso ?8601")


def _columns(table: pd.DataFrame) -> dict[str, list[str]]:
    keys = {name: re.sub(r"_?(utc|gmt)$", "", key_of(name)) for name in table.columns}
    found = {part: [name for name in keys if re.fullmatch(spelt, keys[name])] for part, spelt in _PARTS.items()}
    return {part: sorted(names, key="time".__ne__) for part, names in found.items() if names}


def _given(column: pd.Series) -> list[str]:
    return [cell for cell in cells.text(column).unique() if not cells.is_absent(cell)]


def _is_time_of_day(column: pd.Series) -> bool:
    return not pd.api.types.is_datetime64_any_dtype(column) and all(map(_OF_DAY.fullmatch, _given(column)))


def _on_its_day(days: pd.Series, clock: pd.Series) -> pd.Series:
    """Bare digits are hours, or hhmm or hhmmss, as the longest in the column shows."""
    given = _given(clock)
    bare = {cell: found[1] for cell in given if (found := re.fullmatch(r"(\d+)(\.0)?z?", cell, re.IGNORECASE))}
    width = max((len(digits) + len(digits) % 2 for digits in bare.values()), default=2)
    spelt = {cell: re.sub(r"(?<=\d)h(?=\d)", ":", cell) for cell in given}
    spelt |= {cell: ":".join(re.findall("..", digits.zfill(width).ljust(4, "0"))) for cell, digits in bare.items()}
    return cells.times(days.dt.strftime("%Y-%m-%d ") + cells.text(clock).map(spelt).astype(object).fillna(np.nan))


def _days(table: pd.DataFrame, columns: Mapping[str, list[str]]) -> pd.Series | None:
    if "date" in columns:
        return cells.times(table[columns["date"][0]])
    if not {"year", "month", "day"} <= set(columns):
        return None
    year, month, day = (cells.text(table[columns[part][0]]).str.removesuffix(".0") for part in ("year", "month", "day"))
    known = ~(year.map(cells.is_absent) | month.map(cells.is_absent) | day.map(cells.is_absent)).astype(bool)
    return cells.times((year + "-" + month + "-" + day).where(known, ""))


def _in_utc(times: pd.Series, heading: str, unit: str) -> pd.Series:
    if (zone := _ZONE.fullmatch(unit.lower())) is None:
        raise InputError(f"the column '{heading}' is in '{unit}'. Give times in UTC, or the offset, as in (UTC+1).")
    return times - pd.Timedelta(hours=int(zone[2] or 0), minutes=int(zone[3] or 0)) * (-1 if zone[1] == "-" else 1)


def _assembled(table: pd.DataFrame, columns: Mapping[str, list[str]], unit: str) -> pd.Series | None:
    def zoned(times: pd.Series, name: str) -> pd.Series:
        return _in_utc(times, name, unit if name == "time" else split(name)[1])

    own = columns.get("time", [None])[0]
    if own and " since " in unit.lower():
        return pd.Series(counted(cells.numbers(table[own], Notation()).to_numpy(), unit), table.index)
    if own and not (_is_time_of_day(table[own]) and {"date", "day"} & set(columns)):
        return zoned(cells.times(table[own]), own)
    if not own and "whole" in columns:
        first, *others = columns["whole"]
        return None if others else zoned(cells.times(table[first]), first)
    if len(columns.get("date", ())) > 1 or (days := _days(table, columns)) is None:
        return cells.times(table[own]) if own else None
    clock = own or columns.get("hour", [None])[0]
    if clock is None or (days != days.dt.normalize())[days.notna()].any():  # the date may have its time of day
        return zoned(days, columns.get("date", ["day"])[0])
    times = zoned(_on_its_day(days, table[clock]), clock)
    if "minute" in columns and not own and not times.dt.minute.any():
        times += pd.to_timedelta(cells.numbers(table[columns["minute"][0]], Notation()), "min")
    return times.astype("datetime64[us]")


def with_time(label: str, table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """With the column 'time' in UTC, if the table tells it. `unit` is that column's own."""
    columns = _columns(table)
    if "time" in table:
        return table.assign(time=_assembled(table, columns, unit))
    with suppress(InputError):  # under any other heading it may be the user's own text
        if (times := _assembled(table, columns, unit)) is not None:
            return table.assign(time=times)
    if found := [name for part in ("time", "whole", "date", "hour") for name in columns.get(part, ())]:
        warn(f"{label}: the reports count as simultaneous. Give {' and '.join(found)} as one column, 'time'.")
    return table
