"""The localisation that an ensemble's own sampling noise calls for (Ménétrier et al. 2015).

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

Pairs = tuple[Array, Array, Array]  # the flat indices of each pair of points, and its bin of distance
Summed = Callable[[Pairs, Array], Array]  # the sum of `pair_sums` over some fields
FEWEST = 3  # members
_ANCHORS, _NEAREST = 1024, 28  # points of each thinning of the grid, and the neighbours that each is paired with
_SAMPLES = 32  # at most, of each thinning
_MOST_FIELDS = 48
_PER_OCTAVE = 5  # bins of distance
_LENGTHS = 2.0 ** (np.arange(-2, 4) / 2)  # of the Gaussians, in the distance at which C has fallen to half
_HALF = float(np.sqrt(2 * np.log(2)))  # that distance, for a Gaussian of length 1


@dataclass(frozen=True)
class Mixture(Correlation):
    """A smooth curve, as a sum of Gaussians with weights of either sign. Its `length` is the shortest of theirs."""

    weights: tuple[float, ...] = ()

    def __call__(self, distance: Array) -> Array:
        square = (distance * (_LENGTHS[0] / self.length)) ** 2
        return sum(weight * np.exp(-square / (2 * own**2)) for weight, own in zip(self.weights, _LENGTHS, strict=True))  # type: ignore[return-value]

    def reach(self, negligible: float) -> float:
        distance = self.length * np.linspace(0, 8 * _LENGTHS[-1] / _LENGTHS[0], 400)
        return float(distance[np.abs(self(distance)) > negligible].max())

    @property
    def simple(self) -> Correlation:
        """The Gaussian that falls to half at the same distance."""
        return Correlation(self.length / _LENGTHS[0] / _HALF)


def _pairs(grid: Grid) -> tuple[Array, Array, Array]:
    """Flat indices and distances. Neighbours in ever thinner samples of the points give pairs at all distances."""
    rng, found = random_stream(0, "pairs"), []
    points = rng.permutation(grid.size)
    places, count = grid.places_of(points), len(points)
    while count > 1:
        nearest, samples = min(_NEAREST, count - 1), min(len(points) // count, _SAMPLES)
        for number, anchors in enumerate(np.array_split(np.arange(min(_ANCHORS, len(points))), samples)):
            tree = KDTree(places[(start := number * count) : start + count], boxsize=grid.box)
            distance, index = tree.query(places[anchors], list(range(1, nearest + 2)))
            found.append((points[anchors].repeat(nearest + 1), points[start + index.ravel()], distance.ravel()))
        count = count // 4 if count > _NEAREST + 1 else 0
    first, second, distance = (np.concatenate(own) for own in zip(*found, strict=True))
    return first[apart := distance > 1e-3 * min(grid.spacing)], second[apart], distance[apart]


@lru_cache(maxsize=2)
def _binned(grid: Grid) -> tuple[Pairs, Array, Array]:
    """The pairs, and the mean distance and the number of pairs in each bin."""
    first, second, distance = _pairs(grid)
    place = np.unique(np.round(_PER_OCTAVE * np.log2(distance / distance.min(initial=np.inf))), return_inverse=True)[1]
    return (first, second, place), np.bincount(place, distance) / np.bincount(place), np.bincount(place)


def pair_sums(pairs: Pairs, perturbations: Array) -> Array:
    """Of one field (K, ny, nx): Σ b_ii b_jj and Σ b_ij² in each bin, scaled so that every field counts alike."""
    (first, second, place), values = pairs, np.ascontiguousarray(perturbations.reshape(len(perturbations), -1).T)
    variance, covariance = np.einsum("pk,pk->p", values, values), np.einsum("pk,pk->p", values[first], values[second])
    sums = np.stack([np.bincount(place, own) for own in (variance[first] * variance[second], covariance**2)])
    return sums / (np.mean(variance**2) or 1)


def sums_in(perturbations: Array) -> Summed:
    return lambda pairs, fields: sum(pair_sums(pairs, perturbations[:, own]) for own in fields)  # type: ignore[return-value]


def sampled_localization(space: Space, summed: Summed, members: int) -> tuple[Array, Array, Array]:
    """Distances, C there over C(0), and the number of pairs."""
    pairs, distance, counts = _binned(space.grid)
    products, squares = summed(pairs, spread_out(space.shape[0], _MOST_FIELDS))
    known = squares > 0
    return distance[known], (members - 1 - products[known] / squares[known]) / (members - 2), counts[known]


def empirical_correlation(space: Space, summed: Summed, members: int) -> Mixture | None:
    """For centred perturbations with `members` − 1 degrees of freedom; None if they have no spread."""
    if members < FEWEST:
        raise InputError(f"localization.length: empirical needs at least {FEWEST} members.")
    if space.grid.size < 2:
        return None
    distance, curve, counts = sampled_localization(space, summed, members)
    if not len(distance):
        return None
    falling = np.clip(isotonic_regression(curve, weights=counts, increasing=False).x, 0, 1)
    distance, falling = np.r_[0, distance, 4 * distance[-1]], np.r_[1, falling, 0]
    half = np.interp(-0.5, -falling + 1e-9 * np.arange(len(falling)), distance)
    nodes = np.linspace(0, 8, 200)
    waves, wanted = np.exp(-((nodes[:, None] / _LENGTHS) ** 2) / 2), np.interp(nodes * half, distance, falling)
    weights = np.linalg.solve(waves.T @ waves + 0.02 * np.eye(len(_LENGTHS)), waves.T @ wanted)
    return Mixture(float(half * _LENGTHS[0]), weights=tuple((weights / weights.sum()).tolist()))
