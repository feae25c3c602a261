"""Judge reports without a covariance, since a fit could always stretch one to explain a mistake."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Variable
from hybridvar.quantities import TABLE, TEMPERATURE, Quantity
from hybridvar.units import measures

_ABSURD = 30  # a departure of this many usual errors, or by this factor, is no error of the forecast
_ABSURD_SHARE = 0.05  # of a variable's reports: so many absurd ones point to a wrong unit, and not to gross errors
_FEWEST_ABSURD = 3  # and they must be at least this many
_NARROW = 3  # the ratio of the largest value to the smallest, below which a field stays well away from 0
_MANY_ZEROS = 0.25  # the share of zeros from which reports are taken for those of an amount, such as rain
_ENOUGH = 10  # reports, for their typical size to mean something


def _row_of(variable: Variable) -> Quantity | None:
    """Return the row of a variable's quantity, if the table has one and the variable's units fit it."""
    row = TABLE.get(variable.quantity or "")
    return row if row is not None and row.is_measured_in(variable.units) else None


def usual_error(variable: Variable) -> float | None:
    """Return the usual error of a short forecast of this variable, in its units, if that is known."""
    row = _row_of(variable)
    if row is None or row.forecast_error is None:
        return None
    scale, _ = row.conversion(row.units, variable.units)
    return scale * row.forecast_error


def physical_range(variable: Variable) -> tuple[float, float]:
    """Return the lowest and the highest value that this variable can have, which are infinite if not known."""
    row = _row_of(variable)
    if row is None:
        return -np.inf, np.inf
    scale, offset = row.conversion(row.units, variable.units)
    lowest, highest = row.plausible
    return scale * lowest + offset, scale * highest + offset


def is_intermittent(observed: Array) -> bool:
    """Return whether these are reports of an amount that is often 0 and never less, such as rain."""
    return len(observed) >= _ENOUGH and observed.min() >= 0 and bool(np.mean(observed == 0) >= _MANY_ZEROS)


def informative(observed: Array, modelled: Array) -> Array:
    """Return which reports say something of the size of the errors.

    All do, except where an intermittent amount is 0 in the report and too small to measure in the background.
    """
    if not is_intermittent(observed):
        return np.ones(len(observed), bool)
    resolution = observed[observed > 0].min(initial=np.inf)
    return (observed > 0) | (modelled >= resolution)


def scale_mismatch(observed: Array, modelled: Array) -> float | None:
    """Return the factor by which the reports' typical size differs from the background's, if that is absurd."""
    if len(observed) < _ENOUGH:
        return None
    reported, expected = np.quantile(np.abs([observed, modelled]), 0.9, axis=1)
    if reported > 0 and expected > 0 and not 1 / _ABSURD < reported / expected < _ABSURD:
        return float(reported / expected)
    return None


def are_too_many(absurd: int, count: int) -> bool:
    """Return whether so many absurd reports, out of this count, put a variable's unit in doubt."""
    return bool(absurd >= max(_FEWEST_ABSURD, _ABSURD_SHARE * count))


def in_another_unit(variable: Variable, observed: Array, modelled: Array) -> Array:
    """Return which reports of a variable are so far from the background that they cannot be in its unit."""
    usual = usual_error(variable)
    if usual is not None:
        return np.abs(observed - modelled) > _ABSURD * usual
    if is_intermittent(observed) or not len(observed):  # a shower that the forecast lacks is larger by any factor
        return np.zeros(len(observed), bool)
    lowest = modelled.min()
    highest = modelled.max()
    if 0 < highest < _NARROW * lowest:
        # Celsius is not quite that many times less than kelvin, so the sizes of temperatures are compared directly.
        if variable.units and measures(variable.units, "K") and lowest > TABLE[TEMPERATURE].plausible[0]:
            return observed < lowest / 2
        return (np.abs(observed) < lowest / _ABSURD) | (np.abs(observed) > highest * _ABSURD)
    return np.full(len(observed), scale_mismatch(observed, modelled) is not None)
