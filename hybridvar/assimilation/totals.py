"""Compute the sums over each field by which the summary describes an analysis, in memory or streamed."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.filters.rescaling import centred, variance

_CENTRED = 250_000  # values, which stay in the processor's cache
# The largest increment, the members' unmasked area, and their variance over it before and after.
TOTALS = np.dtype([(name, float) for name in ("largest", "area", "background", "analysis")])


def _variance_of_members(members: Array) -> Array:
    """Return the variance of members (K, ny, nx), of which only a few rows are centred at a time."""
    pieces = np.array_split(members, members.size // _CENTRED + 1, axis=1)
    return np.concatenate([variance(centred(piece.astype(float))) for piece in pieces])


def field_totals(
    area: Array, mask: Array | None, increment: Array, perturbations: Array | None, members: Array | None
) -> Array:
    """Return a row of `TOTALS` for each field."""
    totals = np.full(len(increment), np.nan, TOTALS)
    for number, row in enumerate(totals):
        weight = area if mask is None else area * ~mask[number]
        row["largest"] = np.abs(increment[number]).max()
        row["area"] = weight.sum()
        if perturbations is not None:
            row["background"] = np.sum(variance(perturbations[:, number]) * weight)
        if members is not None:
            row["analysis"] = np.sum(_variance_of_members(members[:, number]) * weight)
    return totals
