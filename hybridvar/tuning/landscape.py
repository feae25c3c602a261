"""Hold a score over one or two parameters for a figure, with the other parameters at their best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hybridvar.arrays import Array


@dataclass(frozen=True)
class Span:
    """A Span is one axis of a landscape: a parameter, and the values at which it was scored."""

    name: str
    units: str
    values: Sequence[Any]
    best: Any
    interval: tuple[float, float] | None = None  # of the estimate, 95 %
    is_log: bool = False  # whether the values are spread on a logarithmic scale


@dataclass(frozen=True)
class Landscape:
    """A Landscape is a score at every combination of the values of its spans."""

    spans: tuple[Span, ...]
    score: Array  # one dimension for each span; NaN where a run diverged
    label: str
    note: str
    half_width: Array | None = None  # of each score's 95 % interval
    is_scattered: bool = False  # whether the other parameters differ from point to point, as in a search
