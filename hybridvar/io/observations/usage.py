"""What the user said about the observations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridvar.errors import suggest, warn
from hybridvar.geometry import Variable
from hybridvar.observations.bias import BiasModel


@dataclass(frozen=True)
class Usage:
    errors: Mapping[str, float] = field(default_factory=dict)
    error_factors: Mapping[str, float] = field(default_factory=dict)
    withhold: Any = None  # a fraction of the stations, or a mapping from columns to values
    window: float | None = None  # s either side of the valid time
    derived: Sequence[Variable] = ()  # what has an operator
    times: Sequence[np.datetime64] = ()  # of the fields, if they make a window
    names: Mapping[str, str] = field(default_factory=dict)  # the user's own table
    in_series: bool = False
    exclude: Mapping[str, Any] | None = None  # from columns to values
    height_difference: float | None = None  # m: the furthest that a pressure is moved
    bias: BiasModel | None = None

    def check(self, variables: Iterable[str], types: Iterable[str]) -> None:
        """Warn of an entry that matches no observation."""
        for key, entries, present in ("errors", self.errors, variables), ("error_factors", self.error_factors, types):
            known = sorted(set(present) - {""})
            for name in entries:
                if name.lower() not in {each.lower() for each in known}:
                    advice = suggest(name, known) if known else ""
                    warn(f"observations.{key}: no observation matches '{name}'. {advice}".strip())
