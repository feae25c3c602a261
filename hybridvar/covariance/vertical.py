"""Correlate levels, and interpolate between them, in ln p."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Correlation
from hybridvar.matrices import leading_root


def vertical_root(log_pressure: Array, correlation: Correlation, discard: float) -> Array:
    """Return a root (levels, modes) of a correlation in ln p, from its eigenvalues above `discard`.

    It is renormalised to a unit diagonal. A length of zero leaves the levels uncorrelated.
    """
    if correlation.length == 0:
        return np.eye(len(log_pressure))
    return leading_root(correlation(log_pressure[:, None] - log_pressure), discard, unit_diagonal=True)


def interpolation_matrix(source: Array, target: Array) -> Array:
    """Return the matrix (target, source) that interpolates linearly in ln p. It is zero beyond the source pressures."""
    order = np.argsort(source)
    columns = [
        np.interp(np.log(target), np.log(source[order]), impulse[order], left=0, right=0)
        for impulse in np.eye(len(source))
    ]
    return np.stack(columns, axis=1)
