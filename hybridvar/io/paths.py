"""Find the files that a path stands for, through its date pattern and its wildcards."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

import cftime
import numpy as np
import pandas as pd

from hybridvar.errors import InputError
from hybridvar.io.times import show_time

_DATE_PATTERN = re.compile(r"\{time:([^{}]*)\}")  # its group is a format for strftime
_PADDED_DIGITS = 20  # the width to which the numbers in file names are padded for sorting


def is_dated(path: Path) -> bool:
    """Return whether a path has a date pattern, such as {time:%Y%m%d%H}."""
    return bool(_DATE_PATTERN.search(str(path)))


def with_date(text: str, time: str | np.datetime64 | None) -> str:
    """Return the text with the time written into each date pattern. The time may be None only if there is none."""

    def formatted_time(pattern: re.Match[str]) -> str:
        date_format = pattern[1]
        iso_time = time if isinstance(time, str) else show_time(time, whole=True)  # type: ignore[arg-type]
        try:
            return pd.Timestamp(iso_time).strftime(date_format)
        except ValueError:  # a date of a model's calendar, such as 30 February
            return cftime.datetime.strptime(iso_time, "%Y-%m-%dT%H:%M:%S", "360_day").strftime(date_format)

    return _DATE_PATTERN.sub(formatted_time, text)


def dated(path: Path, time: str | np.datetime64 | None) -> Path:
    """Return the path with each date pattern, such as {time:%Y%m%d%H}, filled in."""
    if time is None and is_dated(path):
        raise InputError(f"{path}: has a date pattern, so input.time is needed.")
    return Path(with_date(str(path), time))


def any_date(path: Path) -> Path:
    """Return the path with wildcards in the place of each date pattern, so that it matches the files of all dates."""

    def wildcard_for_code(code: re.Match[str]) -> str:
        example = pd.Timestamp(0).strftime(code[0])
        return "[0-9]" * len(example) if example.isdigit() else "*"

    def wildcards_for_pattern(pattern: re.Match[str]) -> str:
        return re.sub("%.", wildcard_for_code, pattern[1])

    return Path(_DATE_PATTERN.sub(wildcards_for_pattern, str(path)))


def _matching_files(path: Path) -> list[str]:
    """Return the path itself if it exists, or else the matches of its wildcards, less index files (.idx).

    The folders that exist are taken as they are spelt, even with brackets in their names.
    """
    existing = next(folder for folder in (path, *path.parents) if folder.exists() or folder == folder.parent)
    if existing == path:
        return [str(path)]
    pattern = os.path.join(glob.escape(str(existing)), path.relative_to(existing))
    return [match for match in glob.glob(pattern) if not match.endswith(".idx")]


def _natural_order(name: str) -> str:
    """Return a sorting key that puts member2 before member10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_PADDED_DIGITS), name)


def expand(paths: Sequence[Path]) -> list[Path]:
    """Return the files that these files and patterns stand for. A pattern's files are sorted by their numbers."""
    files: list[Path] = []
    for path in paths:
        matches = _matching_files(path)
        if not matches:
            raise InputError(f"{path}: no such file.")
        files += map(Path, sorted(matches, key=_natural_order))
    return files
