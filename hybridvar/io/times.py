"""Dates as people write them, in UTC."""

import re
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.errors import InputError

_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def parse_time(value: object) -> np.datetime64:
    """One time. A date whose day and month could be swapped is refused."""
    text = str(value).strip()
    try:
        if text.isdigit():
            readings = {pd.Timestamp(datetime.strptime(text, _COMPACT[len(text)]))}
        elif re.match(r"\d{4}\D", text):
            readings = {pd.Timestamp(text)}
        elif re.search(r"(?<![\d.])\d{4}(?!\d)|\.\d\d?\.\d{4}", text):
            with warnings.catch_warnings(action="ignore"):
                readings = {pd.to_datetime(text, dayfirst=dayfirst) for dayfirst in (True, False)}
        else:
            raise ValueError(text)
    except (ValueError, KeyError, OverflowError):
        raise InputError(f"'{text}' is not a time. Write it as 2004-01-27T06:00.") from None
    if len(readings) > 1:
        raise InputError(f"'{text}' could have its day or its month first. Write it as 2004-01-27T06:00.")
    return readings.pop().to_datetime64().astype("datetime64[us]")


def show_time(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "s")).removesuffix(":00")


_DATE = re.compile(r"\{time:([^{}]*)\}")


def is_dated(path: Path) -> bool:
    return bool(_DATE.search(str(path)))


def dated(path: Path, time: str | np.datetime64 | None) -> Path:
    """The path with each pattern such as {time:%Y%m%d%H} filled in."""
    if time is None and is_dated(path):
        raise InputError(f"{path}: has a date pattern, so input.time is needed.")
    return Path(_DATE.sub(lambda found: pd.Timestamp(time).strftime(found[1]), str(path)))
