"""Correlations and interpolation in ln p."""

import numpy as np

from hybridvar.arrays import Array, leading_root
from hybridvar.geometry import Correlation


def vertical_root(log_pressure: Array, correlation: Correlation, discard: float) -> Array:
    """The leading eigenvectors (levels, modes) of a correlation in ln p, renormalised to a unit diagonal.

    A length of zero leaves the levels uncorrelated.
    """
    if correlation.length == 0:
        return np.eye(len(log_pressure))
    return leading_root(correlation(log_pressure[:, None] - log_pressure), discard, unit_diagonal=True)


def interpolation_matrix(source: Array, target: Array) -> Array:
    """Linear interpolation in ln p between two sets of pressures, (target, source); zero beyond the source."""
    order = np.argsort(source)
    columns = [np.interp(np.log(target), np.log(source[order]), row[order], 0, 0) for row in np.eye(len(source))]
    return np.stack(columns, axis=1)
