"""The files that a path stands for, through its date pattern and its wildcards."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.errors import InputError

_DATE = re.compile(r"\{time:([^{}]*)\}")


def is_dated(path: Path) -> bool:
    return bool(_DATE.search(str(path)))


def with_date(text: str, time: str | np.datetime64 | None) -> str:
    return _DATE.sub(lambda found: pd.Timestamp(time).strftime(found[1]), text)


def dated(path: Path, time: str | np.datetime64 | None) -> Path:
    """The path with each pattern such as {time:%Y%m%d%H} filled in."""
    if time is None and is_dated(path):
        raise InputError(f"{path}: has a date pattern, so input.time is needed.")
    return Path(with_date(str(path), time))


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
