"""The files that a path stands for, through its date pattern and its wildcards."""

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

_DATE = re.compile(r"\{time:([^{}]*)\}")


def is_dated(path: Path) -> bool:
    return bool(_DATE.search(str(path)))


def with_date(text: str, time: str | np.datetime64 | None) -> str:
    def filled(found: re.Match[str]) -> str:
        shown = time if isinstance(time, str) else show_time(time, whole=True)  # type: ignore[arg-type]
        try:
            return pd.Timestamp(shown).strftime(found[1])
        except ValueError:  # such as 30 February
            return cftime.datetime.strptime(shown, "%Y-%m-%dT%H:%M:%S", "360_day").strftime(found[1])

    return _DATE.sub(filled, text)


def dated(path: Path, time: str | np.datetime64 | None) -> Path:
    """The path with each pattern such as {time:%Y%m%d%H} filled in."""
    if time is None and is_dated(path):
        raise InputError(f"{path}: has a date pattern, so input.time is needed.")
    return Path(with_date(str(path), time))


def any_date(path: Path) -> Path:
    """With wildcards in the place of each date pattern."""

    def wildcard(code: re.Match[str]) -> str:
        return "[0-9]" * len(own) if (own := pd.Timestamp(0).strftime(code[0])).isdigit() else "*"

    return Path(_DATE.sub(lambda found: re.sub("%.", wildcard, found[1]), str(path)))


def expand(paths: Sequence[Path]) -> list[Path]:
    """Files and patterns to files, with numbers in their natural order."""
    found: list[Path] = []
    for path in paths:
        # The folders that exist are taken as they are, even with brackets in their names.
        root = next(folder for folder in (path, *path.parents) if folder.exists() or folder == folder.parent)
        matches = (
            [str(path)] if root == path else glob.glob(os.path.join(glob.escape(str(root)), path.relative_to(root)))
        )
        matches = [match for match in matches if root == path or not match.endswith(".idx")]
        if not matches:
            raise InputError(f"{path}: no such file.")
        found += map(Path, sorted(matches, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)))
    return found
