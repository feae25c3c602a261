"""Name the columns and the limits that the readers have in common."""

import re

import numpy as np

from hybridvar.arrays import Array

SOURCE_STATUS = "source_status"  # a column with the status that its file gives a row: one of the next four, or ''
FLAGGED = "flagged"
DUPLICATE = "duplicate"
NO_DIRECTION = "variable"  # of the direction of a variable wind, whose speed counts alone
AT_LEAST = "at_least"  # of a value that is only a lower limit, such as a visibility of 10 km or more
PERIOD = "period"  # a column, in s, with the time that a sum or an extreme is taken over. It ends at the row's time.
ALTITUDE = "height_above_sea_level"  # a column, in m, that places a report which has no pressure
MEASUREMENT_ERROR = "measurement_error"  # a column with the part of an error that is the instrument's alone
INSTRUMENT = "instrument"  # a column with the name of a radiance's instrument, such as amsua
SATELLITE = "satellite"  # and one with the name of its satellite, or else its WMO number
QUALITY = "quality_indicator"  # a column with the confidence in a satellite wind, in %
SOURCE = "_source"  # a column with the number of the table that a row came from
NO_PRESSURE = 0.0  # of a report from off the ground that has none: it is then rejected, not put at the surface
MAST = 10.5  # m: a report no higher than this above its station is a surface report
HIGHEST_STATION = 5500.0  # m
RADIANCE_NAME = re.compile(r"brightness_?temperature(?:_(\d+))?", re.IGNORECASE)  # IODA's, with any channel
WORST_GOOD_MARK = 3  # on NCEP's scale of quality, which DART and IODA both carry


def flagged(where: Array) -> Array:
    """Return the column `SOURCE_STATUS` in which the rows `where` are flagged, and the others have no status."""
    return np.where(where, FLAGGED, "")
