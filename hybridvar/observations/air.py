"""Compute the properties of moist air in hydrostatic balance, in SI units, for NumPy and JAX arrays alike.

Saturation is over water, below freezing too, as it is in reports. Its formula is that of Bolton (1980).
Saturation over ice is Tetens' formula with the constants of ECMWF's model.
"""

import numpy as np

from hybridvar.arrays import Tensor, namespace
from hybridvar.units import DRY_AIR, FREEZING, GRAVITY, LAPSE_RATE, SEA_LEVEL_TEMPERATURE, TROPOPAUSE

DEW_POINT_RANGE = 150, 350  # K, within which the formula for saturation can be used
_LOWEST_GROUND = -500  # m
_EXPONENT = DRY_AIR * LAPSE_RATE / GRAVITY  # at the standard lapse rate, T is proportional to this power of p
_MASS_RATIO = 0.622  # of the molar masses of water and dry air
KAPPA = 2 / 7  # R / cp of dry air
EXNER_PRESSURE = 1e5  # Pa: the pressure to which potential temperature refers
_DRIEST = 1e-3  # Pa of vapour
_SATURATION_AT_FREEZING = 611.2  # Pa


def saturation(temperature: Tensor) -> Tensor:
    """Return the vapour pressure at saturation, which is also that of air with this dew point."""
    exponent = 17.67 * (temperature - FREEZING) / (temperature - 29.65)
    return _SATURATION_AT_FREEZING * namespace(temperature).exp(exponent)


def saturation_over(ice: tuple[float, float] | None, temperature: Tensor) -> Tensor:
    """Return the vapour pressure at saturation, for a humidity that is defined over ice in the cold.

    `ice` holds the temperature up to which it is wholly over ice, and that from which it is wholly over water. Between
    them the share of water grows as a square. With None it is always over water.
    """
    over_water = saturation(temperature)
    if ice is None:
        return over_water
    library = namespace(temperature)
    over_ice = 611.21 * library.exp(22.587 * (temperature - 273.16) / (temperature + 0.7))
    all_ice, all_water = ice
    share_of_water = library.clip((temperature - all_ice) / (all_water - all_ice), 0, 1) ** 2
    return library.where(share_of_water == 1, over_water, over_ice + share_of_water * (over_water - over_ice))


def dew_point(vapour: Tensor) -> Tensor:
    """Return the dew point of air with this vapour pressure. This is the inverse of `saturation`.

    In air drier than any on Earth the logarithm goes on as a straight line, so that q ≤ 0 gives a number.
    """
    library = namespace(vapour)
    log_ratio = library.log(library.maximum(vapour, _DRIEST) / _SATURATION_AT_FREEZING)
    log_ratio = log_ratio + library.minimum(vapour / _DRIEST - 1, 0)
    return FREEZING + 243.5 * log_ratio / (17.67 - log_ratio)


def vapour_pressure(specific: Tensor, pressure: Tensor) -> Tensor:
    """Return the vapour pressure of air with this specific humidity and this total pressure."""
    return specific * pressure / (_MASS_RATIO + (1 - _MASS_RATIO) * specific)


def specific_humidity(vapour: Tensor, pressure: Tensor) -> Tensor:
    """Return the specific humidity of air with this vapour pressure and this total pressure."""
    return _MASS_RATIO * vapour / (pressure - (1 - _MASS_RATIO) * vapour)


def virtual_temperature(temperature: Tensor, specific: Tensor) -> Tensor:
    """Return the virtual temperature of air with this temperature and this specific humidity."""
    return temperature * (1 + (1 / _MASS_RATIO - 1) * specific)


def exner(pressure: Tensor) -> Tensor:
    """Return Exner's function (p / 1000 hPa)^κ, which takes a potential temperature to the temperature."""
    return (pressure / EXNER_PRESSURE) ** KAPPA


def potential_temperature(temperature: Tensor, pressure: Tensor) -> Tensor:
    """Return the temperature that dry air would have if it were brought to 1000 hPa without gaining heat."""
    return temperature * (EXNER_PRESSURE / pressure) ** KAPPA


def standard_temperature(height: Tensor) -> Tensor:
    """Return the standard atmosphere's temperature at a height, which is constant below −500 m and above 11 km."""
    return SEA_LEVEL_TEMPERATURE - LAPSE_RATE * namespace(height).clip(height, _LOWEST_GROUND, TROPOPAUSE)


def temperature_below(temperature: Tensor, pressure: Tensor, lower: Tensor) -> Tensor:
    """Return the temperature at the pressure `lower`, from that at `pressure`, by the standard lapse rate."""
    return temperature * (lower / pressure) ** _EXPONENT


def pressure_above(pressure: Tensor, temperature: Tensor, rise: Tensor) -> Tensor:
    """Return the pressure `rise` metres above air of this pressure and temperature, by the standard lapse rate."""
    return pressure * (1 - LAPSE_RATE * rise / temperature) ** (1 / _EXPONENT)


def thickness(virtual: Tensor, levels: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the height from the pressure `lower` up to `upper`, in geopotential metres: R/g ∫ T_v d ln p.

    The virtual temperatures `virtual` and their pressures `levels` are (…, levels), from the top down. T_v is linear
    in ln p between the levels, and has the standard lapse rate under the lowest.
    """
    library = namespace(virtual, levels, lower, upper)
    log_levels = library.log(levels)
    layer_depth = library.diff(log_levels)
    layer_warming = library.diff(virtual)

    def integral_from_top(pressure: Tensor) -> Tensor:
        """Return ∫ T_v d ln p from the top level down to a pressure."""
        below_layer_top = library.log(pressure)[..., np.newaxis] - log_levels[..., :-1]
        share = library.clip(below_layer_top / layer_depth, 0, 1)  # of each layer that is above the pressure
        mean_temperature = virtual[..., :-1] + layer_warming * share / 2
        within_levels = library.sum(layer_depth * share * mean_temperature, axis=-1)

        bottom_temperature = virtual[..., -1]
        bottom = levels[..., -1]
        extrapolated = temperature_below(bottom_temperature, bottom, library.maximum(pressure, bottom))
        under_levels = (extrapolated - bottom_temperature) / _EXPONENT
        return within_levels + under_levels

    return DRY_AIR / GRAVITY * (integral_from_top(lower) - integral_from_top(upper))
