"""Find the localisation that an ensemble's own sampling noise calls for (Ménétrier et al. 2015).

With sample covariances b of K independent Gaussian members, and means over the pairs of points at a distance r,

    C(r) = (K − 1) / ((K + 1)(K − 2)) · (K − 1 − mean(b_ii b_jj) / mean(b_ij²))
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from hybridvar.arrays import Array, random_stream, spread_out
from hybridvar.errors import InputError
from hybridvar.geometry import Correlation, Grid, Space
from hybridvar.geometry.correlation import GaussianSum

Pairs = tuple[Array, Array, Array]  # the flat indices of each pair of points, and its bin of distance
Summed = Callable[[Pairs, Array], Array]  # the sum of `pair_sums` over some fields

_FEWEST = 3  # members
_ANCHORS = 1024  # points that are paired in each thinning of the grid
_NEIGHBOURS = 28  # that each anchor is paired with
_MOST_SUBSETS = 32  # of the points, in each thinning
_THINNING = 4  # the factor by which each thinning has fewer points than the last
_SAME_PLACE = 1e-3  # of a grid spacing
_MOST_FIELDS = 48
_BINS_IN_OCTAVE = 5  # of distance
_LENGTHS = 2.0 ** (np.arange(-2, 4) / 2)  # of the Gaussians, in the distance at which C has fallen to half
_HALF = float(np.sqrt(2 * np.log(2)))  # that distance, for a Gaussian of length 1
_RIDGE = 0.02  # the penalty on the squares of the Gaussians' weights


@dataclass(frozen=True)
class Mixture(GaussianSum):
    """A Mixture is the smooth sum of Gaussians, with weights of either sign, that is fitted as a localisation."""

    ratios: tuple[float, ...] = tuple(_LENGTHS / _LENGTHS[0])

    @property
    def simple(self) -> Correlation:
        """Return the Gaussian that falls to half at the same distance."""
        return Correlation(self.length / _LENGTHS[0] / _HALF)


def _sampled_pairs(grid: Grid) -> tuple[Array, Array, Array]:
    """Return the flat indices of the first and the second point of some pairs, and their distances.

    Some anchors are paired with their neighbours in ever thinner subsets of the points, which gives all distances.
    """
    points = random_stream(0, "pairs").permutation(grid.size)
    places = grid.places_of(points)
    all_anchors = np.arange(min(_ANCHORS, len(points)))
    firsts = []
    seconds = []
    distances = []
    subset_size = len(points)
    while subset_size > 1:
        paired = min(_NEIGHBOURS, subset_size - 1) + 1  # the nearest may be the anchor itself
        subsets = min(len(points) // subset_size, _MOST_SUBSETS)
        for subset, anchors in enumerate(np.array_split(all_anchors, subsets)):
            start = subset * subset_size
            tree = KDTree(places[start : start + subset_size], boxsize=grid.box)
            distance, neighbour = tree.query(places[anchors], list(range(1, paired + 1)))
            firsts.append(points[anchors].repeat(paired))
            seconds.append(points[start + neighbour.ravel()])
            distances.append(distance.ravel())
        if subset_size <= _NEIGHBOURS + 1:
            break
        subset_size //= _THINNING
    distance = np.concatenate(distances)
    is_apart = distance > _SAME_PLACE * min(grid.spacing)
    return np.concatenate(firsts)[is_apart], np.concatenate(seconds)[is_apart], distance[is_apart]


@lru_cache(maxsize=2)
def _binned_pairs(grid: Grid) -> tuple[Pairs, Array, Array]:
    """Return the pairs in bins of their distance's logarithm, and each bin's mean distance and number of pairs."""
    first, second, distance = _sampled_pairs(grid)
    octaves = np.log2(distance / distance.min(initial=np.inf))
    _, bins = np.unique(np.round(_BINS_IN_OCTAVE * octaves), return_inverse=True)
    counts = np.bincount(bins)
    return (first, second, bins), np.bincount(bins, distance) / counts, counts


def pair_sums(pairs: Pairs, perturbations: Array) -> Array:
    """Return Σ b_ii b_jj and Σ b_ij² in each bin, (2, bins), for one field's perturbations (K, ny, nx).

    They are scaled so that every field counts alike.
    """
    first, second, bins = pairs
    by_point = np.ascontiguousarray(perturbations.reshape(len(perturbations), -1).T)
    variance = np.einsum("pk,pk->p", by_point, by_point)
    covariance = np.einsum("pk,pk->p", by_point[first], by_point[second])
    sums = np.stack([np.bincount(bins, variance[first] * variance[second]), np.bincount(bins, covariance**2)])
    return sums / (np.mean(variance**2) or 1)


def sums_in(perturbations: Array) -> Summed:
    """Return the function that adds up `pair_sums` over some fields of these perturbations (K, fields, ny, nx)."""

    def summed(pairs: Pairs, fields: Array) -> Array:
        return sum(pair_sums(pairs, perturbations[:, field]) for field in fields)  # type: ignore[return-value]

    return summed


def sampled_localization(space: Space, summed: Summed, members: int) -> tuple[Array, Array, Array]:
    """Return the distances at which the members have spread, C / C(0) there, and the number of pairs at each."""
    pairs, distance, counts = _binned_pairs(space.grid)
    variance_products, squared_covariances = summed(pairs, spread_out(space.shape[0], _MOST_FIELDS))
    has_spread = squared_covariances > 0
    ratio = variance_products[has_spread] / squared_covariances[has_spread]
    return distance[has_spread], (members - 1 - ratio) / (members - 2), counts[has_spread]


def _fitted_mixture(distance: Array, curve: Array) -> Mixture:
    """Fit a sum of Gaussians, scaled to be 1 at the origin, to a curve that falls from 1 to 0 at these distances."""
    strictly_rising = -curve + 1e-9 * np.arange(len(curve))
    half_distance = np.interp(-0.5, strictly_rising, distance)
    nodes = np.linspace(0, 8, 200)  # in that distance
    gaussians = np.exp(-((nodes[:, None] / _LENGTHS) ** 2) / 2)
    wanted = np.interp(nodes * half_distance, distance, curve)
    weights = np.linalg.solve(gaussians.T @ gaussians + _RIDGE * np.eye(len(_LENGTHS)), gaussians.T @ wanted)
    return Mixture(float(half_distance * _LENGTHS[0]), weights=tuple((weights / weights.sum()).tolist()))


def empirical_correlation(space: Space, summed: Summed, members: int) -> Mixture | None:
    """Return the localisation for centred perturbations with `members` − 1 degrees of freedom.

    Return None if they have no spread, or the grid has a single point.
    """
    if members < _FEWEST:
        raise InputError(f"localization.length: empirical needs at least {_FEWEST} members.")
    if space.grid.size < 2:
        return None
    distance, curve, counts = sampled_localization(space, summed, members)
    if not len(distance):
        return None
    falling = np.clip(isotonic_regression(curve, weights=counts, increasing=False).x, 0, 1)
    # The curve starts at 1, and ends at 0 well beyond the furthest pair.
    return _fitted_mixture(np.r_[0, distance, 4 * distance[-1]], np.r_[1, falling, 0])
