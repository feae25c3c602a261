"""The vertical position of every value of a state. H, the covariances and the filters all take it from here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array

REFERENCE_PRESSURE = 1e5  # Pa: the surface pressure at which sigma and hybrid levels are labelled


@dataclass(frozen=True, eq=False)
class Vertical:
    """A field lies at p = label + slope · (ps − `REFERENCE_PRESSURE`). Vertical distances are in ln(label)."""

    labels: Array  # (fields,) in Pa; infinite at the surface, which so lies below every level
    slopes: Array  # (fields,); NaN for a field that does not follow the terrain

    @cached_property
    def follows_terrain(self) -> Array:
        return np.isfinite(self.slopes)

    def pressure(self, fields: Array, ground: Array) -> Array:
        """The true pressure (places, fields) of some fields, over each of some surface pressures."""
        return self.labels[fields] + np.nan_to_num(np.outer(ground - REFERENCE_PRESSURE, self.slopes[fields]))

    def position_of(self, label: Array) -> Array:
        """Its logarithm. The surface, and a missing pressure, count as the lowest level."""
        return np.log(np.fmin(label, self.labels[np.isfinite(self.labels)].max(initial=1)))

    @cached_property
    def positions(self) -> Array:
        return self.position_of(self.labels)

    def label_of(self, pressure: Array, fields: Array, weights: Array) -> Array:
        """Of reports at these true pressures, which H takes from `fields` (p, stencil) with `weights`."""
        weights = np.abs(weights) * self.follows_terrain[fields]
        total = weights.sum(axis=1)
        position = np.sum(weights * self.positions[fields], axis=1) / np.where(total > 0, total, 1)
        return np.where(total > 0, np.exp(position), pressure)
