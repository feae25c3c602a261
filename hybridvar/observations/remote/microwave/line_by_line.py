"""Compute what a channel sees from every line at every frequency. This is the reference for the fast form."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.remote.microwave.instruments import Channel
from hybridvar.observations.remote.microwave.lines import absorption
from hybridvar.observations.remote.microwave.transfer import AirProfile, View, brightness


def spectrum(frequency: Array, air: AirProfile, view: View) -> Array:
    """Return the brightness temperatures (…, frequencies) above columns (levels, …), for their views (…)."""
    pressure, temperature, moisture = (profile[..., None] for profile in air)
    by_level = zip(pressure, temperature, moisture, strict=True)  # so that the lines take little memory
    absorbed = np.array([absorption(frequency, *level) for level in by_level])
    return brightness(
        frequency, absorbed, np.log(pressure), temperature, View(*(np.expand_dims(part, -1) for part in view))
    )


def line_by_line(channel: Channel, air: AirProfile, view: View) -> Array:
    """Return a channel's brightness temperature above each column, as the mean over its passbands."""
    frequency, weight = channel.quadrature()
    return spectrum(frequency, air, view) @ weight
