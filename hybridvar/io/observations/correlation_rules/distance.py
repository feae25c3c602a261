"""Correlate errors by the distance between the reports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.observations.correlating import Grouping
from hybridvar.observations import Observables, Observations
from hybridvar.observations.thinning import log_pressure

_SCALE_HEIGHT = 7600.0  # m in a unit of ln p


@dataclass(frozen=True, eq=False)
class ByDistance:
    """ByDistance is the correlation exp(−r), between coordinates that are in units of its length."""

    name: str
    periods: Array  # of each coordinate, or 0

    def __call__(self, coordinates: Array) -> Array:
        square = np.zeros((*coordinates.shape[:-1], coordinates.shape[-2]))
        for axis, period in enumerate(self.periods):
            gap = np.abs(coordinates[..., :, None, axis] - coordinates[..., None, :, axis])
            square += (np.minimum(gap, period - gap) if period else gap) ** 2
        return np.exp(-np.sqrt(square))


@dataclass(frozen=True)
class Distance:
    """Correlate the errors of one variable as exp(−r/length), within one slot of a window."""

    length: float

    def grouping(self, name: str, reports: Observations, table: pd.DataFrame, observables: Observables) -> Grouping:
        grid = observables.space.grid
        places = grid.cartesian(reports.y, reports.x) / self.length
        periods = np.zeros(places.shape[1]) if grid.box is None else grid.box / self.length
        keys = [reports.variable, reports.slot, table["channel"].to_numpy()]
        level = log_pressure(observables, reports)
        if not grid.units:  # which cannot be compared with a height
            return Grouping(ByDistance(name, periods), [*keys, level], places)
        scales = np.array([abs(variable.coordinate.scale or _SCALE_HEIGHT) for variable in observables.variables])
        height = level * scales[reports.variable] / self.length
        return Grouping(ByDistance(name, np.append(periods, 0)), keys, np.column_stack([places, height]))
