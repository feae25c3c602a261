"""Build the microwave sounders: the built-in ones, with the changes and the additions of `observations.instruments`."""

from dataclasses import replace
from typing import Any

import numpy as np

from hybridvar.config.instruments import ChannelKeys, gigahertz
from hybridvar.config.observations import ObservationKeys
from hybridvar.errors import InputError, concerning
from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS, Channel, Instrument, bare_name

_FREQUENCIES = 1.0, 1000.0  # GHz, within which the absorption holds


def _channel(number: int, keys: ChannelKeys, built_in: Channel | None) -> Channel:
    """Return a new channel, or a built-in one with the keys that are given."""
    if built_in is None and not (keys.frequency and keys.width):
        raise InputError("a new channel needs its frequency and its width.")
    given: dict[str, Any] = {key: value for key, value in keys if value is not None}
    given |= {key: gigahertz(given[key]) for key in ("frequency", "width") if key in given}
    if keys.offsets is not None:
        given["offsets"] = tuple(map(gigahertz, keys.offsets))
    channel = replace(built_in or Channel(number, 0.0, (), 0.0, "V", np.nan), **given)
    lowest, highest = _FREQUENCIES
    frequencies, _ = channel.quadrature()
    if frequencies.min() < lowest or frequencies.max() > highest:
        raise InputError(f"its passbands must lie within {lowest:g} to {highest:g} GHz.")
    return channel


def instruments_of(keys: ObservationKeys) -> tuple[Instrument, ...]:
    """Return every instrument whose brightness temperatures the built-in operator gives."""
    instruments = {instrument.name: instrument for instrument in INSTRUMENTS}
    for name, entries in keys.instruments.items():
        instrument = instruments.get(bare_name(name), Instrument(name, ()))
        channels = {channel.number: channel for channel in instrument.channels}
        for number, entry in entries.items():
            with concerning(f"observations.instruments.{name}.{number}"):
                channels[number] = _channel(number, entry, channels.get(number))
        instruments[bare_name(name)] = replace(instrument, channels=tuple(channels.values()))
    return tuple(instruments.values())
