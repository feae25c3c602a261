"""What `inspect` finds, and how it words a range."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.io.times import show_time


@dataclass(frozen=True)
class Described:
    facts: dict[str, Any]
    rows: list[dict[str, Any]]  # one for each variable
    config: dict[str, Any]
    time: np.datetime64 | None = None  # in the middle of the reports


def span(values: Any, unit: str = "") -> str:
    values = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
    ends = dict.fromkeys(f"{end:.6g}" for end in ((values.min(), values.max()) if values.size else ()))
    return f"{' to '.join(ends)} {unit}".strip() if ends else ""


def period(times: Sequence[Any]) -> str:
    if len(times) < 2:
        return show_time(times[0]) if len(times) else "none"
    return f"{len(times)}, from {show_time(times[0])} to {show_time(times[-1])}"
