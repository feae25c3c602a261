"""Build the averaging of a radar's gates from the keys under `observations.radar`."""

from math import inf

from hybridvar.config.radar import RadarKeys, beam_length, speed
from hybridvar.io.observations.formats.radar import Superobbing


def superobbing(keys: RadarKeys) -> Superobbing:
    """Return which gates are read, and how they are averaged."""
    return Superobbing(
        cell=None if keys.cell == "none" else beam_length(keys.cell),
        coverage=keys.coverage,
        clutter=speed(keys.clutter),
        farthest=beam_length(keys.farthest) if keys.farthest else inf,
        no_echo=keys.no_echo,
    )
