"""This module holds the simple physics of the limited area. They are those of the global `atmosphere`.

The wind has the drag of Held and Suarez (1994), and the temperature may have their forcing. The lowest layer is
moistened towards a share of saturation, and whatever exceeds saturation rains out.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import REFERENCE_PRESSURE
from hybridvar.models.atmosphere import rain, saturation
from hybridvar.models.regional.dynamics import KAPPA, Air
from hybridvar.units import DRY_AIR

_DAY = 86400  # s
_LATENT_WARMING = 2.5e6 * KAPPA / DRY_AIR  # K, for each kg/kg that condenses

# These are the constants of Held and Suarez.
_BOUNDARY_LAYER_TOP = 0.7  # in sigma
_DRAG = 1 / _DAY
_COOLING_ALOFT = 1 / (40 * _DAY)
_COOLING_AT_GROUND = 1 / (4 * _DAY)
_EQUATOR_TEMPERATURE = 315  # K
_STABILITY = 10  # K of potential temperature, for each e-folding of the pressure at the equator
_STRATOSPHERE_TEMPERATURE = 200  # K


def boundary_layer(sigma: Array) -> Array:
    """Return a share (levels, 1, 1) that falls from 1 at the ground to 0 at the top of the boundary layer."""
    return np.maximum(0, (sigma[:, None, None] - _BOUNDARY_LAYER_TOP) / (1 - _BOUNDARY_LAYER_TOP))


@dataclass(frozen=True, kw_only=True)
class Physics:
    """Physics apply drag, heating, evaporation and rain to each column over one time step."""

    sigma: Array
    latitude: Array  # (ny, nx), in degrees
    time_step: float  # s
    contrast: float | None  # K, of the forcing between equator and pole; None for no forcing
    surface_humidity: float  # of saturation
    latent_heat: bool

    def _forced(self, air: Air, contrast: float) -> Tensor:
        """Return the temperature after its relaxation towards radiative equilibrium."""
        sigma = self.sigma[:, None, None]
        cosine_squared = np.cos(np.radians(self.latitude)) ** 2
        log_ps = air.log_ps - np.log(REFERENCE_PRESSURE)
        at_sea_level = _EQUATOR_TEMPERATURE - contrast * (1 - cosine_squared)
        potential_temperature = at_sea_level - _STABILITY * cosine_squared * (np.log(sigma) + log_ps)
        exner = sigma**KAPPA * jnp.exp(KAPPA * log_ps)
        equilibrium = jnp.maximum(_STRATOSPHERE_TEMPERATURE, exner * potential_temperature)
        rate = _COOLING_ALOFT + (_COOLING_AT_GROUND - _COOLING_ALOFT) * boundary_layer(self.sigma) * cosine_squared**2
        return air.t + self.time_step * rate * (equilibrium - air.t)

    def __call__(self, air: Air) -> Air:
        """Return the air one time step later."""
        sigma = self.sigma[:, None, None]
        wind_kept = np.exp(-self.time_step * _DRAG * boundary_layer(self.sigma))
        t = air.t if self.contrast is None else self._forced(air, self.contrast)
        saturated = saturation(t, sigma * jnp.exp(air.log_ps))
        evaporation = (sigma == sigma.max()) * (self.surface_humidity * saturated - air.q) * self.time_step / _DAY
        condensation = rain(air.q, saturated, self.time_step)
        if self.latent_heat:
            t = t + _LATENT_WARMING * condensation
        q = jnp.maximum(air.q + evaporation - condensation, 0)
        return Air(wind_kept * air.u, wind_kept * air.v, t, q, air.log_ps)
