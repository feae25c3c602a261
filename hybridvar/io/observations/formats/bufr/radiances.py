"""Read brightness temperatures from BUFR: ATOVS's templates 3 10 008 to 3 10 010, ATMS's 3 10 061, and their like."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.io.observations.formats import satellites
from hybridvar.io.observations.formats.bufr.message import Message, Template
from hybridvar.io.observations.formats.columns import INSTRUMENT, SATELLITE, SOURCE_STATUS, flagged
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.bias_predictors import SCAN_ANGLE, SCAN_POSITION
from hybridvar.quantities import BRIGHTNESS_TEMPERATURE
from hybridvar.quantities.ground import LAND_FRACTION, SEA_ICE_FRACTION

_ATOVS_CHANNEL = "tovsOrAtovsOrAvhrrInstrumentationChannelNumber"
_ATOVS_SENSORS = {0: "hirs", 1: "msu", 2: "ssu", 3: "amsua", 4: "amsub", 5: "avhrr", 6: "ssmi", 11: "mhs"}  # 0 02 048
# Code table 0 02 150 numbers the channels of all those instruments in one row. So many come before each one's first.
_CHANNELS_BEFORE = {"msu": 20, "ssu": 24, "amsua": 27, "amsub": 42, "mhs": 42, "avhrr": 47}
# These are by code table 0 13 040. A coast counts as half land, and possible ice as half ice.
_LAND_BY_FLAG = {0: 1.0, 2: 0.5, 3: 0.0, 4: 0.0, 5: 0.0, 6: 0.5, 8: 1.0, 9: 0.0, 10: 1.0, 11: 1.0, 12: 1.0}
_ICE_BY_FLAG = {3: 1.0, 4: 0.5, 5: 0.0, 9: 1.0}

# Each flag table has its width, and the bits that say that a value was not calibrated or not located, or is in doubt.
# That some of the calibration's samples were bad is no such bit: real files have it on every value.
_FIELD_OF_VIEW = "fieldOfViewQualityFlagsForAtovs"  # whose bit n + 1 also condemns the channel n
_FLAGS_OF_A_FOOTPRINT = {
    "scanLineStatusFlagsForAtovs": (24, (1, 2, 4, 5)),
    "scanLineQualityFlagsForAtovs": (24, (2, 3, 4, 5, 7, 10, 11, 12, 13, 16, 17)),
    _FIELD_OF_VIEW: (24, (22, 23)),
    "scanLevelQualityFlags": (20, (14, 16, 17, 18, 19)),
}
_FLAGS_OF_A_CHANNEL = {"channelQualityFlagsForAtovs": (24, (1, 2, 3)), "channelDataQualityFlags": (12, (3, 4, 6, 7))}
_POOR_GEOLOCATION = 2, 3  # of code table 0 33 078


def _has_any(flags: Array, width: int, bits: Sequence[int | Array]) -> Array:
    """Tell which flags have any of these bits set, which count from 1 at the highest. A missing flag has none."""
    return np.any([np.nan_to_num(flags) // 2.0 ** (width - bit) % 2 == 1 for bit in bits], axis=0)


def _is_condemned(message: Message, channel: Array) -> Array:
    """Tell which values (footprints, channels) the message's own flags condemn."""
    of_footprint = np.isin(message.first("geolocationQuality"), _POOR_GEOLOCATION)
    for name, (width, bits) in _FLAGS_OF_A_FOOTPRINT.items():
        of_footprint |= _has_any(message.first(name), width, bits)
    is_bad = of_footprint[:, None] | _has_any(message.first(_FIELD_OF_VIEW)[:, None], 24, [channel + 1])
    for name, (width, bits) in _FLAGS_OF_A_CHANNEL.items():
        if message.has(name):
            is_bad |= _has_any(message.numbers(name)[:, : channel.shape[1]], width, bits)
    return is_bad


def _instruments(message: Message) -> Array:
    """Return the name of each footprint's instrument."""
    if message.has("satelliteSensorIndicator"):
        names = satellites.names_for(message.first("satelliteSensorIndicator"), _ATOVS_SENSORS, "sensor{}")
    else:
        names = satellites.names_for(message.first("satelliteInstruments"), satellites.INSTRUMENTS, "instrument{}")
    return np.where(names == "", satellites.UNKNOWN_INSTRUMENT, names)


def _channels(message: Message, instruments: Array) -> Array:
    """Return the instrument's own number of each channel, as (footprints, channels)."""
    if not message.has(_ATOVS_CHANNEL):
        return message.numbers("channelNumber")
    numbers = message.numbers(_ATOVS_CHANNEL)
    before = np.array([_CHANNELS_BEFORE.get(name, 0) for name in instruments])[:, None]
    return np.where(numbers > before, numbers - before, numbers)


def _temperatures(message: Message) -> Array:
    """Return the brightness temperatures (footprints, channels), or the antenna's if the message has only those."""
    brightness = message.numbers("brightnessTemperature")
    if np.isnan(brightness).all() and not np.isnan(antenna := message.numbers("antennaTemperature")).all():
        warn("Some radiances in BUFR have only antenna temperatures, which are taken for brightness temperatures.")
        return antenna
    return brightness


def _has_channels(message: Message) -> bool:
    """Tell whether a message has one temperature for each of its channels. ATOVS's last may have a radiance instead."""
    if not message.has("brightnessTemperature", "antennaTemperature"):
        return False
    count = _temperatures(message).shape[1]
    if message.has(_ATOVS_CHANNEL):
        return 0 <= message.numbers(_ATOVS_CHANNEL).shape[1] - count <= message.has("channelRadiance")
    return message.numbers("channelNumber").shape[1] == count > 0


def _read(message: Message) -> pd.DataFrame:
    """Return a row for each channel of each footprint that has a value."""
    instruments = _instruments(message)
    positions = message.first("fieldOfViewNumber")
    footprints = {
        "latitude": message.first("latitude"),
        "longitude": message.first("longitude"),
        "time": message.times(),
        "type": instruments,
        INSTRUMENT: instruments,
        SATELLITE: satellites.names_for(message.first("satelliteIdentifier"), satellites.SATELLITES),
        "zenith_angle": np.abs(message.first("satelliteZenithAngle")),
        SCAN_POSITION: positions,
        SCAN_ANGLE: satellites.scan_angles(instruments, positions),
    }
    if message.has("surfaceFlag"):
        footprints[LAND_FRACTION] = satellites.fractions_for(message.first("surfaceFlag"), _LAND_BY_FLAG)
        footprints[SEA_ICE_FRACTION] = satellites.fractions_for(message.first("surfaceFlag"), _ICE_BY_FLAG)
    elif message.has("landOrSeaQualifier"):
        qualifiers = message.first("landOrSeaQualifier")
        footprints[LAND_FRACTION] = satellites.fractions_for(qualifiers, satellites.LAND_BY_QUALIFIER)

    values = _temperatures(message)
    channels = _channels(message, instruments)[:, : values.shape[1]]
    is_given = np.isfinite(values) & (channels > 0)  # a template with room to spare is filled up with the channel 0
    footprint, _ = np.nonzero(is_given)
    return pd.DataFrame(
        {
            "variable": BRIGHTNESS_TEMPERATURE,
            "value": values[is_given],
            "units": "K",
            CHANNEL: channels[is_given].astype(int),
            **{name: column[footprint] for name, column in footprints.items()},
            SOURCE_STATUS: flagged(_is_condemned(message, np.nan_to_num(channels))[is_given]),
        }
    )


RADIANCES = Template(
    holds="brightness temperatures by channel", categories=(3, 12, 21), matches=_has_channels, read=_read
)
