"""Read the fields, such as the orography, by which points are more or less alike."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import Feature
from hybridvar.io.fields.conventions import attribute, long_dimensions
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.missing import is_missing


def _single_level(layout: Layout, name: str) -> tuple[Array, str]:
    """Return the values (ny, nx) and the units of a variable of the background that has one level."""
    background = layout.background
    if name not in background.variables:
        advice = "Name it as input.orography." if name == "orography" else suggest(name, background.data_vars)
        raise InputError(f"the fields have no '{name}'. {advice}")
    array = background[name]
    if array.dtype.kind not in "fiub" or set(long_dimensions(array)) != set(layout.frame.dimensions):
        raise InputError("must be one level of numbers on the analysed grid.")
    return layout.frame.values(array).astype(float), attribute(array, "units")


def read_feature(layout: Layout, name: str, orography: Array | None) -> Feature:
    """Read a variable of the background as a feature for similarity.

    The name 'orography' means the array `orography` (m), if there is one, whatever its file calls it. Values may be
    missing only where the state is masked on all levels. There they become the feature's least value.
    """
    with concerning(f"similarity.{name}"):
        if name == "orography" and orography is not None:
            values = orography
            units = "m"
        else:
            values, units = _single_level(layout, name)
        missing = is_missing(values)
        is_analysed = True if layout.mask is None else ~layout.mask.all(axis=0)
        if count := np.sum(missing & is_analysed):
            raise InputError(f"is missing at {count} points that are analysed. Fill it in.")
    least = 0 if missing.all() else values[~missing].min()
    return Feature(np.where(missing, least, values), units)
