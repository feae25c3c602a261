"""Invert S = HBHᵀ + R roughly from its local blocks, to precondition the solver that works among the observations.

Each block of reports is regressed on its neighbours in the blocks before it (Vecchia 1988). The residuals of those
regressions, whitened, are W d, and WᵀW is near the inverse of S. It is the inverse itself if there is only one block.
"""

from functools import cache, partial

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.assimilation.among_reports import Neighbourhood, local_covariances
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.variational.conjugate import LinearMap
from hybridvar.variational.dual import Preconditioner

_ENTRIES = 2_000_000  # of all blocks together, by which their size is chosen
_BLOCK_SIZES = 64, 512  # the least and the most

Factor = tuple[Array, Array]  # some reports, and the rows of W that have them for their columns


def _factor(block: Neighbourhood, is_earlier: Array) -> Factor:
    """Regress the core of a block on those of its neighbours that come earlier."""
    count = len(block.core)
    order = np.concatenate([np.flatnonzero(is_earlier[block.rows]), np.arange(count)])
    covariance = block.covariance[np.ix_(order, order)]
    try:
        root = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
    except np.linalg.LinAlgError:  # by rounding, among reports that are nearly exact
        root = np.diag(np.sqrt(np.diag(covariance)))
    of_core = np.eye(len(order))[:, -count:]
    return block.rows[order], scipy.linalg.solve_triangular(root, of_core, trans="T", lower=True, check_finite=False).T


def _applied(factors: list[Factor], vector: Array) -> Array:
    """Return WᵀW times a vector. Any padding after its reports holds zeros, and stays so."""
    product = np.zeros(len(vector))
    for rows, factor in factors:
        product[rows] += (factor @ vector[rows]) @ factor
    return product


def _approximate_inverse(scheme: Scheme, departures: Departures) -> LinearMap:
    """Return the map WᵀW, for values of the used reports over their errors."""
    count = len(departures.used)
    size = int(np.clip(_ENTRIES // count, *_BLOCK_SIZES))
    is_earlier = np.zeros(count, bool)
    factors = []
    for block in local_covariances(scheme, departures.observed(departures.used), core_size=size):
        factors.append(_factor(block, is_earlier))
        is_earlier[block.core] = True
    return partial(_applied, factors)


def preconditioner_of(scheme: Scheme, departures: Departures) -> Preconditioner | None:
    """Return the preconditioner of an analysis, which all its outer loops share, or None if its errors are correlated.

    The solver's variables are then mixtures of the reports.
    """
    if departures.error.decorrelation is not None:
        return None
    return cache(partial(_approximate_inverse, scheme, departures))
