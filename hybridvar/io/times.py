"""Dates as people write them, in UTC."""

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

_PLAIN = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?", re.ASCII)
_LATE_FEBRUARY = re.compile(r"(\d{4})-02-(29|30)((?:[T ].*)?)")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _readings(value: object) -> dict[bool, pd.Timestamp]:
    """By whether the day is taken to come first. An order that the text rules out is absent."""
    text = re.sub(r"(?<=\d)_(?=\d\d:)", " ", str(value).strip())
    if (midnight := re.sub(r"(?<=[T ])24(?=:00(?!:0?[1-9]))", "00", text)) != text:
        return {first: own + pd.Timedelta(days=1) for first, own in _readings(midnight).items()}
    text = re.sub(r"^(\d{8,14})\.0$", r"\1", text)  # from a column of numbers with a gap
    if re.fullmatch(r"[2-4]\d{4}([.,]\d+)?", text):
        warn("Times such as 45356.25 are taken as a spreadsheet counts them, in days since 30 December 1899.")
        since = pd.Timedelta(seconds=round(86400 * float(text.replace(",", "."))))
        return dict.fromkeys([True, False], pd.Timestamp("1899-12-30") + since)
    try:
        if text.isdigit():
            return dict.fromkeys([True, False], pd.Timestamp(datetime.strptime(text, _COMPACT[len(text)])))
        if re.match(r"\d{4}\D", text):
            return dict.fromkeys([True, False], pd.Timestamp(text))
        if not re.search(r"(?<![\d.])\d{4}(?!\d)|\.\d\d?\.\d{4}", text):
            raise ValueError(text)
        with warnings.catch_warnings(action="ignore"):
            readings = {first: pd.to_datetime(text, dayfirst=first) for first in (True, False)}
    except (ValueError, KeyError, OverflowError):
        raise InputError(f"'{text}' is not a time. Write it as 2004-01-27T06:00.") from None
    if numeric := re.match(r"(\d\d?)[./-](\d\d?)[./-]", text):
        return {first: own for first, own in readings.items() if int(numeric[2 if first else 1]) <= 12}
    return readings


def parse_times(values: Sequence[object], place: Callable[[int], str] | None = None) -> Array:
    """The times of one column. Day and month could be swapped only if none of them settles the order."""
    if all(isinstance(value, str) and _PLAIN.fullmatch(value) for value in values):
        with suppress(ValueError):
            return np.array([str(value).removesuffix("Z") for value in values], "datetime64[us]")
    readings, number = [], 0
    try:
        for number, value in enumerate(values):  # noqa: B007  (the message names it)
            readings.append(_readings(value))
        orders = [first for first in (True, False) if all(first in each for each in readings)]
        for number, each in enumerate(readings):
            if len({each[first] for first in orders or each}) != 1:
                raise InputError(
                    f"'{values[number]}' could have its day or its month first. Write it as 2004-01-27T06:00."
                )
    except InputError as error:
        raise InputError(f"{place(number)}: {error}" if place else str(error)) from None
    return np.array([each[(orders or list(each))[0]].to_datetime64() for each in readings], "datetime64[us]")


def parse_time(value: object) -> np.datetime64:
    return parse_times([value])[0]


def counted(values: Array, unit: str, parse: Callable[[str], Any] = parse_time) -> Array:
    """As CF writes times, such as hours since 2024-03-05."""
    step, _, origin = unit.lower().partition(" since ")
    seconds = values * conversion(step, "s")[0]
    since = pd.to_timedelta(np.where(np.abs(seconds) < 9e9, seconds, np.nan), "s")
    return (parse(origin.upper()) + since).to_numpy("datetime64[us]")


def model_time(value: object) -> np.datetime64:
    """A date of any calendar. One that ours lacks, such as 30 February, is held in the last second of February.

    So it is distinct, keeps its order, and is shown again as it was given.
    """
    if (found := _LATE_FEBRUARY.fullmatch(str(value).strip())) is None:
        return parse_time(value)
    since = parse_time(f"2000-01-{found[2]}{found[3]}") - np.datetime64("2000-01-29")
    start = np.datetime64(f"{found[1]}-02-28") + np.timedelta64(1, "D")
    if start + since < (march := np.datetime64(f"{found[1]}-03-01", "us")):
        return start + since
    return march - np.timedelta64(1, "s") + np.timedelta64(1 + since // np.timedelta64(1, "s"), "us")


def show_time(time: np.datetime64, whole: bool = False) -> str:
    """Without its seconds if they are 0, unless `whole`."""
    text = str(np.datetime_as_string(time, "us"))
    march = str(np.datetime_as_string(time + np.timedelta64(1, "s"), "s")).endswith("-03-01T00:00:00")
    if march and 0 < (code := int(text[-6:])) <= 2 * 86400:
        text = text[:-18] + str(np.datetime64("2000-01-29T00:00:00") + np.timedelta64(code - 1, "s"))[8:]
    return text.partition(".")[0] if whole else text.partition(".")[0].removesuffix(":00")
