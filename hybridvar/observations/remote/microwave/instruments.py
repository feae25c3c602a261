"""Describe each microwave sounder as a table of channels.

The passbands are the instruments' nominal ones. The errors are round figures for clear sky, after bias correction.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array

INSTRUMENT = "instrument"  # the column that names it
_POINTS_IN_PASSBAND = 5  # at which a line-by-line mean has converged to about 0.001 K
_POINTS_IN_CHANNEL = 13  # at least, so that the fast form has a choice


@dataclass(frozen=True)
class Channel:
    """A Channel holds the passbands of one channel, in GHz, and what is expected of its reports."""

    number: int
    frequency: float  # at the centre
    offsets: tuple[float, ...]  # each of which splits every passband in two, that far to either side
    width: float  # of one passband
    polarisation: str  # V or H at nadir. It turns as the instrument scans across its track.
    error: float  # K: the default standard deviation, or NaN
    cloud: float = np.inf  # K: for a window channel, the departure from clear sky that shows cloud or rain

    def quadrature(self) -> tuple[Array, Array]:
        """Return Gauss's frequencies in all the passbands, and their weights in the channel's mean."""
        centres = np.array([self.frequency])
        for offset in self.offsets:
            centres = np.concatenate([centres - offset, centres + offset])
        nodes, weights = np.polynomial.legendre.leggauss(max(_POINTS_IN_PASSBAND, _POINTS_IN_CHANNEL // len(centres)))
        frequencies = centres[:, None] + nodes * self.width / 2
        return frequencies.ravel(), np.tile(weights, len(centres)) / (2 * len(centres))


@dataclass(frozen=True)
class Scattering:
    """A Scattering names two window channels, of which ice and large drops darken the second more than the first."""

    lower: int  # the channel of the lower frequency
    higher: int
    threshold: float  # K, by which the first must be warmer to show them


@dataclass(frozen=True)
class Instrument:
    """An Instrument is a microwave sounder that scans across its track."""

    name: str
    channels: tuple[Channel, ...]
    scattering: Scattering | None = None

    @property
    def numbers(self) -> list[int]:
        """Return the number of each channel."""
        return [channel.number for channel in self.channels]


_STRATOSPHERE = 57.290344  # GHz, between two lines of oxygen
_AMSUA = (
    Channel(1, 23.8, (), 0.27, "V", 2.5),
    Channel(2, 31.4, (), 0.18, "V", 2.2, cloud=8.0),
    Channel(3, 50.3, (), 0.18, "V", 2.0, cloud=5.0),
    Channel(4, 52.8, (), 0.4, "V", 0.55),
    Channel(5, 53.596, (0.115,), 0.17, "H", 0.3),
    Channel(6, 54.4, (), 0.4, "H", 0.25),
    Channel(7, 54.94, (), 0.4, "V", 0.25),
    Channel(8, 55.5, (), 0.33, "H", 0.25),
    Channel(9, _STRATOSPHERE, (), 0.33, "H", 0.25),
    Channel(10, _STRATOSPHERE, (0.217,), 0.078, "H", 0.35),
    Channel(11, _STRATOSPHERE, (0.3222, 0.048), 0.036, "H", 0.4),
    Channel(12, _STRATOSPHERE, (0.3222, 0.022), 0.016, "H", 0.55),
    Channel(13, _STRATOSPHERE, (0.3222, 0.01), 0.008, "H", 0.8),
    Channel(14, _STRATOSPHERE, (0.3222, 0.0045), 0.003, "H", 2.0),
    Channel(15, 89.0, (), 2.0, "V", 3.5),
)
_ATMS = (
    Channel(1, 23.8, (), 0.27, "V", 4.5),
    Channel(2, 31.4, (), 0.18, "V", 4.5, cloud=8.0),
    Channel(3, 50.3, (), 0.18, "H", 4.5, cloud=5.0),
    Channel(4, 51.76, (), 0.4, "H", 2.5),
    Channel(5, 52.8, (), 0.4, "H", 0.55),
    Channel(6, 53.596, (0.115,), 0.17, "H", 0.3),
    Channel(7, 54.4, (), 0.4, "H", 0.3),
    Channel(8, 54.94, (), 0.4, "H", 0.4),
    Channel(9, 55.5, (), 0.33, "H", 0.4),
    Channel(10, _STRATOSPHERE, (), 0.33, "H", 0.4),
    Channel(11, _STRATOSPHERE, (0.217,), 0.078, "H", 0.45),
    Channel(12, _STRATOSPHERE, (0.3222, 0.048), 0.036, "H", 0.45),
    Channel(13, _STRATOSPHERE, (0.3222, 0.022), 0.016, "H", 0.55),
    Channel(14, _STRATOSPHERE, (0.3222, 0.01), 0.008, "H", 0.8),
    Channel(15, _STRATOSPHERE, (0.3222, 0.0045), 0.003, "H", 2.0),
    Channel(16, 88.2, (), 2.0, "V", 4.0),
    Channel(17, 165.5, (), 3.0, "H", 4.0, cloud=10.0),
    Channel(18, 183.31, (7.0,), 2.0, "H", 3.5),
    Channel(19, 183.31, (4.5,), 2.0, "H", 3.0),
    Channel(20, 183.31, (3.0,), 1.0, "H", 3.0),
    Channel(21, 183.31, (1.8,), 1.0, "H", 3.0),
    Channel(22, 183.31, (1.0,), 0.5, "H", 3.0),
)
_MHS = (
    Channel(1, 89.0, (), 2.8, "V", 2.5, cloud=15.0),
    Channel(2, 157.0, (), 2.8, "V", 2.5, cloud=10.0),
    Channel(3, 183.311, (1.0,), 0.5, "H", 2.5),
    Channel(4, 183.311, (3.0,), 1.0, "H", 2.0),
    Channel(5, 190.311, (), 2.2, "V", 2.0),
)
INSTRUMENTS = (
    Instrument("amsua", _AMSUA, Scattering(1, 15, 5.0)),
    Instrument("atms", _ATMS, Scattering(16, 17, 15.0)),
    Instrument("mhs", _MHS, Scattering(1, 2, 15.0)),
)


def bare_name(name: str) -> str:
    """Return a name in lower case, and without its punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def instrument_named(name: object, instruments: Iterable[Instrument]) -> Instrument | None:
    """Return the instrument that reports call by this name, as in amsua, AMSU-A or amsua_n19, or None if none is."""
    if not isinstance(name, str):
        return None
    by_name = {bare_name(instrument.name): instrument for instrument in instruments}
    without_satellite = re.split(r"[_ ]", name.strip())[0]
    return by_name.get(bare_name(name)) or by_name.get(bare_name(without_satellite))
