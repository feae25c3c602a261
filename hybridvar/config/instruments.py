"""Define the keys under `observations.instruments`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from hybridvar.config.values import Listed, Positive, Section, checked_by
from hybridvar.errors import InputError
from hybridvar.units import number_and_unit

_IN_GIGAHERTZ = {"Hz": 1e-9, "kHz": 1e-6, "MHz": 1e-3, "GHz": 1.0}


def gigahertz(frequency: object) -> float:
    """Read a frequency such as "53.596 GHz" or "170 MHz", and return it in GHz."""
    value, unit = number_and_unit(frequency, "53.596 GHz")
    if unit not in _IN_GIGAHERTZ or not value > 0:
        raise InputError(
            f"'{frequency}' is no frequency. Give one that is greater than 0, as in 53.596 GHz or 170 MHz."
        )
    return value * _IN_GIGAHERTZ[unit]


Frequency = Annotated[Any, checked_by(gigahertz)]


class ChannelKeys(Section):
    """The keys of one channel of a microwave sounder. A built-in channel keeps those that are left out."""

    frequency: Frequency | None = None
    """The centre, from 1 to 1000 GHz. A new channel needs it."""
    width: Frequency | None = None
    """The width of one passband. A new channel needs it."""
    offsets: Annotated[list[Frequency], Listed, Field(max_length=2)] | None = None
    """Each splits every passband in two, that far to either side."""
    polarisation: Literal["V", "H"] | None = None
    """The polarisation at nadir. A new channel has `V`."""
    error: Positive | None = None
    """The default error, in K."""
    cloud: Positive | None = None
    """For a window channel: the departure in K that shows [cloud or rain](satellites.md#cloud-and-rain)."""
