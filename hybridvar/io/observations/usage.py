"""Hold what the user said about how the observations are to be used."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridvar.errors import suggest, warn
from hybridvar.geometry import Variable
from hybridvar.observations.bias import BiasModel
from hybridvar.observations.derived import Derived
from hybridvar.units import LAPSE_RATE


@dataclass(frozen=True)
class Usage:
    """A Usage holds the user's choices about the reports: their errors, their names, and which of them count."""

    errors: Mapping[str, float] = field(default_factory=dict)  # standard deviations, by variable
    error_factors: Mapping[str, float] = field(default_factory=dict)  # by type of report
    withhold: Any = None  # a fraction of the stations, or a mapping from columns to values
    window: float | None = None  # s either side of the valid time
    derived: Sequence[Variable] = ()  # what has an operator
    times: Sequence[np.datetime64] = ()  # of the fields, if they make a window
    names: Mapping[str, str] = field(default_factory=dict)  # the user's own table
    in_series: bool = False  # whether the analysis is one of a series of dates
    exclude: Mapping[str, Any] | None = None  # from columns to values
    height_differences: Sequence[float] = ()  # m, by observable: the furthest that a pressure is moved
    lowest_quality: float | None = None  # %, of a satellite wind; None for the default
    bias: BiasModel | None = None
    has_optional: bool = False  # whether a file of reports may be missing
    operators: Sequence[Derived] = ()  # of `derived`, for the columns that they take
    lapse_rate: float | None = LAPSE_RATE  # K/m; None if it is to be fitted
    upper_limits: Mapping[str, float] = field(default_factory=dict)  # by variable: a report there means that or more
    analysis_time: np.datetime64 | None = None  # for fields that state no valid time

    def check(self, variables: Iterable[str], types: Iterable[str]) -> None:
        """Warn of each entry of `errors` or `error_factors` that matches none of the observed variables or types."""
        _warn_of_unmatched("errors", self.errors, variables)
        _warn_of_unmatched("error_factors", self.error_factors, types)


def _warn_of_unmatched(key: str, entries: Iterable[str], observed: Iterable[str]) -> None:
    """Warn of each entry under `observations.<key>` that is none of the observed names, in any letter case."""
    known = sorted(set(observed) - {""})
    in_lower_case = {name.lower() for name in known}
    for name in entries:
        if name.lower() not in in_lower_case:
            advice = suggest(name, known) if known else ""
            warn(f"observations.{key}: no observation matches '{name}'. {advice}".strip())
