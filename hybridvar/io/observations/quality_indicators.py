"""Find the satellite winds in which their producer has too little confidence."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.observations.cells import texts_of
from hybridvar.io.observations.formats.columns import QUALITY
from hybridvar.io.observations.formats.satellites import SATELLITE_WIND
from hybridvar.io.observations.metadata import column_in_rows

_LOWEST_BY_DEFAULT = 80.0  # %


def of_low_quality(table: pd.DataFrame, lowest: float | None) -> Array:
    """Tell which rows have a quality indicator under `lowest`, in %. One that has none passes.

    Without `lowest`, only reports of the type `satwind` are judged, by the default.
    """
    is_judged = (texts_of(table, "type") == SATELLITE_WIND).to_numpy(bool) | (lowest is not None)
    quality = column_in_rows(table, QUALITY, is_judged) if is_judged.any() else np.full(len(table), np.nan)
    if quality.dtype.kind != "f":
        raise InputError(f"the column '{QUALITY}' must hold numbers, in %.")
    if lowest != 0 and 0 < np.nanmax(quality, initial=0) <= 1:
        warn(f"No {QUALITY} is above 1, and they are read as %. If they are fractions, multiply them by 100.")
    return quality < (_LOWEST_BY_DEFAULT if lowest is None else lowest)
