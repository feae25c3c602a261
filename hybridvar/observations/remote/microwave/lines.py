"""Compute the absorption of microwaves by clear air, line by line, after Recommendation ITU-R P.676-12, Annex 1.

The Recommendation's widening of the oxygen lines for the Zeeman effect is left out, since it is too strong for the
narrow channels that sound the upper stratosphere. Inside this module pressures are in hPa, and θ is 300 K / T.
"""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.remote.microwave.catalogue import OXYGEN, WATER_VAPOUR
from hybridvar.units import DRY_AIR, GRAVITY

_OXYGEN = np.transpose(OXYGEN).copy()
_WATER_VAPOUR = np.transpose(WATER_VAPOUR).copy()
_NEPERS_PER_METRE = 0.1820 * np.log(10) / 10 / 1000  # for each GHz, and each ppm of imaginary refractivity
_LIGHTNESS_OF_VAPOUR = 0.378  # 1 less the ratio of the molar masses of water and dry air


def _line_shape(frequency: Array, centre: Array, width: Array, mixing: Array | float) -> Array:
    """Return the shape of Van Vleck and Weisskopf, with the mixing of neighbouring lines."""
    near = centre - frequency
    far = centre + frequency
    resonant = (width - mixing * near) / (near**2 + width**2)
    mirrored = (width - mixing * far) / (far**2 + width**2)
    return frequency / centre * (resonant + mirrored)


def _oxygen(frequency: Array, dry: Array, vapour: Array, theta: Array) -> Array:
    """Return the imaginary refractivity of each line of oxygen, for each hPa of dry air."""
    centre, a1, a2, a3, a4, a5, a6 = _OXYGEN
    strength = 1e-7 * a1 * theta**3 * np.exp(a2 * (1 - theta))
    width = 1e-4 * a3 * (dry * theta ** (0.8 - a4) + 1.1 * vapour * theta)
    mixing = 1e-4 * (a5 + a6 * theta) * (dry + vapour) * theta**0.8
    return strength * _line_shape(frequency, centre, width, mixing)


def _water(frequency: Array, dry: Array, vapour: Array, theta: Array) -> Array:
    """Return the imaginary refractivity of each line of water, for each hPa of vapour."""
    centre, b1, b2, b3, b4, b5, b6 = _WATER_VAPOUR
    strength = 0.1 * b1 * theta**3.5 * np.exp(b2 * (1 - theta))
    by_collisions = 1e-4 * b3 * (dry * theta**b4 + b5 * vapour * theta**b6)
    with_doppler = 0.535 * by_collisions + (0.217 * by_collisions**2 + 2.1316e-12 * centre**2 / theta) ** 0.5
    return strength * _line_shape(frequency, centre, with_doppler, mixing=0.0)


def _dry_continuum(frequency: Array, dry: Array, vapour: Array, theta: Array) -> Array:
    """Return the imaginary refractivity of oxygen's Debye spectrum and of nitrogen, for each hPa of dry air."""
    width = 5.6e-4 * (dry + vapour) * theta**0.8
    debye = 6.14e-5 / (width * (1 + (frequency / width) ** 2))
    nitrogen = 1.4e-12 * dry * theta**1.5 / (1 + 1.9e-5 * frequency**1.5)
    return frequency * theta**2 * (debye + nitrogen)


def _air(frequency: Array, pressure: Array, temperature: Array, moisture: Array) -> tuple[Array, ...]:
    """Return the frequency, the pressures of the dry air and of the vapour, and θ, with a last axis for the lines."""
    air = frequency, pressure / 100 * (1 - moisture), pressure / 100 * moisture, 300 / temperature
    return tuple(np.expand_dims(value, -1) for value in air)


def _as_optical_depth(frequency: Array, pressure: Array, temperature: Array, moisture: Array) -> Array:
    """Return the factor from an imaginary refractivity for each hPa to an optical depth in a unit of ln p."""
    scale_height = DRY_AIR * temperature / GRAVITY / (1 - _LIGHTNESS_OF_VAPOUR * moisture)
    return _NEPERS_PER_METRE * frequency * pressure / 100 * scale_height


def by_dry_air(frequency: Array, pressure: Array, temperature: Array, moisture: Array) -> Array:
    """Return the part of `absorption` that is due to the dry air, divided by its share of the molecules."""
    air = _air(frequency, pressure, temperature, moisture)
    refractivity = _oxygen(*air).sum(axis=-1) + _dry_continuum(*air)[..., 0]
    return refractivity * _as_optical_depth(frequency, pressure, temperature, moisture)


def by_vapour(frequency: Array, pressure: Array, temperature: Array, moisture: Array) -> Array:
    """Return the part of `absorption` that is due to the vapour, divided by its share of the molecules."""
    refractivity = _water(*_air(frequency, pressure, temperature, moisture)).sum(axis=-1)
    return refractivity * _as_optical_depth(frequency, pressure, temperature, moisture)


def absorption(frequency: Array, pressure: Array, temperature: Array, moisture: Array) -> Array:
    """Return the optical depth in a unit of ln p. The arguments broadcast.

    The frequency is in GHz, the pressure in Pa, and the temperature in K. The moisture is e/p.
    """
    air = frequency, pressure, temperature, moisture
    return (1 - moisture) * by_dry_air(*air) + moisture * by_vapour(*air)
