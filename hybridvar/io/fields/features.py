"""The fields by which points are more or less alike."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import Feature
from hybridvar.io.fields.conventions import attribute, long_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.missing import is_missing


def read_feature(layout: Layout, name: str, orography: Array | None) -> Feature:
    """The word `orography` means the one that was found, whatever its name."""
    fields = layout.background
    with concerning(f"similarity.{name}"):
        if name == "orography" and orography is not None:
            values, units = orography, "m"
        elif name not in fields.variables:
            advice = "Name it as input.orography." if name == "orography" else suggest(name, fields.data_vars)
            raise InputError(f"the fields have no '{name}'. {advice}")
        else:
            array, dims = fields[name], set(layout.frame.dimensions)
            if array.dtype.kind not in "fiub" or set(long_dimensions(array)) != dims:
                raise InputError("must be one level of numbers on the analysed grid.")
            values, units = layout.frame.values(array).astype(float), attribute(array, "units")
        missing = is_missing(values)
        if count := np.sum(missing & (True if layout.mask is None else ~layout.mask.all(axis=0))):
            raise InputError(f"is missing at {count} points that are analysed. Fill it in.")
    return Feature(np.where(missing, values[~missing].min() if not missing.all() else 0, values), units)
