"""The vertical position of every value of a state. H, the covariances and the filters all take it from here.

Every level and every report has a label, which grows downwards, and in whose logarithm vertical distances are measured.
On pressure levels the label is the pressure. A height or a depth has a label whose logarithm is linear in metres.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array

REFERENCE_PRESSURE = 1e5  # Pa: the surface pressure at which sigma and hybrid levels are labelled


@dataclass(frozen=True)
class Coordinate:
    name: str
    scale: float | None = None  # m in one unit of ln(label), negative if it counts upwards; None for pressure

    def label(self, value: Array) -> Array:
        """Of a value in Pa or in m."""
        return value if self.scale is None else REFERENCE_PRESSURE * np.exp(np.clip(value / self.scale, -80, 80))

    def value(self, label: Array) -> Array:
        return label if self.scale is None else np.round(self.scale * np.log(label / REFERENCE_PRESSURE), 8) + 0.0

    @property
    def units(self) -> str:
        """Those of `shown`."""
        return "hPa" if self.scale is None else "m"

    def shown(self, label: Array) -> Array:
        return label / 100 if self.scale is None else self.value(label)

    def written(self, labels: Sequence[float] | Array, digits: int = 6) -> list[str]:
        """As a profile has its levels, such as '850 hPa'."""
        return [f"{level:.{digits}g} {self.units}" for level in self.shown(np.array(labels))]


# The scale of height is the air's, so that a label is near the pressure there. That of depth suits the upper ocean.
PRESSURE, DEPTH = Coordinate("pressure"), Coordinate("depth", 300.0)
HEIGHT, ABOVE_GROUND = Coordinate("height", -8000.0), Coordinate("height above the ground", -8000.0)


@dataclass(frozen=True, eq=False)
class Vertical:
    """A field lies at p = label + slope · (ps − `REFERENCE_PRESSURE`), or else at each point's `own` position."""

    labels: Array  # (fields,); infinite at the surface
    slopes: Array  # (fields,); NaN for a field that does not follow the surface pressure
    surface: float  # the label of the level that is nearest to the surface
    own: Array | None = None  # (fields, ny, nx): ln(label), if some heights or depths differ from point to point

    @cached_property
    def follows_terrain(self) -> Array:
        """Which fields move with the surface pressure."""
        return np.isfinite(self.slopes)

    def pressure(self, fields: Array, ground: Array) -> Array:
        """The true pressure (places, fields) of some fields, over each of some surface pressures."""
        return self.labels[fields] + np.nan_to_num(np.outer(ground - REFERENCE_PRESSURE, self.slopes[fields]))

    def position_of(self, label: Array) -> Array:
        """Its logarithm. The surface, and a missing label, count as the level that is nearest to the surface."""
        lowest = self.labels[np.isfinite(self.labels)].max(initial=1) if self.own is None else np.inf
        return np.log(np.where(np.isfinite(label), np.fmin(label, lowest), self.surface))

    @cached_property
    def positions(self) -> Array:
        return self.position_of(self.labels)

    def label_of(self, pressure: Array, fields: Array, weights: Array) -> Array:
        """Of reports at these true pressures, which H takes from `fields` (p, stencil) with `weights`."""
        weights = np.abs(weights) * self.follows_terrain[fields]
        total = weights.sum(axis=1)
        position = np.sum(weights * self.positions[fields], axis=1) / np.where(total > 0, total, 1)
        return np.where(total > 0, np.exp(position), pressure)
