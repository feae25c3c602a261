"""Say what the quality marks of WMO's BUFR tables mean. The verdict on a value is `BAD`, `SUSPECT` or else 0."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.quantities import DEW_POINT, DIRECTION, SEA_LEVEL, SPEED, SURFACE_PRESSURE, TEMPERATURE, U, V

SUSPECT = 1
BAD = 2
_LEAST_CONFIDENCE = 50  # %
_LARGE_FILE = 100  # values
_NEARLY_ALL = 0.9

Judge = Callable[[Array], Array]  # from marks to verdicts


def _codes(suspect: Sequence[int] = (), bad: Sequence[int] = ()) -> Judge:
    """Return the judge for a code table, in which these figures mean suspect or bad."""
    return lambda marks: SUSPECT * np.isin(marks, suspect) + BAD * np.isin(marks, bad)


def _by_confidence(percent: Array) -> Array:
    """Return the verdicts for confidences in %."""
    return BAD * (percent < _LEAST_CONFIDENCE)


_FOUR_GRADES = _codes(suspect=[1], bad=[2, 3])
_GTSPP = _codes(bad=[3, 4])
BY_DESCRIPTOR: dict[int, Judge] = {
    33002: _codes(suspect=[1]),
    33003: _FOUR_GRADES,
    33007: _by_confidence,
    33015: _codes(bad=[*range(1, 13), 14]),  # the check that a sonde's value failed
    33020: _codes(suspect=[1, 2], bad=[3]),
    33021: _codes(bad=[1]),
    33035: _codes(suspect=[6], bad=[2, 3, 4, 7, 8]),
    33050: _GTSPP,
}
BY_SIGNIFICANCE: dict[int, Judge] = {  # of an associated field, by code table 0 31 021
    1: _codes(bad=[1]),
    2: _FOUR_GRADES,
    5: _codes(suspect=[1], bad=[3, 4, 5, 6]),
    6: _GTSPP,
    7: _by_confidence,
    8: _codes(suspect=[1]),
    9: _codes(bad=[1]),
}
OF_THE_FOLLOWING = "qualityControlIndicationOfFollowingValue", "qualityOfFollowingValue"
OF_THE_PRECEDING = "qualityInformation"
ATTACHED = {  # the names of the marks that a bitmap, or an operator, can attach to an element
    *OF_THE_FOLLOWING,
    OF_THE_PRECEDING,
    "associatedField",
    "dataQualityCheckIndicator",
    "globalGtsppQualityFlag",
    "percentConfidence",
    "qualityControl",
}

OF_A_REPORT = "qualityInformationAwsData", "qualityOfBuoyLocation"
OF_A_FLIGHT_LEVEL = "aircraftRollAngleQuality", "moistureQuality"
_WINDS = [DIRECTION, SPEED, U, V]
# These are the bits of 0 33 005.
_STATION_BITS = {SURFACE_PRESSURE: 2, SEA_LEVEL: 2, **dict.fromkeys(_WINDS, 3), TEMPERATURE: 4, DEW_POINT: 6}
_STATION_BIT_COUNT = 30  # which are counted from the highest
_DUBIOUS_LOCATION = 2
_ROLLING = 1
_SOUND_MOISTURE = 0, 2  # of 0 33 026: measuring normally, and with a small relative humidity


def _is_suspect_by_its_station(elements: pd.DataFrame) -> pd.Series:
    """Tell which values an automatic station has itself marked as suspect."""
    flags = elements["qualityInformationAwsData"].astype(float).fillna(0)
    bit = elements["variable"].map(_STATION_BITS).astype(float)
    return flags // 2 ** (_STATION_BIT_COUNT - bit) % 2 == 1


def is_condemned(elements: pd.DataFrame) -> pd.Series:
    """Tell which values of a file are bad or suspect, by their 'verdict' and by the marks of their report or level.

    A suspicion that falls on nearly all of a large file is of its kind of report, and singles out none.
    """
    variable = elements["variable"]
    moisture = elements["moistureQuality"]
    is_bad = variable.isin(_WINDS) & (elements["aircraftRollAngleQuality"] == _ROLLING)
    is_bad |= (variable == DEW_POINT) & moisture.notna() & ~moisture.isin(_SOUND_MOISTURE)
    is_bad |= _is_suspect_by_its_station(elements) | (elements["qualityOfBuoyLocation"] == _DUBIOUS_LOCATION)

    verdicts = elements[["verdict", "verdict_on_level", "verdict_on_place"]].max(axis=1)
    if len(verdicts) < _LARGE_FILE or (verdicts == SUSPECT).mean() < _NEARLY_ALL:
        return is_bad | (verdicts >= SUSPECT)
    warn("Nearly all values of a BUFR file are marked as suspect. They are used all the same, so check their errors.")
    return is_bad | (verdicts >= BAD)
