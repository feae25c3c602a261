"""Carry radiation through a clear, plane-parallel column that scatters nothing, in NumPy or JAX.

Radiances are in K: Planck's law is scaled so that it tends to the temperature at low frequencies.
"""

from typing import NamedTuple

import jax
import numpy as np

from hybridvar.arrays import Tensor, namespace

_PHOTON_TEMPERATURE = 0.04799243  # K/GHz: Planck's constant over Boltzmann's
_COSMIC_TEMPERATURE = 2.728  # K
_THIN = 0.02  # the optical depth under which a series takes the place of a quotient
_ABOVE_THE_TOP = 1 / 30, 1 / 4  # of its pressure: levels that continue a column towards space


class AirProfile(NamedTuple):
    """An AirProfile runs from the top down. Its last level is the ground, and a layer may have no thickness."""

    pressure: Tensor  # Pa, (levels, …)
    temperature: Tensor  # K
    moisture: Tensor  # e/p, the vapour's share of the molecules

    def continued(self) -> "AirProfile":
        """Return one column with levels added above its top, which have the top's temperature and moisture."""
        library = namespace(*self)
        shares = np.array(_ABOVE_THE_TOP)
        above = AirProfile(self.pressure[0] * shares, *(profile[0] * np.ones_like(shares) for profile in self[1:]))
        return AirProfile(*(library.concatenate(parts) for parts in zip(above, self, strict=True)))


class View(NamedTuple):
    """A View holds the slant of the path through a column, and the surface at its end, which reflects like a mirror."""

    secant: Tensor  # of the zenith angle
    skin_temperature: Tensor  # K
    emissivity: Tensor


class _AirLevel(NamedTuple):
    """An _AirLevel holds the air on one level, or on each."""

    absorption: Tensor  # the optical depth in a unit of ln p
    log_pressure: Tensor
    source: Tensor  # the radiance of a black body there


class _Radiation(NamedTuple):
    """A _Radiation holds what the layers above some level do, along the path."""

    level: _AirLevel
    transmittance: Tensor  # from that level to space
    upward: Tensor  # their emission that reaches space
    downward: Tensor  # the radiance that comes down to that level


def _planck(frequency: Tensor, temperature: Tensor) -> Tensor:
    """Return the radiance of air or ground, by a series of Planck's law that is within 0.001 K up to 1000 GHz."""
    photon = _PHOTON_TEMPERATURE * frequency
    return temperature - photon / 2 + photon**2 / 12 * (1 / temperature)


def layer_mean(at_top: Tensor, at_bottom: Tensor) -> Tensor:
    """Return a layer's mean absorption, by Simpson's rule, if that is exponential in ln p."""
    return (at_top + 4 * namespace(at_top).sqrt(at_top * at_bottom) + at_bottom) / 6


def _down_to(above: _Radiation, bottom: _AirLevel, secant: Tensor) -> _Radiation:
    """Add one layer under those `above`. Its source is linear in optical depth."""
    top = above.level
    depth = secant * layer_mean(top.absorption, bottom.absorption) * (bottom.log_pressure - top.log_pressure)
    library = namespace(depth)
    passed = library.exp(-depth)
    series = 1 - depth * (1 / 2 - depth * (1 / 6 - depth * (1 / 24 - depth / 120)))
    mean_passed = library.where(depth < _THIN, series, (1 - passed) / library.maximum(depth, _THIN))
    near_weight = 1 - mean_passed
    far_weight = mean_passed - passed
    return _Radiation(
        level=bottom,
        transmittance=above.transmittance * passed,
        upward=above.upward + above.transmittance * (near_weight * top.source + far_weight * bottom.source),
        downward=above.downward * passed + near_weight * bottom.source + far_weight * top.source,
    )


def brightness(frequency: Tensor, absorption: Tensor, log_pressure: Tensor, temperature: Tensor, view: View) -> Tensor:
    """Return the brightness temperature that reaches space at each frequency, in GHz.

    `absorption` (levels, frequencies) is the optical depth in a unit of ln p. The other two profiles broadcast against
    it, and the view against one of its levels.
    """
    library = namespace(absorption, log_pressure, temperature, *view)
    photon = _PHOTON_TEMPERATURE * frequency
    levels = _AirLevel(absorption, log_pressure, _planck(frequency, temperature))
    lower_levels = _AirLevel(*(profile[1:] for profile in levels))
    nothing = library.zeros_like(absorption[0])
    cosmic = nothing + photon / np.expm1(photon / _COSMIC_TEMPERATURE)
    radiation = _Radiation(_AirLevel(*(profile[0] for profile in levels)), nothing + 1, nothing, cosmic)
    if library is np:
        for level in zip(*lower_levels, strict=True):
            radiation = _down_to(radiation, _AirLevel(*level), view.secant)
    else:
        step = jax.checkpoint(lambda above, level: (_down_to(above, level, view.secant), None), prevent_cse=False)
        radiation, _ = jax.lax.scan(step, radiation, lower_levels)
    emitted = view.emissivity * _planck(frequency, view.skin_temperature)
    reflected = (1 - view.emissivity) * radiation.downward
    radiance = radiation.upward + radiation.transmittance * (emitted + reflected)
    return photon / library.log1p(photon / radiance)
