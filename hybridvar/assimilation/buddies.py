"""The buddy check: each report against what the others predict of it.

With S = HBHᵀ + R and z = S⁻¹d, a report is |z_i| / √(S⁻¹)_ii standard deviations from that prediction.
"""

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.assimilation.among_reports import Observed, local_covariances
from hybridvar.assimilation.scheme import Scheme


def _outliers(covariance: Array, innovation: Array, threshold: float) -> Array:
    """Return which of some innovations with this covariance fail.

    The worst goes first, and the rest are then judged without it, so that it takes no neighbour with it.
    """
    precision = scipy.linalg.inv(covariance, check_finite=False)
    weights = precision @ innovation
    rejected = np.zeros(len(innovation), bool)
    while True:
        deviation = np.sqrt(np.where(rejected, np.inf, np.maximum(precision.diagonal(), 1e-300)))
        size = np.abs(weights) / deviation
        worst = size.argmax()
        if not size[worst] > threshold:
            return rejected
        rejected[worst] = True
        regression = precision[worst] / precision[worst, worst]
        weights = weights - regression * weights[worst]
        precision -= np.outer(regression, precision[worst])


def buddy_check(scheme: Scheme, observed: Observed, innovation: Array, threshold: float) -> Array:
    """Return which reports lie more than `threshold` standard deviations from what their neighbours predict."""
    rejected = np.zeros(len(innovation), bool)
    standardised = innovation / observed.reports.error
    for block in local_covariances(scheme, observed):
        rejected[block.core] = _outliers(block.covariance, standardised[block.rows], threshold)[: len(block.core)]
    return rejected
