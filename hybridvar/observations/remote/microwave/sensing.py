"""Find which part of the standard atmosphere a channel senses."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hybridvar.observations.remote.microwave.climate import standard_air
from hybridvar.observations.remote.microwave.instruments import Channel
from hybridvar.observations.remote.microwave.line_by_line import line_by_line
from hybridvar.observations.remote.microwave.lines import absorption
from hybridvar.observations.remote.microwave.transfer import AirProfile, View, layer_mean

_LEVELS = 100
_SECANT = 1.2  # of a usual zenith angle
_LOWEST_TOP = 3e4  # Pa, which a model must reach for any channel
_ABOVE_THE_TOP = 0.06  # the share of a channel's weight that may lie above the model's top
_CLOUD_TOP = 5e4  # Pa, under which most liquid water is
_IN_THE_CLOUDS = 0.15  # the share of a channel's weight under there, from which cloud and rain spoil it
_BY_HUMIDITY = 1.0  # K: a channel needs the humidity if dry air would change it by more, over land or sea


@dataclass(frozen=True)
class Sensing:
    """A Sensing says where a channel's weighting function lies, and what else the channel feels."""

    peak: float  # Pa
    top: float  # Pa: a model must reach up to this
    needs_humidity: bool
    sees_cloud: bool


def _change_by_humidity(channel: Channel) -> float:
    """Return the most that the standard atmosphere's vapour changes a channel, over land or over the sea."""
    moist = AirProfile(*(profile[:, None] for profile in standard_air(levels=12)))
    air = AirProfile(*np.broadcast_arrays(moist.pressure, moist.temperature, moist.moisture * [0, 1, 0, 1]))
    view = View(_SECANT, air.temperature[-1], emissivity=np.repeat([0.5, 0.95], 2))
    by_surface = line_by_line(channel, air, view).reshape(2, 2)
    return np.abs(np.diff(by_surface)).max()


@cache
def sensing(channel: Channel) -> Sensing:
    """Return what a channel senses. Its weighting function is the fall of its transmittance to space with ln p."""
    air = standard_air(_LEVELS)
    frequency, weight = channel.quadrature()
    absorbed = absorption(frequency, *(profile[:, None] for profile in air))
    log_pressure = np.log(air.pressure)
    depths = _SECANT * layer_mean(absorbed[:-1], absorbed[1:]) * np.diff(log_pressure)[:, None]
    weight_above = np.append(0, 1 - np.exp(-np.cumsum(depths, axis=0)) @ weight)
    weight_in_clouds = 1 - np.interp(np.log(_CLOUD_TOP), log_pressure, weight_above)
    needs_humidity = bool(_change_by_humidity(channel) > _BY_HUMIDITY)
    return Sensing(
        peak=air.pressure[np.gradient(weight_above, log_pressure).argmax()],
        top=min(np.exp(np.interp(_ABOVE_THE_TOP, weight_above, log_pressure)), _LOWEST_TOP),
        needs_humidity=needs_humidity,
        sees_cloud=needs_humidity or bool(weight_in_clouds > _IN_THE_CLOUDS),
    )
