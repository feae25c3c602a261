"""Define what every tuning method hands back."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hybridvar.config.values import number
from hybridvar.errors import InputError
from hybridvar.tuning.landscape import Landscape
from hybridvar.units import value_in

FILES = "tuned.yaml", "tuning.csv"
Z_95 = 1.96  # standard errors on either side of a 95 % interval


@dataclass(frozen=True)
class Outcome:
    """An Outcome holds the best values that a tuning found, and what its files and its report show."""

    settings: dict[str, Any]  # that turn the configuration into the tuned one
    summary: dict[str, Any]
    table: pd.DataFrame
    landscapes: list[Landscape] = field(default_factory=list)


def plain_value(value: Any) -> tuple[Any, str]:
    """Return a setting as a number and its unit, with a length in km. Anything else comes back as it is, with ""."""
    if isinstance(value, int):
        return value, ""
    try:
        return number(value), ""
    except InputError:
        pass
    try:
        return value_in(value, "km", ""), "km"
    except InputError:
        return value, ""
