"""Read the zenith total delays of ground-based GNSS from BUFR's template 3 07 022."""

import numpy as np
import pandas as pd

from hybridvar.io.observations.formats.bufr.message import Message, Template
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR, SOURCE_STATUS, flagged
from hybridvar.quantities import SI, ZENITH_DELAY

_DELAY = "atmosphericPathDelayInSatelliteSignal"
_POOR_DELAY = 0x200  # the first bit of flag table 0 33 038
_ZENITH = 90  # degrees of elevation


def _read(message: Message) -> pd.DataFrame:
    """Return a row for each report that has a delay towards the zenith. Those towards single satellites are left."""
    is_zenith = message.numbers("elevation") == _ZENITH
    reports = np.arange(message.report_count)
    path = is_zenith.argmax(axis=1)
    errors = message.numbers("estimatedErrorInAtmosphericPathDelay")
    flags = np.nan_to_num(message.first("qualityFlagsForGroundBasedGnssData")).astype(int)
    table = pd.DataFrame(
        {
            "variable": ZENITH_DELAY,
            "value": message.numbers(_DELAY)[reports, path],
            "units": SI[ZENITH_DELAY],
            MEASUREMENT_ERROR: errors[reports, path] if errors.size else np.nan,
            "latitude": message.first("latitude"),
            "longitude": message.first("longitude"),
            "elevation": message.first("heightOfStation", "heightOfStationGroundAboveMeanSeaLevel"),
            "time": message.times(),
            "station": message.texts("stationOrSiteName"),
            "type": "gnss",
            SOURCE_STATUS: flagged(flags & _POOR_DELAY > 0),
        }
    )
    return table[is_zenith.any(axis=1) & table["value"].notna()]


DELAYS = Template(
    holds="the zenith total delays of GNSS stations",
    categories=[0, 1],
    matches=lambda message: message.has(_DELAY) and message.has("elevation"),
    read=_read,
)
