"""A correlation in any coordinate h that each value has: its height, the orography, the land fraction.

It is a sum over a few modes, exp(−Δh²/2L²) = Σ_m φ_m(h) φ_m(h′), so it multiplies any covariance at the cost of that
many copies of its control vector.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor, leading_root, namespace, pytree
from hybridvar.errors import InputError
from hybridvar.geometry.correlation import Correlation
from hybridvar.geometry.space import Space

_SAMPLES = 24  # of the modes in one length
_DISCARD = 2e-4  # the most variance that a value may lose before it is rescaled
_MOST_LENGTHS = 100


@pytree
class Modes:
    table: Tensor  # (samples, modes)
    place: Tensor  # (fields or 1, ny, nx): each value's fractional index in it

    @property
    def count(self) -> int:
        return self.table.shape[1]

    def between(self, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sample below each place, and the weights of it and the next that give the modes a sum of squares of 1."""
        library = namespace(place, self.table)
        below = library.clip(place.astype(np.int32), 0, len(self.table) - 2)
        share, overlap = place - below, library.sum(self.table[:-1] * self.table[1:], axis=1)[below]
        size = library.sqrt(1 - 2 * share * (1 - share) * (1 - overlap))
        return below, (1 - share) / size, share / size

    def of(self, place: Tensor, mode: Tensor) -> Tensor:
        """φ of these modes at these places, which broadcast against each other."""
        below, first, second = self.between(place)
        return first * self.table[below, mode] + second * self.table[below + 1, mode]

    def at(self, field: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """(…, modes)."""
        return self.of(self.place[field % len(self.place), y, x][..., None], np.arange(self.count))


@dataclass(frozen=True, eq=False)
class Similarity:
    name: str  # for messages
    values: Array  # h, (fields or 1, ny, nx)
    correlation: Correlation
    is_vertical: bool = False  # whether h is the vertical position, of which a report has its own

    @classmethod
    def in_the_vertical(cls, space: Space, correlation: Correlation) -> "Similarity":
        """For levels whose heights differ from point to point."""
        assert space.vertical.own is not None
        return cls("the vertical", space.vertical.own, correlation, is_vertical=True)

    @cached_property
    def modes(self) -> Modes:
        lowest, lengths = self.values.min(), np.ptp(self.values) / self.correlation.length
        if lengths > _MOST_LENGTHS:
            raise InputError(
                f"{self.name} spans {lengths:.0f} times its length, and the limit is {_MOST_LENGTHS}. Lengthen it."
            )
        step = self.correlation.length / _SAMPLES
        place = (self.values - lowest) / step
        samples = step * np.arange(int(place.max()) + 2)
        # Only the values that occur count, so that a land mask of 0 and 1 has two modes.
        below = np.flatnonzero(np.bincount(place.astype(int).ravel()))
        held = np.union1d(below, below + 1)
        root = leading_root(self.correlation(samples[held, None] - samples[held]), 0)
        root = root[:, np.cumsum(root**2, axis=1).max(axis=0) > _DISCARD]
        table = np.zeros((len(samples), root.shape[1]))
        table[held] = root / np.linalg.norm(root, axis=1, keepdims=True)
        return Modes(table, place)


@dataclass(frozen=True)
class Taper:
    """A localisation, as the product of correlations in distance, in the vertical and in anything else."""

    horizontal: Correlation
    vertical: Correlation | None = None  # in ln(label), between levels that are the same at all points
    alike: tuple[Similarity, ...] = ()

    @classmethod
    def on(
        cls, space: Space, horizontal: Correlation, vertical: Correlation | None, alike: tuple[Similarity, ...] = ()
    ) -> "Taper":
        if vertical is None or space.vertical.own is None:
            return cls(horizontal, vertical, alike)
        return cls(horizontal, None, (*alike, Similarity.in_the_vertical(space, vertical)))
