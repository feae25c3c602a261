"""Read winds that satellites derive from the motion of cloud or vapour: WMO's 3 10 014 and 3 10 077, and ECMWF's.

A report's first pressure, direction and speed are its result. Any later ones are the steps that led to it.
"""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.formats import satellites
from hybridvar.io.observations.formats.bufr import marks
from hybridvar.io.observations.formats.bufr.message import Message, Template
from hybridvar.io.observations.formats.columns import NO_PRESSURE, QUALITY, SATELLITE, SOURCE_STATUS, flagged
from hybridvar.quantities import DIRECTION, SI, SPEED

# A wind has several confidences, each from an "application". The best is one that owes nothing to a forecast.
_STANDARD_APPLICATIONS = 5, 4, 2, 6, 1  # of code table 0 01 044, the best first. The others are no quality indicators.
_APPLICATION_BY_CENTRE = {254: 2, 160: 1, 34: 102}  # in the older templates: that of EUMETSAT, of NESDIS and of JMA


def _standard_quality(message: Message) -> Array:
    """Return each wind's quality indicator from a message that lists its confidences by standard application."""
    applications = message.numbers("standardGeneratingApplication")
    confidences = message.numbers("percentConfidence")[:, : applications.shape[1]]
    quality = np.full(message.report_count, np.nan)
    for application in _STANDARD_APPLICATIONS:
        given = np.fmax.reduce(np.where(applications == application, confidences, np.nan), axis=1)
        quality = np.where(np.isnan(quality), given, quality)
    return quality


def _attached_quality(message: Message) -> Array:
    """Return each wind's quality indicator from the confidences that a bitmap attaches to its speed.

    They come in the order of their applications. The first counts, unless the centre is known to have a better one.
    """
    first = message.attribute("windSpeed", "percentConfidence")
    applications = list(dict.fromkeys(message.numbers("generatingApplication")[0]))
    best = _APPLICATION_BY_CENTRE.get(message.first("centre")[0])
    if best not in applications:
        return first
    preferred = message.attribute("windSpeed", "->".join(["percentConfidence"] * (1 + applications.index(best))))
    return np.where(np.isnan(preferred), first, preferred)


def _read(message: Message) -> pd.DataFrame:
    """Return a row for the speed of each wind, and then one for the direction of each."""
    is_standard = message.has("standardGeneratingApplication")
    verdicts = marks.BY_DESCRIPTOR[33035](message.attribute("windSpeed", "manualAutomaticQualityControl"))
    method = message.first("satelliteDerivedWindComputationMethod")
    winds = pd.DataFrame(
        {
            "latitude": message.first("latitude"),
            "longitude": message.first("longitude"),
            "pressure": np.nan_to_num(message.first("pressure"), nan=NO_PRESSURE),
            "time": message.times(),
            "type": satellites.SATELLITE_WIND,
            SATELLITE: satellites.names_for(message.first("satelliteIdentifier"), satellites.SATELLITES),
            "zenith_angle": np.abs(message.first("satelliteZenithAngle")),
            "wind_method": satellites.names_for(method, satellites.WIND_METHODS, "other"),
            QUALITY: _standard_quality(message) if is_standard else _attached_quality(message),
            SOURCE_STATUS: flagged(verdicts > 0),
        }
    )
    values = {SPEED: message.first("windSpeed"), DIRECTION: message.first("windDirection")}
    is_given = np.isfinite(values[SPEED] + values[DIRECTION])
    return pd.concat(winds.assign(variable=name, value=values[name], units=SI[name])[is_given] for name in values)


SATELLITE_WINDS = Template(
    holds="satellite winds", categories=(5,), matches=lambda message: message.has("windSpeed"), read=_read
)
