"""Read and show dates as people write them. All times are in UTC."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.units import conversion

_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?", re.ASCII)
_LATE_FEBRUARY = re.compile(r"(\d{4})-02-(29|30)((?:[T ].*)?)")  # the year, the day and the time of day
# An offset after the name of its zone, as in UTC+1. pandas would take its sign the other way round, as POSIX does.
_NAMED_OFFSET = re.compile(r" ?\(?(?:UTC?|GMT|Z) ?([-+\u2212]) ?(\d\d?)(?::?(\d\d))?\)?", re.IGNORECASE)
_FORMAT_BY_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SECONDS_PER_DAY = 86400
_LONGEST_SPAN = 9e9  # s: about the most that a count of nanoseconds can hold
_MONTHS = 12

# The times that one text can mean, by whether its day is taken to come before its month.
_Readings = dict[bool, pd.Timestamp]
_DAY_FIRST_OR_NOT = (True, False)


def _unambiguous(time: pd.Timestamp) -> _Readings:
    """Return the readings of a text that means this time whether or not its column has the day first."""
    return dict.fromkeys(_DAY_FIRST_OR_NOT, time)


def _spreadsheet_time(text: str) -> pd.Timestamp:
    """Return the time of a spreadsheet's count of days, which may have a decimal comma, and warn that it is one."""
    warn("Times such as 45356.25 are taken as a spreadsheet counts them, in days since 30 December 1899.")
    days = float(text.replace(",", "."))
    return pd.Timestamp("1899-12-30") + pd.Timedelta(seconds=round(_SECONDS_PER_DAY * days))


def _iso_offset(named: re.Match[str]) -> str:
    """Return an offset such as UTC+1 as ISO 8601 writes it."""
    sign, hours, minutes = named.groups(default="00")
    return f" {'+' if sign == '+' else '-'}{hours:0>2}:{minutes}"


def _readings(value: object) -> _Readings:
    """Return the times that a value can mean, by whether the day comes first. An order that it rules out is absent."""
    text = str(value).strip()
    text = re.sub(r"(?<=\d)_(?=\d\d:)", " ", text)  # as in WRF's 2004-01-27_06:00:00
    text = _NAMED_OFFSET.sub(_iso_offset, text)

    start_of_day = re.sub(r"(?<=[T ])24(?=:00(?!:0?[1-9]))", "00", text)
    if start_of_day != text:  # 24:00 is the start of the next day
        return {day_first: time + pd.Timedelta(days=1) for day_first, time in _readings(start_of_day).items()}

    text = re.sub(r"^(\d{8,14})\.0$", r"\1", text)  # a column of whole numbers with a gap is read as floats
    if re.fullmatch(r"[2-4]\d{4}([.,]\d+)?", text):
        return _unambiguous(_spreadsheet_time(text))

    try:
        if text.isdigit():
            return _unambiguous(pd.Timestamp(datetime.strptime(text, _FORMAT_BY_DIGITS[len(text)])))
        starts_with_year = re.match(r"\d{4}\D", text)
        if starts_with_year:
            return _unambiguous(pd.Timestamp(text))
        has_whole_year = re.search(r"(?<![\d.])\d{4}(?!\d)|\.\d\d?\.\d{4}", text)
        if not has_whole_year:
            raise ValueError(text)
        with warnings.catch_warnings(action="ignore"):
            readings = {day_first: pd.to_datetime(text, dayfirst=day_first) for day_first in _DAY_FIRST_OR_NOT}
    except (ValueError, KeyError, OverflowError):
        raise InputError(f"'{text}' is not a time. Write it as 2004-01-27T06:00.") from None

    if leading_numbers := re.match(r"(\d\d?)[./-](\d\d?)[./-]", text):
        # pandas swaps day and month by itself if it must, so an order that has an impossible month is dropped here.
        month_of = {True: int(leading_numbers[2]), False: int(leading_numbers[1])}
        return {day_first: time for day_first, time in readings.items() if month_of[day_first] <= _MONTHS}
    return readings


def is_time(value: object) -> bool:
    """Tell whether a value can be read as a time, in either order of day and month."""
    try:
        return bool(_readings(value))
    except InputError:
        return False


def parse_times(values: Sequence[object], place: Callable[[int], str] | None = None) -> Array:
    """Return the times of one column, as datetime64[us].

    One value that settles the order of day and month, such as 27/01/2004, settles it for all. A value that can still
    be read in two ways is refused. `place` names a row, from its index, for the message.
    """
    if all(isinstance(value, str) and _PLAIN_ISO.fullmatch(value) for value in values):
        with suppress(ValueError):
            return np.array([str(value).removesuffix("Z") for value in values], "datetime64[us]")

    def error_in(row: int, message: object) -> InputError:
        return InputError(f"{place(row)}: {message}" if place else str(message))

    readings_by_row = []
    for row, value in enumerate(values):
        try:
            readings_by_row.append(_readings(value))
        except InputError as error:
            raise error_in(row, error) from None

    common_orders = [order for order in _DAY_FIRST_OR_NOT if all(order in readings for readings in readings_by_row)]
    times = []
    for row, readings in enumerate(readings_by_row):
        possible_times = {readings[order] for order in common_orders or readings}
        if len(possible_times) != 1:
            raise error_in(row, f"'{values[row]}' could have its day or its month first. Write it as 2004-01-27T06:00.")
        times.append(possible_times.pop().to_datetime64())
    return np.array(times, "datetime64[us]")


def parse_time(value: object) -> np.datetime64:
    """Return the time that one value means."""
    return parse_times([value])[0]


def times_of_counts(values: Array, unit: str, parse: Callable[[str], Any] = parse_time) -> Array:
    """Return the times of numbers in a CF unit such as 'hours since 2024-03-05', whose date `parse` reads.

    A number that is missing, or that stands for more than some 285 years, gives NaT.
    """
    step, _, origin = unit.lower().partition(" since ")
    seconds = values * conversion(step, "s")[0]
    seconds = np.where(np.abs(seconds) < _LONGEST_SPAN, seconds, np.nan)
    elapsed = pd.to_timedelta(seconds, "s")
    return (parse(origin.upper()) + elapsed).to_numpy("datetime64[us]")


def model_time(value: object) -> np.datetime64:
    """Return the time of a date in any calendar.

    A date that our calendar lacks, such as 30 February, is held in the last second of February: its microseconds are
    1 + the seconds since the start of 29 February. So it is distinct, keeps its order, and `show_time` shows it again
    as it was given.
    """
    late_february = _LATE_FEBRUARY.fullmatch(str(value).strip())
    if late_february is None:
        return parse_time(value)
    year, day, time_of_day = late_february.groups()
    # January has both days, so the date is parsed there.
    since_the_29th = parse_time(f"2000-01-{day}{time_of_day}") - np.datetime64("2000-01-29")
    end_of_the_28th = np.datetime64(f"{year}-02-28") + np.timedelta64(1, "D")
    march = np.datetime64(f"{year}-03-01", "us")
    if end_of_the_28th + since_the_29th < march:  # 29 February of a leap year
        return end_of_the_28th + since_the_29th
    second = np.timedelta64(1, "s")
    return march - second + np.timedelta64(1 + since_the_29th // second, "us")


def show_time(time: np.datetime64, whole: bool = False) -> str:
    """Return a time as 2004-01-27T06:00, with its seconds only if they are not 0 or if `whole` asks for them.

    A date that `model_time` holds in the last second of February is shown as it was given.
    """
    text = str(np.datetime_as_string(time, "us"))
    to_the_second, _, microseconds = text.partition(".")
    next_second = str(np.datetime_as_string(time + np.timedelta64(1, "s"), "s"))
    if next_second.endswith("-03-01T00:00:00") and 0 < int(microseconds) <= 2 * _SECONDS_PER_DAY:
        in_january = np.datetime64("2000-01-29T00:00:00") + np.timedelta64(int(microseconds) - 1, "s")
        year_and_month = to_the_second.rpartition("-")[0]
        day_and_time = str(in_january).rpartition("-")[2]
        to_the_second = f"{year_and_month}-{day_and_time}"
    return to_the_second if whole else to_the_second.removesuffix(":00")
