"""Moist air in hydrostatic balance, in SI units. Each function serves NumPy and JAX arrays alike.

Saturation is over water, below freezing too, as it is in reports. Its formula is that of Bolton (1980).
"""

import numpy as np

from hybridvar.arrays import Tensor, namespace
from hybridvar.units import DRY_AIR, GRAVITY

LAPSE_RATE = 0.0065  # K/m, of the standard atmosphere
_EXPONENT = DRY_AIR * LAPSE_RATE / GRAVITY  # at that lapse rate, T is proportional to this power of p
_RATIO = 0.622  # of the molar masses of water and dry air
_DRIEST = 1e-3  # Pa of vapour


def saturation(temperature: Tensor) -> Tensor:
    """The vapour pressure at saturation, which is that of air with this dew point."""
    return 611.2 * namespace(temperature).exp(17.67 * (temperature - 273.15) / (temperature - 29.65))


def dew_point(vapour: Tensor) -> Tensor:
    """In air drier than any on Earth the logarithm goes on as a straight line, so that q ≤ 0 gives a number."""
    library = namespace(vapour)
    log = library.log(library.maximum(vapour, _DRIEST) / 611.2) + library.minimum(vapour / _DRIEST - 1, 0)
    return 273.15 + 243.5 * log / (17.67 - log)


def vapour_pressure(specific: Tensor, pressure: Tensor) -> Tensor:
    return specific * pressure / (_RATIO + (1 - _RATIO) * specific)


def specific_humidity(vapour: Tensor, pressure: Tensor) -> Tensor:
    return _RATIO * vapour / (pressure - (1 - _RATIO) * vapour)


def virtual_temperature(temperature: Tensor, specific: Tensor) -> Tensor:
    return temperature * (1 + (1 / _RATIO - 1) * specific)


def standard_temperature(height: Tensor) -> Tensor:
    return 288.15 - LAPSE_RATE * namespace(height).clip(height, -500, 11000)


def temperature_below(temperature: Tensor, pressure: Tensor, lower: Tensor) -> Tensor:
    """At the pressure `lower`, by the standard lapse rate."""
    return temperature * (lower / pressure) ** _EXPONENT


def pressure_above(pressure: Tensor, temperature: Tensor, rise: Tensor) -> Tensor:
    """`rise` metres above air of this pressure and temperature, by the standard lapse rate."""
    return pressure * (1 - LAPSE_RATE * rise / temperature) ** (1 / _EXPONENT)


def thickness(virtual: Tensor, levels: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """From one pressure up to another, in geopotential metres: R/g ∫ T_v d ln p.

    `virtual` and `levels` are (…, levels), from the top down. T_v is linear in ln p between the levels, and has the
    standard lapse rate under the lowest.
    """
    library = namespace(virtual, levels, lower, upper)
    log = library.log(levels)
    depth, warming = library.diff(log), library.diff(virtual)

    def from_the_top(pressure: Tensor) -> Tensor:
        share = library.clip((library.log(pressure)[..., np.newaxis] - log[..., :-1]) / depth, 0, 1)
        inside = library.sum(depth * share * (virtual[..., :-1] + warming * share / 2), axis=-1)
        lowest, bottom = virtual[..., -1], levels[..., -1]
        return inside + (temperature_below(lowest, bottom, library.maximum(pressure, bottom)) - lowest) / _EXPONENT

    return DRY_AIR / GRAVITY * (from_the_top(lower) - from_the_top(upper))
