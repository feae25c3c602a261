"""Model an idealised infrared channel, whose weighting function the user chooses."""

from typing import Annotated

import jax.numpy as jnp
from annotated_types import Gt

from hybridvar.arrays import Tensor

_SECOND_RADIATION_CONSTANT = 1.438776877  # cm K


def brightness_temperature(
    t: Tensor,
    *,
    pressure: Tensor,
    peak: Annotated[float, Gt(0)],
    wavenumber: Annotated[float, Gt(0)] = 700.0,
    sharpness: Annotated[float, Gt(0)] = 2.0,
) -> Tensor:
    """Return the brightness temperature that an idealised channel sees above the profile `t`, both in K.

    There are no clouds and no humidity, and the surface is black, at the lowest level's temperature.
    The transmittance to space is exp(−(p/peak)^sharpness), whose weighting function in ln p is largest at `peak`.
    Each layer emits by Planck's law at `wavenumber`, in cm⁻¹. The levels of `pressure` may be in any order.
    """
    top_down = jnp.argsort(pressure)
    t = t[top_down]
    pressure = pressure[top_down]
    interfaces = jnp.sqrt(pressure[1:] * pressure[:-1])
    transmittance = jnp.exp(-((interfaces / peak) ** sharpness))
    weights = -jnp.diff(transmittance, prepend=1.0, append=0.0)
    photon_energy = _SECOND_RADIATION_CONSTANT * wavenumber  # in K
    radiance = weights @ (1 / jnp.expm1(photon_energy / t))  # without the constant factor of Planck's law
    return photon_energy / jnp.log1p(1 / radiance)
