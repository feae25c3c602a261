"""This module holds what `inspect` finds, and words ranges of values and times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.io.times import show_time


@dataclass(frozen=True)
class Described:
    """A Described holds what `inspect` finds in the fields, in the reports, or in the two together."""

    facts: dict[str, Any]
    rows: list[dict[str, Any]]  # one for each variable
    config: dict[str, Any]  # to start from
    time: np.datetime64 | None = None  # in the middle of the reports


def span(values: Any, unit: str = "") -> str:
    """Return the range of the finite values as in "1 to 5 m". It is one number if the ends agree, and "" if none."""
    values = np.asarray(values, float)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return ""
    lowest = f"{finite.min():.6g}"
    highest = f"{finite.max():.6g}"
    ends = lowest if lowest == highest else f"{lowest} to {highest}"
    return f"{ends} {unit}".strip()


def period(times: Sequence[Any]) -> str:
    """Return "none", the only time, or the number of these ascending times with the first and the last."""
    if len(times) == 0:
        return "none"
    if len(times) == 1:
        return show_time(times[0])
    return f"{len(times)}, from {show_time(times[0])} to {show_time(times[-1])}"
