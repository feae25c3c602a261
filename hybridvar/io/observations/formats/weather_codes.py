"""Read the figures by which WMO's formats say something other than an amount of rain, snow or cloud."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.quantities import CLOUD, PRECIPITATION, SNOW_DEPTH

_TRACE = -0.1  # kg m⁻²
_LITTLE_SNOW = -0.01  # m, for less than 0.5 cm
_PATCHY_SNOW = -0.02  # m, for a cover that is not continuous
_OBSCURED = 1.1, 1.15  # 113 % and 9 oktas both lie between these, however they were rounded


def is_obscured(cloud: Array) -> Array:
    """Tell which fractions of cloud are the code for a sky that cannot be seen, as in fog."""
    lowest, highest = _OBSCURED
    return (cloud > lowest) & (cloud < highest)


def decoded(variable: Array, value: Array) -> Array:
    """Return values in SI units with 0 for a trace of rain or snow, and NaN for patchy snow and an obscured sky."""
    is_snow = variable == SNOW_DEPTH
    is_trace = (variable == PRECIPITATION) & np.isclose(value, _TRACE)
    is_trace |= is_snow & np.isclose(value, _LITTLE_SNOW)
    has_no_amount = (is_snow & np.isclose(value, _PATCHY_SNOW)) | ((variable == CLOUD) & is_obscured(value))
    return np.select([is_trace, has_no_amount], [0.0, np.nan], value)
