"""What can be said of reports without a covariance, which a fit could always stretch to explain a mistake."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Variable
from hybridvar.quantities import DEW_POINT, PRESSURE, SEA_LEVEL, SI, TEMPERATURE, U, V
from hybridvar.units import conversion, measures

# In SI units: the usual error of a short forecast, and the values between which the weather stays.
_USUAL_ERROR = {TEMPERATURE: 1.0, DEW_POINT: 1.5, U: 1.5, V: 1.5, PRESSURE: 80.0, SEA_LEVEL: 80.0}
_PHYSICAL_RANGE = {
    TEMPERATURE: (150.0, 350.0),
    DEW_POINT: (100.0, 320.0),
    U: (-200.0, 200.0),
    V: (-200.0, 200.0),
    PRESSURE: (25_000.0, 112_000.0),
    SEA_LEVEL: (85_000.0, 112_000.0),
}
_ABSURD = 30  # a departure of this many usual errors, or by this factor, is no error of the forecast
_ABSURD_SHARE = 0.05  # of a variable's reports: so many absurd ones point to a wrong unit, and not to gross errors
_FEWEST_ABSURD = 3  # and they must be at least this many
_NARROW = 3  # the ratio of the largest value to the smallest, below which a field stays well away from 0
_MANY_ZEROS = 0.25  # the share of zeros from which reports are taken for those of an amount, such as rain
_ENOUGH = 10  # reports, for their typical size to mean something


def _from_si(variable: Variable) -> tuple[float, float] | None:
    """Return the scale and the offset from SI to the variable's units, or None if its quantity is not tabulated."""
    quantity = variable.quantity or ""
    if quantity in _USUAL_ERROR and measures(variable.units, SI[quantity]):
        return conversion(SI[quantity], variable.units)
    return None


def usual_error(variable: Variable) -> float | None:
    """Return the usual error of a short forecast of this variable, in its units, if that is known."""
    converted = _from_si(variable)
    return None if converted is None else converted[0] * _USUAL_ERROR[variable.quantity or ""]


def physical_range(variable: Variable) -> tuple[float, float]:
    """Return the lowest and the highest value that this variable can have, which are infinite if not known."""
    converted = _from_si(variable)
    if converted is None:
        return -np.inf, np.inf
    scale, offset = converted
    lowest, highest = _PHYSICAL_RANGE[variable.quantity or ""]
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
        if variable.units and measures(variable.units, "K") and lowest > _PHYSICAL_RANGE[TEMPERATURE][0]:
            return observed < lowest / 2
        return (np.abs(observed) < lowest / _ABSURD) | (np.abs(observed) > highest * _ABSURD)
    return np.full(len(observed), scale_mismatch(observed, modelled) is not None)
