"""Make columns of air that stand for the Earth's: the standard atmosphere, and random ones around it."""

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.observations.air import saturation
from hybridvar.observations.remote.microwave.transfer import AirProfile, View

# The corners of the US Standard Atmosphere of 1976, in Pa and K.
_PRESSURES = np.array([0.3734, 3.956, 66.94, 110.9, 868.0, 5475.0, 22632.0, 101325.0])
_TEMPERATURES = np.array([186.9, 214.65, 270.65, 270.65, 228.65, 216.65, 216.65, 288.15])
_STRATOSPHERIC_MOISTURE = 5e-6
_MOST_MOISTURE = 0.055  # that of a dew point of 35 °C
_USUAL_RELATIVE_HUMIDITY = 0.75  # at the ground
_DRYING = 3  # moisture usually falls with this power of the pressure


def _standard_temperature(pressure: Array) -> Array:
    """Return the temperature of the standard atmosphere at these pressures."""
    return np.interp(np.log(pressure), np.log(_PRESSURES), _TEMPERATURES)


def usual_moisture(pressure: Tensor, temperature: Tensor) -> Tensor:
    """Return the moisture e/p that is usual in a column, from the top down, with this air at its ground."""
    at_ground = _USUAL_RELATIVE_HUMIDITY * saturation(temperature[-1]) / pressure[-1]
    at_ground = namespace(at_ground).minimum(at_ground, _MOST_MOISTURE)
    return _STRATOSPHERIC_MOISTURE + at_ground * (pressure / pressure[-1]) ** _DRYING


def standard_air(levels: int) -> AirProfile:
    """Return the standard atmosphere with the usual moisture, on levels that are closest near the ground."""
    pressure = _PRESSURES[-1] * np.exp(-12 * np.linspace(1, 0, levels) ** 1.5)
    temperature = _standard_temperature(pressure)
    return AirProfile(pressure, temperature, usual_moisture(pressure, temperature))


def random_scenes(rng: np.random.Generator, count: int, levels: int) -> tuple[AirProfile, View]:
    """Return columns (levels, count) and their views, which range from the Antarctic plateau to a tropical sea."""
    height = 10 * np.linspace(1, 0, levels)[:, None] ** 1.5  # in scale heights

    def waves() -> Array:
        """Return random profiles with a variance of 1."""
        wavenumber = rng.uniform(0.2, 2.5, (4, 1, count))
        return np.sin(wavenumber * height + rng.uniform(0, 2 * np.pi, (4, 1, count))).sum(axis=0) / np.sqrt(2)

    pressure = (1.05e5 - 5.5e4 * rng.random(count) ** 3) * np.exp(-height)
    ground_warming = (25 - 75 * rng.random(count) ** 2) * np.exp(-height) * (1 - height / 1.5)
    temperature = _standard_temperature(pressure) + ground_warming + np.minimum(3 + 4 * height, 14) * waves()
    relative = np.clip(rng.uniform(0.1, 0.9, count) + 0.3 * waves(), 0.02, 1) * np.clip(2.5 - height, 0, 1)
    moisture = np.clip(relative * saturation(temperature) / pressure, _STRATOSPHERIC_MOISTURE, _MOST_MOISTURE)
    view = View(
        secant=1 / np.cos(np.radians(rng.uniform(0, 66, count))),
        skin_temperature=temperature[-1] + rng.uniform(-10, 10, count),
        emissivity=rng.uniform(0.4, 1, count),
    )
    return AirProfile(pressure, temperature, moisture), view
