"""Move a quantity of the air to a higher or a lower ground, in the way that the table of quantities gives for it.

The temperature changes at a lapse rate, the pressure hydrostatically, and every form of humidity so that the relative
humidity stays as it is. All values are in SI units.
"""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations import air
from hybridvar.quantities import DEW_POINT, Quantity, WithHeight


@dataclass(frozen=True)
class Ascent:
    """An Ascent describes the air between two heights. A descent has a negative `rise`."""

    rise: Array  # m
    temperature: Array  # K, at the start
    lapse_rate: Array | float = air.LAPSE_RATE  # K/m

    @property
    def _cooling(self) -> Array:
        """Return the fall in temperature, in K."""
        return self.lapse_rate * self.rise

    @property
    def _pressure_ratio(self) -> Array:
        """Return the ratio of the last pressure to the first, as in a standard layer of the same mean temperature."""
        standard_start = self.temperature - (self.lapse_rate - air.LAPSE_RATE) * self.rise / 2
        return air.pressure_above(1.0, standard_start, self.rise)

    @property
    def _vapour_ratio(self) -> Array:
        """Return the ratio of the last vapour pressure to the first, at one relative humidity."""
        return air.saturation(self.temperature - self._cooling) / air.saturation(self.temperature)

    def _change_in_dew_point(self, dew_point: Array) -> Array:
        """Return the change in a dew point. One that no air has changes as the nearest possible one does."""
        possible = np.clip(dew_point, *air.DEW_POINT_RANGE)
        vapour = air.saturation(possible)
        return air.dew_point(vapour * self._vapour_ratio) - air.dew_point(vapour)

    def change(self, quantity: Quantity, values: Array) -> Array:
        """Return what the ascent adds to these values of a quantity."""
        match quantity.with_height:
            case WithHeight.LAPSE_RATE:
                return -self._cooling
            case WithHeight.HYDROSTATIC:
                return values * (self._pressure_ratio - 1)
            case WithHeight.POTENTIAL:
                cooled = air.potential_temperature(self.temperature - self._cooling, self._pressure_ratio)
                return values * (cooled / air.potential_temperature(self.temperature, 1.0) - 1)
            case WithHeight.SAME_RELATIVE_HUMIDITY if quantity.name == DEW_POINT:
                return self._change_in_dew_point(values)
            case WithHeight.SAME_RELATIVE_HUMIDITY:
                return values * (self._vapour_ratio / self._pressure_ratio - 1)
        return np.zeros(np.shape(self.rise))
