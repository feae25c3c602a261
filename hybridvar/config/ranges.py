"""Read the range of numbers over which a search varies one key."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hybridvar.config.values import number
from hybridvar.errors import InputError, suggest
from hybridvar.units import number_and_unit, value_in

_KEYS = "from", "to", "scale", "whole"
_SCALES = "linear", "log"
_DIGITS = 3  # that a value keeps of the range's width, or on a logarithmic scale of its own size if that is less


def _unit_of(value: Any) -> str:
    """Return the unit of a setting such as "300 km", or "" for a bare number."""
    try:
        number(value)
    except InputError:
        _, unit = number_and_unit(value, "300 km")
        return unit
    return ""


def _in_unit(value: Any, unit: str) -> float:
    """Return a setting as a number in this unit, or as a bare number if the unit is ""."""
    return value_in(value, unit, f"1 {unit}") if unit else number(value)


@dataclass(frozen=True)
class Range:
    """A Range holds the least and the greatest value that a search may give a key, and how it spreads the others."""

    low: float
    high: float
    unit: str  # of both; "" for bare numbers
    is_log: bool
    is_whole: bool

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Range":
        """Read a mapping such as {from: 100 km, to: 900 km, scale: log}, and refuse one that is no range."""
        for key in given:
            if key not in _KEYS:
                raise InputError(f"a range has no key '{key}'. {suggest(key, _KEYS)} Choices go in a list of values.")
        if "from" not in given or "to" not in given:
            raise InputError("a range needs 'from' and 'to', as in {from: 0.01, to: 1, scale: log}.")
        scale = str(given.get("scale", "linear")).lower()
        if scale not in _SCALES:
            raise InputError(f"the scale '{scale}' is not available. {suggest(scale, _SCALES)}")
        is_whole = given.get("whole", False)
        if not isinstance(is_whole, bool):
            raise InputError(f"'whole' is true or false, not '{is_whole}'.")
        unit = _unit_of(given["from"])
        if bool(unit) != bool(_unit_of(given["to"])):
            raise InputError("give a unit to both 'from' and 'to', or to neither.")
        low = _in_unit(given["from"], unit)
        high = _in_unit(given["to"], unit)
        if not low < high:
            raise InputError("'from' must be less than 'to'.")
        if scale == "log" and low <= 0:
            raise InputError("on a logarithmic scale 'from' must be greater than 0.")
        if is_whole and not (low.is_integer() and high.is_integer()):
            raise InputError("with 'whole', 'from' and 'to' must be whole numbers.")
        return cls(low, high, unit, scale == "log", is_whole)

    def start(self, configured: Any) -> float:
        """Return the configured value if it is a number within the range, and otherwise the middle of the range."""
        try:
            value = _in_unit(configured, self.unit)
        except InputError:
            value = math.nan
        if not self.low <= value <= self.high:
            value = math.sqrt(self.low * self.high) if self.is_log else (self.low + self.high) / 2
        return round(value) if self.is_whole else value

    def setting(self, value: float) -> Any:
        """Return a value as the configuration takes it: rounded to a few digits, and with any unit."""
        if self.is_whole:
            value = round(value)
        else:
            size = min(value, self.high - self.low) if self.is_log else self.high - self.low
            rounded = round(value, _DIGITS - 1 - math.floor(math.log10(size)))
            value = min(max(rounded, self.low), self.high)
        return f"{value:.12g} {self.unit}" if self.unit else value

    def share(self, setting: Any) -> float:
        """Return how far along the range a setting lies, from 0 to 1 on the range's scale."""
        value = _in_unit(setting, self.unit)
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)
