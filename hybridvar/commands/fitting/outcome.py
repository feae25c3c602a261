"""What every tuning method hands back."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hybridvar.config.values import number
from hybridvar.errors import InputError
from hybridvar.tuning.landscape import Landscape
from hybridvar.units import quantity

FILES = "tuned.yaml", "tuning.csv"


@dataclass(frozen=True)
class Outcome:
    settings: dict[str, Any]  # that turn the configuration into the tuned one
    summary: dict[str, Any]
    table: pd.DataFrame
    landscapes: list[Landscape] = field(default_factory=list)


def plain_value(value: Any) -> tuple[Any, str]:
    """A setting as a number and its unit, with lengths in km; anything else as it is."""
    for unit, read in ("", number), ("km", lambda text: quantity(text, "km", "")):
        try:
            return (value if isinstance(value, int) and not unit else read(value)), unit
        except InputError:
            continue
    return value, ""
