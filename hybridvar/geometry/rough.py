"""This module takes the exponential and the SOAR correlation apart into Gaussians, whose roots every grid has.

Both are Matérn's functions, of order ν = 1/2 and 3/2. Each is exactly the mean of exp(−r²/2ℓ²) over lengths ℓ whose
logarithm has the density (ℓ/L)^2ν exp(−ℓ²/2L²). The trapezoidal rule takes that mean with an error in proportion to
exp(−π²/2h), for a step h in ln ℓ.
"""

import numpy as np

from hybridvar.geometry.correlation import Correlation, GaussianSum
from hybridvar.geometry.grid import Grid

_ORDERS = {"exponential": 0.5, "soar": 1.5}
_ERROR_FACTORS = {"exponential": 4, "soar": 40}  # on exp(−π²/2h)
_ERROR_IN_DISCARDS = 100  # the error of the sum, over the share of the variance that a truncation may drop
_LEAST_ERROR = 1e-5
_SMALL_GRID = 150**2  # points, up to which every scale of the grid is kept
_LEAST_ERROR_IF_LARGE = 8e-3
_FINEST_IN_LENGTH = 10  # on a larger grid, the shortest Gaussian is this many times shorter than L
_FINEST_IN_DOMAIN = 100  # or than the domain, if that gives a shorter one
_RUNGS = np.arange(-60, 60)
_LONG_ON_THE_GLOBE = 450e3  # m, from which the root of a sum of Gaussians is as cheap as that of the shortest

Parts = list[tuple[float, Correlation]]  # of one correlation, each with its share of the variance


def _shortest_length(grid: Grid, correlation: Correlation, error: float) -> float:
    """Return the length of the Gaussian that takes the variance of all shorter ones."""
    uncorrelated = min(grid.spacing) / Correlation(1.0).reach(error)  # between neighbouring points
    if grid.size <= _SMALL_GRID:
        return uncorrelated
    return max(uncorrelated, min(correlation.length / _FINEST_IN_LENGTH, grid.extent / _FINEST_IN_DOMAIN))


def _with_long_parts_summed(parts: Parts) -> Parts:
    """Join the long Gaussians into one part, since each root adds to the time of compiling.

    That pays only round the globe, where a long reach needs no extension zone.
    """
    long_parts = [(share, part.length) for share, part in parts if part.length >= _LONG_ON_THE_GLOBE]
    if len(long_parts) < 2:
        return parts
    shares, lengths = np.transpose(long_parts)
    summed = GaussianSum(float(lengths[0]), weights=tuple(shares / shares.sum()), ratios=tuple(lengths / lengths[0]))
    return [*parts[: -len(long_parts)], (float(shares.sum()), summed)]


def affordable_parts(grid: Grid, correlation: Correlation, discard: float) -> Parts:
    """Return correlations whose roots are cheap on this grid, with the shares by which they sum to the given one.

    The shares sum to 1. A smooth correlation is its own only part, and so is one whose root the grid can afford.
    """
    if correlation.shape not in _ORDERS or grid.affords_all_waves(correlation.reach(discard)):
        return [(1.0, correlation)]
    error = max(_ERROR_IN_DISCARDS * discard, _LEAST_ERROR if grid.size <= _SMALL_GRID else _LEAST_ERROR_IF_LARGE)
    step = np.pi**2 / (2 * np.log(_ERROR_FACTORS[correlation.shape] / error))
    lengths = _shortest_length(grid, correlation, error) * np.exp(step * _RUNGS)
    ratios = lengths / correlation.length
    density = ratios ** (2 * _ORDERS[correlation.shape]) * np.exp(-(ratios**2) / 2)
    shares = np.bincount(np.maximum(_RUNGS, 0), density / density.sum())
    is_kept = shares > error / 8
    kept = zip(shares[is_kept] / shares[is_kept].sum(), lengths[_RUNGS >= 0][is_kept], strict=True)
    parts = [(float(share), Correlation(float(length))) for share, length in kept]
    return _with_long_parts_summed(parts) if grid.goes_round_the_globe else parts
