"""Hold what an analysis starts from: the background and the members, at one time or through a window."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.scheme import pooled
from hybridvar.geometry import Space
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations.bias import Biases


@dataclass(frozen=True)
class Window:
    """A Window holds the forecast at several times, stacked along the axis of fields. A report's `slot` is its time."""

    background: Array  # (times · fields, ny, nx)
    perturbations: Array | None  # (K, times · fields, ny, nx)
    times: int
    slot: int  # at which the analysis and its members are wanted
    dynamics: Dynamics | None = None  # from the first time
    mask: Array | None = None  # stacked likewise, if it is not the same at all times
    shifted: Array | None = None  # as in `Forecast`

    def fields(self, slot: int | None = None) -> slice:
        """Return where the fields of one time are in the stack. By default that is the time of the analysis."""
        count = len(self.background) // self.times
        slot = self.slot if slot is None else slot
        return slice(slot * count, (slot + 1) * count)


@dataclass(frozen=True)
class Forecast:
    """A Forecast holds the background and the members' perturbations at the time of the analysis."""

    background: Array  # (fields, ny, nx)
    perturbations: Array | None  # (K, fields, ny, nx): centred, already scaled, and on the ensemble's grid
    mask: Array | None = None
    window: Window | None = None  # without one, every observation counts as valid now
    biases: Biases | None = None  # of the observations, if they are corrected and an earlier analysis has some
    shifted: Array | None = None  # (2K, fields, ny, nx): the perturbations of the times before and after, for α alone
    ensemble_mean: Mapping[int, Array] = field(default_factory=dict)  # of the fields where it is not the background
    scale: float = 1.0  # by which the perturbations have been multiplied
    is_single: bool = False  # whether the new members are to be written in single precision

    @property
    def members(self) -> int:
        """Return the number of members."""
        return 0 if self.perturbations is None else len(self.perturbations)

    @property
    def pooled(self) -> Array:
        """Return the perturbations that α multiplies."""
        assert self.perturbations is not None
        return pooled(self.perturbations, self.shifted)

    @property
    def whole(self) -> Window:
        """Return the forecast as a window, which may have just the one time."""
        return replace(self.window or Window(self.background, self.perturbations, 1, 0), shifted=self.shifted)

    def background_of(self, space: Space, name: str) -> np.ma.MaskedArray:
        """Return one variable of the background, (levels, ny, nx), masked where it has no value."""
        fields = space.fields(name)
        return np.ma.masked_array(self.background[fields], self.mask is not None and self.mask[fields])
