"""Work out what is known of the surface under a footprint, from the columns of its reports."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Tensor
from hybridvar.observations.remote.microwave.instruments import Channel
from hybridvar.observations.remote.microwave.sea import sea_emissivity
from hybridvar.observations.remote.microwave.transfer import View

ZENITH_ANGLE = "zenith_angle"
LITTLE = 0.01  # the share of land or of ice up to which a footprint counts as open sea
_WIDEST_ANGLE = 75.0  # degrees from the zenith, beyond which the Earth's curvature counts
_SKIN_TEMPERATURES = 150.0, 360.0  # K
_WINDS = 0.1, 30.0  # m/s, within which the sea's emissivity follows the wind
_USUAL_WIND = 7.0  # m/s, over the oceans
_FROZEN_SEA = 271.5  # K, under which a sea may have ice, unless its ice is given
_USUAL_EMISSIVITY = 0.9  # of land, snow and ice


class Surface(NamedTuple):
    """A Surface holds the columns of one footprint, which are NaN where they are not known."""

    zenith_angle: Tensor  # degrees, of either sign
    emissivity: Tensor
    skin_temperature: Tensor  # K
    land_area_fraction: Tensor
    sea_ice_area_fraction: Tensor
    wind_speed: Tensor  # m/s, at 10 m

    @classmethod
    def of(cls, metadata: Mapping[str, Tensor]) -> "Surface":
        """Take the columns from the metadata of a Site."""
        return cls(*(metadata[name] for name in cls._fields))

    @property
    def is_out_of_range(self) -> Tensor:
        """Tell whether any value that is given cannot be right, as a skin temperature in °C cannot."""
        coldest, warmest = _SKIN_TEMPERATURES
        has_wrong_skin = (self.skin_temperature < coldest) | (self.skin_temperature > warmest)
        has_wrong_emissivity = (self.emissivity < 0) | (self.emissivity > 1)
        return (jnp.abs(self.zenith_angle) > _WIDEST_ANGLE) | has_wrong_skin | has_wrong_emissivity

    @property
    def is_open_sea(self) -> Tensor:
        """Tell whether the footprint is known to have neither land nor ice."""
        ice = self.sea_ice_area_fraction
        is_free_of_ice = jnp.where(jnp.isnan(ice), self.skin_temperature >= _FROZEN_SEA, ice <= LITTLE)
        return (self.land_area_fraction <= LITTLE) & is_free_of_ice

    @property
    def is_known(self) -> Tensor:
        """Tell whether both the skin temperature and the emissivity are known."""
        return ~jnp.isnan(self.skin_temperature) & (~jnp.isnan(self.emissivity) | self.is_open_sea)

    def view(self, channels: Sequence[Channel], air_temperature: Tensor) -> View:
        """Return the view in these channels. An unknown surface is like land, at the temperature of the air on it."""
        zenith = jnp.radians(jnp.minimum(jnp.abs(self.zenith_angle), _WIDEST_ANGLE))
        given_skin = jnp.clip(jnp.nan_to_num(self.skin_temperature), *_SKIN_TEMPERATURES)
        of_sea = sea_emissivity(
            frequency=np.array([channel.frequency for channel in channels]),
            is_vertical=np.array([channel.polarisation == "V" for channel in channels]),
            zenith=zenith,
            temperature=given_skin,
            wind=jnp.clip(jnp.nan_to_num(self.wind_speed, nan=_USUAL_WIND), *_WINDS),
        )
        modelled = jnp.where(self.is_open_sea, of_sea, _USUAL_EMISSIVITY)
        return View(
            secant=1 / jnp.cos(zenith),
            skin_temperature=jnp.where(jnp.isnan(self.skin_temperature), air_temperature, given_skin),
            emissivity=jnp.where(jnp.isnan(self.emissivity), modelled, jnp.clip(self.emissivity, 0, 1)),
        )


SURFACE_COLUMNS = Surface._fields[1:]  # which a report may leave out
