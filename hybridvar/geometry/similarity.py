"""This module correlates values by any coordinate h that each has: its height, the orography, the land fraction.

The correlation is a sum over a few modes, exp(−Δh²/2L²) = Σ_m φ_m(h) φ_m(h′), so it multiplies any covariance at the
cost of that many copies of its control vector.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.space import Space
from hybridvar.matrices import leading_root

_SAMPLES_PER_LENGTH = 24  # of the modes
_DISCARD = 2e-4  # the most variance that a value may lose before it is rescaled
_MOST_LENGTHS = 100  # that the range of h may span


@pytree
class SimilarityModes:
    """SimilarityModes hold φ_m(h) as a table at even samples of h, and where each value of a state lies in it."""

    table: Tensor  # (samples, modes); a row that is used has a sum of squares of 1
    place: Tensor  # (fields or 1, ny, nx): each value's fractional index in the table

    @property
    def count(self) -> int:
        """Return the number of modes."""
        return self.table.shape[1]

    def between(self, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sample below each place, and the weights of that sample and of the next.

        The weights are those of linear interpolation, scaled so that the modes keep a sum of squares of 1.
        """
        library = namespace(place, self.table)
        below = library.clip(place.astype(np.int32), 0, len(self.table) - 2)
        fraction = place - below
        correlation_with_next = library.sum(self.table[:-1] * self.table[1:], axis=1)[below]
        norm = library.sqrt(1 - 2 * fraction * (1 - fraction) * (1 - correlation_with_next))
        return below, (1 - fraction) / norm, fraction / norm

    def of(self, place: Tensor, mode: Tensor) -> Tensor:
        """Return φ of these modes at these places, which broadcast against each other."""
        below, weight_below, weight_above = self.between(place)
        return weight_below * self.table[below, mode] + weight_above * self.table[below + 1, mode]

    def at(self, field: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Return all modes at these elements of the state, (…, modes)."""
        place = self.place[field % len(self.place), y, x]
        return self.of(place[..., None], np.arange(self.count))


@dataclass(frozen=True, eq=False)
class Similarity:
    """A Similarity correlates the values of a state by how little their coordinate h differs."""

    name: str  # for messages
    values: Array  # h, (fields or 1, ny, nx)
    correlation: Correlation
    is_vertical: bool = False  # whether h is the vertical position, of which a report has its own

    @classmethod
    def in_the_vertical(cls, space: Space, correlation: Correlation) -> "Similarity":
        """Return the similarity in vertical position, for levels whose heights differ from point to point."""
        assert space.vertical.point_positions is not None
        return cls("the vertical", space.vertical.point_positions, correlation, is_vertical=True)

    @cached_property
    def modes(self) -> SimilarityModes:
        """Return the leading eigenvectors of the correlation between even samples of h, scaled to a variance of 1."""
        lengths_spanned = np.ptp(self.values) / self.correlation.length
        if lengths_spanned > _MOST_LENGTHS:
            raise InputError(
                f"{self.name} spans {lengths_spanned:.0f} times its length, and the limit is {_MOST_LENGTHS}. "
                "Lengthen it."
            )
        step = self.correlation.length / _SAMPLES_PER_LENGTH
        place = (self.values - self.values.min()) / step
        samples = step * np.arange(int(place.max()) + 2)

        # Only the samples beside values that occur count, so that a land mask of 0 and 1 has two modes.
        below_a_value = np.flatnonzero(np.bincount(place.astype(int).ravel()))
        used = np.union1d(below_a_value, below_a_value + 1)
        root = leading_root(self.correlation(samples[used, None] - samples[used]), discard=0)
        # The weakest mode comes first, so this is the most that a sample loses without each mode and all weaker ones.
        variance_lost = np.cumsum(root**2, axis=1).max(axis=0)
        root = root[:, variance_lost > _DISCARD]

        table = np.zeros((len(samples), root.shape[1]))
        table[used] = root / np.linalg.norm(root, axis=1, keepdims=True)
        return SimilarityModes(table, place)


@dataclass(frozen=True)
class Taper:
    """A Taper is a localisation: the product of correlations in distance, in the vertical and in anything else."""

    horizontal: Correlation
    vertical: Correlation | None = None  # in ln(label), between levels that are the same at all points
    alike: tuple[Similarity, ...] = ()

    @classmethod
    def on(
        cls, space: Space, horizontal: Correlation, vertical: Correlation | None, alike: tuple[Similarity, ...] = ()
    ) -> "Taper":
        """Return the taper for a space. Where levels differ from point to point, `vertical` becomes a similarity."""
        if vertical is None or space.vertical.point_positions is None:
            return cls(horizontal, vertical, alike)
        return cls(horizontal, vertical=None, alike=(*alike, Similarity.in_the_vertical(space, vertical)))
