"""This module gives every value of a state its vertical position, for H, the covariances and the filters alike.

Every level and every report has a label, which grows downwards, and in whose logarithm vertical distances are measured.
On pressure levels the label is the pressure. A height or a depth has a label whose logarithm is linear in metres.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array

REFERENCE_PRESSURE = 1e5  # Pa: the surface pressure at which sigma and hybrid levels are labelled
SURFACE_LAYER = 10.5  # m: water no deeper than this counts as the sea's surface

_LARGEST_EXPONENT = 80  # of a label, so that it does not overflow
_DECIMALS = 8  # to which metres are rounded on their way back from a label


@dataclass(frozen=True)
class Coordinate:
    """A Coordinate is a kind of level, such as pressure or depth. It converts its values to labels and back."""

    name: str
    scale: float | None = None  # m in one unit of ln(label), negative if it counts upwards; None for pressure

    def label(self, value: Array) -> Array:
        """Return the label of a value in Pa or in m."""
        if self.scale is None:
            return value
        return REFERENCE_PRESSURE * np.exp(np.clip(value / self.scale, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def value(self, label: Array) -> Array:
        """Return the value in Pa or in m that a label stands for."""
        if self.scale is None:
            return label
        metres = np.round(self.scale * np.log(label / REFERENCE_PRESSURE), _DECIMALS)
        return metres + 0.0  # which turns −0 into 0

    @property
    def units(self) -> str:
        """Return the units in which levels are shown."""
        return "hPa" if self.scale is None else "m"

    def shown(self, label: Array) -> Array:
        """Return the value of a label as people read it, in hPa or in m."""
        return label / 100 if self.scale is None else self.value(label)

    def written(self, labels: Sequence[float] | Array, digits: int = 6) -> list[str]:
        """Return labels as the text by which a profile names its levels, such as '850 hPa'."""
        return [f"{level:.{digits}g} {self.units}" for level in self.shown(np.array(labels))]


PRESSURE = Coordinate("pressure")
DEPTH = Coordinate("depth", 300.0)  # a scale that suits the upper ocean
# The scale of height is the air's, so that a label is near the pressure there.
HEIGHT = Coordinate("height", -8000.0)
ABOVE_GROUND = Coordinate("height above the ground", -8000.0)


@dataclass(frozen=True, eq=False)
class Vertical:
    """A Vertical holds the vertical position of every field of a state.

    A field lies at p = label + slope · (ps − `REFERENCE_PRESSURE`), or else where `point_positions` puts each
    point.
    """

    labels: Array  # (fields,); infinite at the surface
    slopes: Array  # (fields,); NaN for a field that does not follow the surface pressure
    surface: float  # the label of the level that is nearest to the surface
    point_positions: Array | None = None  # (fields, ny, nx): ln(label), if heights or depths differ between points

    @cached_property
    def follows_terrain(self) -> Array:
        """Return which fields move with the surface pressure."""
        return np.isfinite(self.slopes)

    def pressure(self, fields: Array, ground: Array) -> Array:
        """Return the true pressure (places, fields) of some fields, over each of the surface pressures `ground`."""
        shift = np.outer(ground - REFERENCE_PRESSURE, self.slopes[fields])
        return self.labels[fields] + np.nan_to_num(shift)

    def position_of(self, label: Array) -> Array:
        """Return the vertical position of a label, which is its logarithm.

        The surface, and a missing label, count as the level that is nearest to the surface. A label below the lowest
        level counts as that level, unless levels differ from point to point.
        """
        lowest = self.labels[np.isfinite(self.labels)].max(initial=1) if self.point_positions is None else np.inf
        return np.log(np.where(np.isfinite(label), np.fmin(label, lowest), self.surface))

    @cached_property
    def positions(self) -> Array:
        """Return the vertical position of each field, (fields,)."""
        return self.position_of(self.labels)
