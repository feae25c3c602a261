"""The checks on the forecasts of an outside program, each by itself and then against the others.

A forecast must be readable, on its input's grid, complete and of a believable size. The limits of size are wide, since
a sound forecast must never be refused: they are there to stop a blow-up that is still finite.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median_low

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.fields import wrf
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.datasets import loaded, open_fields
from hybridvar.io.fields.members import conform
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.text import reading_as
from hybridvar.units import same_units

# A temperature or a surface pressure that starts above these values everywhere stays within a factor of its start.
_FAR_FROM_ZERO = {"K": 100.0, "Pa": 3e4}
_FACTOR_FAR_FROM_ZERO = 10
_NEARLY_ZERO = 1e-9  # of a variable's largest value, or of 1 if that is more


@dataclass(frozen=True)
class _Allowance:
    """An _Allowance lets a value be `factor` times as large as a reference, and `least` whatever the reference is."""

    factor: float
    least: float

    def limit(self, reference: float) -> float:
        """Return the largest magnitude that is believed."""
        return max(self.factor * reference, self.least)


_AMONG_OTHERS = _Allowance(factor=1e3, least=1e5)  # beyond the starts and the other forecasts
_FROM_NOTHING = _Allowance(factor=1e4, least=1e10)  # likewise, for what one member alone may create, such as droplets
_ALL_ALIKE = _Allowance(factor=1e6, least=1e10)  # beyond the starts, whatever the other forecasts do


class UnusableForecast(Exception):
    """An UnusableForecast says what is wrong with a member's forecast, in words that follow "the forecast of …"."""

    def __init__(self, member: str, fault: str) -> None:
        super().__init__(f"the forecast of {member} {fault}")
        self.member = member


@dataclass(frozen=True)
class Extent:
    """An Extent holds the least and the greatest value of a variable."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array) -> "Extent":
        """Return the extent of one or more values."""
        return cls(float(values.min()), float(values.max()))

    @property
    def magnitude(self) -> float:
        """Return the largest absolute value."""
        return max(abs(self.low), abs(self.high))


@dataclass(frozen=True)
class Change:
    """A Change holds the extent of one variable at the start and at the end of one forecast."""

    start: Extent
    end: Extent
    units: str


def _present_values(array: xr.DataArray) -> Array:
    """Return a variable's values as a flat array, without NaN and fill values."""
    values = np.ravel(loaded(array.variable).values)
    return values[~is_missing(values)]


def _compare(member: str, start: xr.Dataset, end: xr.Dataset, analysed: Collection[str]) -> dict[str, Change]:
    """Return the change of each analysed variable. Refuse a forecast that lacks one, or has new gaps in any field."""
    if not set(end.data_vars) & set(start.data_vars):
        raise UnusableForecast(member, "wrote none of its input's variables")
    changes = {}
    for name in map(str, start.data_vars):
        if name not in end:
            if name in analysed:
                raise UnusableForecast(member, f"lacks '{name}', which is analysed")
            continue
        is_field = start[name].ndim >= 2 and start[name].dtype.kind == "f" and not name.startswith(wrf.NATIVE)
        if not (is_field or name in analysed):
            continue
        before = _present_values(start[name])
        after = _present_values(end[name])
        if after.size < before.size:
            lost = before.size - after.size
            raise UnusableForecast(member, f"blew up: '{name}' is not finite, or was never written, at {lost} points")
        if name in analysed and before.size:
            changes[name] = Change(Extent.of(before), Extent.of(after), attribute(start[name], "units"))
    return changes


def examine(
    member: str, path: Path, start: xr.Dataset, time: np.datetime64, analysed: Collection[str]
) -> dict[str, Change]:
    """Check one forecast, which is valid at `time`, against its start. Return the change of each analysed variable."""
    try:
        with reading_as("NetCDF", RuntimeError, TypeError), open_fields(path, time, single=True) as output:
            start = open_fields(start, None)
            return _compare(member, start, conform(output, start, "its input", any_time=True), analysed)
    except InputError as error:
        raise UnusableForecast(member, f"left an output that cannot be used: {str(error).rstrip('.')}") from None


def _believable(change: Change, others: list[Change]) -> Extent:
    """Return the values that a variable may reach in one forecast, from all the starts and the other forecasts."""
    starts = [change.start, *(other.start for other in others)]
    start = Extent(min(extent.low for extent in starts), max(extent.high for extent in starts))
    if any(start.low >= least and same_units(change.units, units) for units, least in _FAR_FROM_ZERO.items()):
        return Extent(start.low / _FACTOR_FAR_FROM_ZERO, start.high * _FACTOR_FAR_FROM_ZERO)

    # Rain, cloud and accumulations start from nothing, so their start says nothing of how large they get.
    from_nothing = abs(start.low) <= _NEARLY_ZERO * max(start.high, 1)
    limit = np.inf if from_nothing else _ALL_ALIKE.limit(start.magnitude)
    if others:
        typical = median_low(other.end.magnitude for other in others)
        allowance = _FROM_NOTHING if from_nothing else _AMONG_OTHERS
        limit = min(limit, allowance.limit(max(start.magnitude, typical)))
    return Extent(-limit, limit)


def absurd_forecasts(changes: Mapping[str, Mapping[str, Change]]) -> list[UnusableForecast]:
    """Return the fault of each forecast whose values are absurd. `changes` is by member, and then by variable."""
    faults = []
    for member, by_variable in changes.items():
        for name, change in by_variable.items():
            others = [theirs[name] for other, theirs in changes.items() if other != member and name in theirs]
            allowed = _believable(change, others)
            if change.end.high > allowed.high or change.end.low < allowed.low:
                worst = change.end.high if change.end.high > allowed.high else change.end.low
                began = f"between {change.start.low:.4g} and {change.start.high:.4g}"
                faults.append(UnusableForecast(member, f"blew up: '{name}' reaches {worst:.4g}, from values {began}"))
                break
    return faults
