"""Find the time of each row of a table: from one column, from a date and a time of day, or from all their parts."""

import re
from collections.abc import Mapping
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import FLAGGED
from hybridvar.io.observations.headings import key_of, split
from hybridvar.io.observations.marks import with_status
from hybridvar.io.observations.notation import Notation
from hybridvar.io.observations.readings import warn_of_cells
from hybridvar.io.times import times_of_counts

_HEADINGS = {  # of each part of a time
    "time": "time",  # which may be a whole time, or a time of day
    "whole": "(date|valid|obs|observation)_?time|timestamp|valid",
    "date": "(obs_?|valid_?)?date|yyyymmdd",
    "year": "year|yr|yyyy|yy",
    "month": "month|mon?",
    "day": "day|dy",
    "hour": "hour|hr|hh|hhmm|time_of_day",
    "minute": "minute|min|mn|mi",
}
_SEEMS_A_TIME = re.compile(r"(^|_)(time|date|datetime|timestamp|datum)(_|$)|[a-z]time$")
_ZONE_HEADING = re.compile(r"time_?zone|tz|(utc|gmt)_?offset")
_LAST_DAY = 31
_TIME_OF_DAY = re.compile(
    r"\d{1,6}(\.0)?z?|\d\d?[:h]\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|gmt)? ?([-+][\d:]+)?", re.IGNORECASE
)
_ENDS_IN_A_ZONE = r"(?i):\d\d(?:\.\d+)? ?(?:[ap]m)? ?\(?(?:(?:z|utc?|gmt) ?(?:[-+][\d:]+)?|[-+][\d:]+)\)?$"
_BARE_DIGITS = re.compile(r"(\d+)(\.0)?z?", re.IGNORECASE)
# What a heading may have as its unit: an offset from UTC, or the name of a format, which implies none.
_ZONE = re.compile(r"(?:utc|gmt|z)? ?(?:([-+])(\d\d?):?(\d\d)?)?|(yyyy|hh)[-/:. ymdhst]*|hr?|hours?|iso ?8601")


def _could_be_days(column: pd.Series) -> bool:
    """Tell whether every filled cell of a column could be a day of the month."""
    days = [cell.removesuffix(".0") for cell in _filled_cells(column)]
    return all(re.fullmatch(r"[0-9]{1,2}", day) and 0 < int(day) <= _LAST_DAY for day in days)


def _parts_by_their_place(table: pd.DataFrame, columns: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Return the headings MM, DD and mm that are a month, a day and a minute, as the columns beside them show.

    Elsewhere, DD is the direction of a wind.
    """
    headings = list(table.columns)

    def beside(part: str, key: str, steps: tuple[int, ...]) -> list[str]:
        places = [headings.index(heading) + step for heading in known.get(part, []) for step in steps]
        return [headings[place] for place in places if 0 <= place < len(headings) and key_of(headings[place]) == key]

    known = dict(columns)
    if "month" not in known and (months := beside("year", "mm", (1, -1, -2))):
        known["month"] = months[:1]
    days = [heading for heading in beside("month", "dd", (1, -1)) if _could_be_days(table[heading])]
    if "day" not in known and "year" in known and days:
        known["day"] = days[:1]
    minutes = [heading for heading in beside("hour", "mm", (1,)) if heading not in known.get("month", [])]
    if "minute" not in known and minutes:
        known["minute"] = minutes
    return known


def _time_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the headings of the columns that hold each part of a time, for the parts that the table has.

    The heading that is exactly 'time' comes first in its list.
    """
    keys = {heading: re.sub(r"_?(utc|gmt)$", "", key_of(heading)) for heading in table.columns}
    columns = {}
    for part, pattern in _HEADINGS.items():
        headings = [heading for heading, key in keys.items() if re.fullmatch(pattern, key)]
        if headings:
            columns[part] = sorted(headings, key=lambda heading: heading != "time")
    return _parts_by_their_place(table, columns)


def calendar_headings(table: pd.DataFrame) -> list[str]:
    """Return the headings of the columns that hold the parts of a whole date, and the hour and minute beside them."""
    columns = _time_columns(table)
    if not {"year", "month", "day"} <= set(columns):
        return []
    return [columns[part][0] for part in ("year", "month", "day", "hour", "minute") if part in columns]


def _filled_cells(column: pd.Series) -> list[str]:
    """Return the distinct texts of a column, without those that stand for a missing value."""
    return [cell for cell in cells.text(column).unique() if not cells.is_absent(cell)]


def _is_time_of_day(column: pd.Series) -> bool:
    """Tell whether every filled cell of a column could be a time of day without a date."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return False
    return all(_TIME_OF_DAY.fullmatch(cell) for cell in _filled_cells(column))


def _at_time_of_day(days: pd.Series, clock: pd.Series) -> pd.Series:
    """Combine each day with its time of day, which the column `clock` has as text or as a number.

    Bare digits are hours, or hhmm or hhmmss, as the longest in the column shows.
    """
    filled = _filled_cells(clock)
    digits_of = {}
    for cell in filled:
        if bare := _BARE_DIGITS.fullmatch(cell):
            digits_of[cell] = bare[1]
    even_widths = [len(digits) + len(digits) % 2 for digits in digits_of.values()]
    width = max(even_widths, default=2)

    with_colons = {cell: re.sub(r"(?<=\d)h(?=\d)", ":", cell) for cell in filled}  # as in 12h30
    for cell, digits in digits_of.items():
        padded = digits.zfill(width).ljust(4, "0")
        with_colons[cell] = ":".join(re.findall("..", padded))
    time_of_day = cells.text(clock).map(with_colons).astype(object).fillna(np.nan)
    dates = days.dt.strftime("%Y-%m-%d ").astype(object)  # pandas' own strings cannot be added to a column of NaN
    return cells.times(dates + time_of_day)


def _days(table: pd.DataFrame, columns: Mapping[str, list[str]]) -> pd.Series | None:
    """Return each row's date, from one column or from those of year, month and day, or None if there are none."""
    if "date" in columns:
        return cells.times(table[columns["date"][0]])
    parts = "year", "month", "day"
    if not set(parts) <= set(columns):
        return None
    year, month, day = (cells.text(table[columns[part][0]]).str.removesuffix(".0") for part in parts)
    is_absent = np.any([part.map(cells.is_absent).to_numpy(bool) for part in (year, month, day)], axis=0)
    dates = year + "-" + month + "-" + day
    return cells.times(dates.where(~is_absent, ""))


def _in_utc(times: pd.Series, column: pd.Series, time_unit: str) -> pd.Series:
    """Convert times to UTC, by the offset in the unit of the column that they came from, as in 'date (UTC+1)'.

    The column 'time' no longer has its unit in its heading, so that is given as `time_unit`. A cell that has an offset
    of its own is in UTC already.
    """
    heading = column.name
    unit = time_unit if heading == "time" else split(heading)[1]
    zone = _ZONE.fullmatch(unit.lower())
    if zone is None:
        raise InputError(f"the column '{heading}' is in '{unit}'. Give times in UTC, or the offset, as in (UTC+1).")
    sign, hours, minutes, _ = zone.groups()
    offset = pd.Timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    if not offset:
        return times
    has_own_zone = cells.text(column).str.contains(_ENDS_IN_A_ZONE).to_numpy(bool)
    return times.where(has_own_zone, times + offset if sign == "-" else times - offset)


def _from_days(table: pd.DataFrame, columns: Mapping[str, list[str]], days: pd.Series, time_unit: str) -> pd.Series:
    """Return each row's time in UTC, from its date and from whatever columns give the time of day."""
    clock_headings = columns.get("time") or columns.get("hour")
    dates_have_times = (days != days.dt.normalize())[days.notna()].any()
    if not clock_headings or dates_have_times:
        return _in_utc(days, table[columns["date"][0]], time_unit) if "date" in columns else days

    clock = table[clock_headings[0]]
    times = _in_utc(_at_time_of_day(days, clock), clock, time_unit)
    if "minute" in columns and "time" not in columns and not times.dt.minute.any():
        minutes = cells.numbers(table[columns["minute"][0]], Notation())
        times += pd.to_timedelta(minutes, "min")
    return times.astype("datetime64[us]")


def _times(table: pd.DataFrame, columns: Mapping[str, list[str]], time_unit: str) -> pd.Series | None:
    """Return each row's time in UTC, or None if the table has no time, or several rival ones.

    `columns` has the headings for each part of a time, and `time_unit` is the unit of the column 'time'.
    """
    if "time" in columns:
        column = table[columns["time"][0]]
        if " since " in time_unit.lower():
            counts = cells.numbers(column, Notation()).to_numpy()
            return pd.Series(times_of_counts(counts, time_unit), table.index)
        has_dates_beside = "date" in columns or "day" in columns
        if not (has_dates_beside and _is_time_of_day(column)):
            return _in_utc(cells.times(column), column, time_unit)
    elif "whole" in columns:
        heading, *rivals = columns["whole"]
        return None if rivals else _in_utc(cells.times(table[heading]), table[heading], time_unit)

    has_rival_dates = len(columns.get("date", ())) > 1
    days = None if has_rival_dates else _days(table, columns)
    if days is not None:
        return _from_days(table, columns, days, time_unit)
    return cells.times(table[columns["time"][0]]) if "time" in columns else None


def _with_times(label: str, table: pd.DataFrame, columns: Mapping[str, list[str]], unit: str) -> pd.DataFrame | None:
    """Return the table with the column 'time', or None if it has no time, or several rival ones.

    In a column of whole times, a cell that is no time costs only its row, which is flagged.
    """
    try:
        times = _times(table, columns, unit)
    except InputError:
        whole = columns.get("time") or columns.get("whole")
        if not whole or "date" in columns or "day" in columns or " since " in unit.lower():
            raise
        column = table[whole[0]]
        is_odd = cells.is_no_time(column)
        if not is_odd.any() or not _filled_cells(column[~is_odd]):
            raise
        times = _times(table.assign(**{whole[0]: column.mask(is_odd)}), columns, unit)
        warn_of_cells(label, column, is_odd, "are no times")
        table = with_status(table, is_odd, FLAGGED)
    return None if times is None else table.assign(time=times)


def _warn_of_zones(label: str, table: pd.DataFrame) -> None:
    """Warn of a column that gives the reports a time zone other than UTC, since it is not applied."""
    for heading in table.columns:
        zones = _filled_cells(table[heading]) if _ZONE_HEADING.fullmatch(key_of(heading)) else []
        if not all(re.fullmatch(r"(?i)(utc|gmt|z)?[-+0:.]*", zone) for zone in zones):
            warn(f"{label}: the column '{heading}' is not read. Give the offset in the times, or in their heading.")


def with_time(label: str, table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Return the table with the column 'time' in UTC, if its columns tell the time. `unit` is that column's own.

    If they seem to tell it but cannot be read, a warning names the table by its `label`.
    """
    columns = _time_columns(table)
    timed = None
    # Under any other heading than 'time', what cannot be read may be the user's own text.
    with nullcontext() if "time" in table else suppress(InputError):
        timed = _with_times(label, table, columns, unit)
    if timed is not None:
        _warn_of_zones(label, table)
        return timed
    unread = [heading for part in ("time", "whole", "date", "year", "hour") for heading in columns.get(part, [])]
    unread = unread or [heading for heading in table.columns if _SEEMS_A_TIME.search(key_of(heading))]
    if unread:
        warn(f"{label}: the reports count as simultaneous. Give {' and '.join(unread)} as one column, 'time'.")
    return table
