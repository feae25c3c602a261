"""Compute the emissivity of the open sea, as an instrument sees it that scans across its track.

The sea is a set of flat facets, whose slopes grow with the wind (Cox and Munk 1954), and which foam partly covers
(Monahan and O'Muircheartaigh 1986). Its permittivity is that of Meissner and Wentz (2004), at a salinity of 35. One
term stands for ripples, and for the warmer sky that a rough sea reflects. Its three numbers are fitted to the
brightness temperatures that CRTM gives with FASTEM-6.
"""

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor

_SALINITY = 35.0
_ORBIT = 1 + 830 / 6371  # the radius of a weather satellite's orbit, in the Earth's radii


def _facets() -> tuple[Array, Array, Array]:
    """Return the facets' slopes along and across the line of sight, in standard deviations, and their shares."""
    along, across = np.sqrt(3) * np.array([[-1, 0, 1, -1, 0, 1], [0, 0, 0, 1, 1, 1]])[:, :, None]
    return along, across, np.outer([2 / 3, 1 / 3], [1 / 6, 2 / 3, 1 / 6]).reshape(-1, 1)


def permittivity(frequency: Array, temperature: Tensor) -> Tensor:
    """Return the complex permittivity of sea water, which has two of Debye's relaxations and conducts."""
    t = jnp.clip(temperature - 273.15, -3, 40)
    s = _SALINITY
    static = (37088.6 - 82.168 * t) / (421.854 + t) * jnp.exp(s * (-3.56417e-3 + 4.74868e-6 * s + 1.15574e-5 * t))
    middle = (5.7230 + 2.2379e-2 * t - 7.1237e-4 * t**2) * jnp.exp(s * (-6.28908e-3 + 1.76032e-4 * s - 9.22144e-5 * t))
    optical = (3.6143 + 2.8841e-2 * t) * (1 + s * (-2.04265e-3 + 1.57883e-4 * t))
    first_relaxation = (45 + t) / (5.0478 - 7.0315e-2 * t + 6.0059e-4 * t**2)  # GHz, in fresh water
    first_relaxation *= 1 + s * (2.39357e-3 - 3.13530e-5 * t + 2.52477e-7 * t**2)
    second_relaxation = (45 + t) / (1.3652e-1 + 1.4825e-3 * t + 2.4166e-4 * t**2)
    second_relaxation *= 1 + s * (-1.99723e-2 + 1.81176e-4 * t)
    conductivity = 2.903602 + 8.607e-2 * t + 4.738817e-4 * t**2 - 2.991e-6 * t**3 + 4.3047e-9 * t**4  # S/m
    first = (static - middle) / (1 + 1j * frequency / first_relaxation)
    second = (middle - optical) / (1 + 1j * frequency / second_relaxation)
    return first + second + optical - 17.9751j * conductivity / frequency


def _fresnel(water: Tensor, cosine: Tensor) -> tuple[Tensor, Tensor]:
    """Return the reflectivity of flat water of this permittivity, polarised in the plane of incidence and across it."""
    refracted = jnp.sqrt(water - 1 + cosine**2)

    def reflectivity(incident: Tensor) -> Tensor:
        difference = incident - refracted
        total = incident + refracted
        return (difference.real**2 + difference.imag**2) / (total.real**2 + total.imag**2)

    return reflectivity(water * cosine), reflectivity(cosine)


def sea_emissivity(frequency: Array, is_vertical: Array, zenith: Tensor, temperature: Tensor, wind: Tensor) -> Tensor:
    """Return the emissivity in some channels, each polarised vertically at nadir or else horizontally.

    The frequencies are in GHz, the zenith angle in radians, the temperature in K, and the wind at 10 m in m/s.
    """
    slope_variance = (0.003 + 0.0048 * wind) * np.minimum(0.3 + 0.02 * frequency, 1)
    along, across, shares = _facets()
    along = along * jnp.sqrt(slope_variance / 2)
    across = across * jnp.sqrt(slope_variance / 2)
    facing = jnp.maximum(jnp.cos(zenith) - along * jnp.sin(zenith), 0)  # each facet's area, as the instrument sees it
    in_plane, across_plane = _fresnel(permittivity(frequency, temperature), facing / jnp.sqrt(1 + along**2 + across**2))
    turned = across**2 / (
        across**2 + (jnp.sin(zenith) + along * jnp.cos(zenith)) ** 2 + 1e-12
    )  # sin² of its plane's tilt

    scanned = (jnp.sin(zenith) / _ORBIT) ** 2  # sin² of the scan angle, by which the polarisation has turned
    vertical = jnp.where(is_vertical, 1 - scanned, scanned)
    share_in_plane = vertical * (1 - turned) + (1 - vertical) * turned
    by_facet = share_in_plane * in_plane + (1 - share_in_plane) * across_plane
    reflectivity = (shares * facing * by_facet).sum(axis=0) / (shares * facing).sum(axis=0)
    foam = 1.95e-5 * wind**2.55
    ripples = 2.3e-4 * wind**0.85 * frequency / (1 + (frequency / 97) ** 3)
    return 1 - (1 - foam) * (1 - ripples) * reflectivity
