"""Gather the doubts of a run from those of its cycles, and raise a command's doubts if it is `strict`."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hybridvar.errors import DoubtfulResult, doubt
from hybridvar.io.times import show_time

Result = TypeVar("Result")
_FIGURES = re.compile(r"('.*?')|[-+]?\d[\d.,]*(?:e[-+]?\d+)?")  # a quoted name is matched first, and so kept


def with_doubts(feedback: xr.Dataset, doubts: Sequence[str]) -> xr.Dataset:
    """Store a cycle's doubts in its feedback, where a run that resumes finds them again."""
    return feedback.assign_attrs(doubts=json.dumps(list(doubts))) if doubts else feedback


def doubts_in(feedback: xr.Dataset) -> list[str]:
    """Return the doubts that a cycle's feedback holds."""
    return json.loads(feedback.attrs.get("doubts", "[]"))


def doubt_cycles(times: Iterable[np.datetime64], doubts_by_cycle: Iterable[Sequence[str]]) -> None:
    """Raise each kind of doubt once, in the words of the first cycle that had it, with the count of such cycles."""
    first: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for time, doubts in zip(times, doubts_by_cycle, strict=True):
        for message in doubts:
            kind = _FIGURES.sub(lambda match: match.group(1) or "", message)
            first.setdefault(kind, f"{show_time(time)}: {message}")
            counts[kind] += 1
    for kind, message in first.items():
        doubt(f"At {message}" if counts[kind] == 1 else f"In {counts[kind]} cycles, first at {message}")


def unless_doubtful(result: Result, strict: bool) -> Result:
    """Return a command's result, or raise `DoubtfulResult` if the command is strict and has a doubt."""
    summary: dict[str, Any] = result.summary  # type: ignore[attr-defined]
    if strict and summary["doubts"]:
        raise DoubtfulResult("\n".join(summary["doubts"]), result)
    return result
