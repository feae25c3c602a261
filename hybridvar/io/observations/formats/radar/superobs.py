"""Average the gates of a sweep within polar cells, robustly against gates that are wild or folded.

Each cell takes the mean of the gates that agree with its median. Velocities are first unfolded about their mean on the
circle of the Nyquist interval, so that +23 and −24 m/s average to about 24, and not to 0.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hybridvar.arrays import Array

_FEWEST_SECTORS = 24  # in a ring. Across 15°, the mean of a uniform wind's radial part is 0.3 % too small.
_DEEPEST_CELL = 500.0  # m, by which a steep beam may rise within one cell
_BEAM_WIDTH = 1.0  # in degrees: rays whose elevations differ by more are in different cells
_MEDIAN_TO_SIGMA = 1.4826  # from the median absolute deviation of a Gaussian to its standard deviation
_WILD = 3.0  # standard deviations from the median


@dataclass(frozen=True)
class Superobbing:
    """A Superobbing says which of a radar's gates are read, and how they are averaged."""

    cell: float | None = 5e3  # m along and across the beam; None keeps every gate
    coverage: float = 0.3  # the least share of a cell's gates that must have a value, and agree
    clutter: float = 1.0  # m/s: a slower gate is taken for the ground or the sea, and left out of the averages
    farthest: float = np.inf  # m of range
    no_echo: bool = True  # whether the lack of an echo is a report of the least reflectivity


def _cell_numbers(gates: pd.DataFrame, length: float) -> Array:
    """Return the number of each gate's cell. A ring has as many sectors as make its cells about as wide as long."""
    usual_elevation = gates["elevation"].median()
    tilt = np.round((gates["elevation"].to_numpy() - usual_elevation) / _BEAM_WIDTH)
    elevation = np.radians(usual_elevation + tilt * _BEAM_WIDTH)
    ring_length = length / np.maximum(1, length * np.abs(np.sin(elevation)) / _DEEPEST_CELL)
    ring = np.floor(gates["range"].to_numpy() / ring_length)
    circumference = 2 * np.pi * (ring + 0.5) * ring_length * np.abs(np.cos(elevation))
    sectors = np.maximum(np.round(circumference / length), _FEWEST_SECTORS)
    sector = np.floor(gates["azimuth"].to_numpy() % 360 / 360 * sectors)
    keys = pd.DataFrame({"tilt": tilt, "ring": ring, "sector": sector})
    return keys.groupby(list(keys)).ngroup().to_numpy()


def _mean_angle(radians: pd.Series, cell: pd.Series) -> pd.Series:
    """Return the direction of the mean unit vector in each cell, in radians."""
    return np.arctan2(np.sin(radians).groupby(cell).mean(), np.cos(radians).groupby(cell).mean())


def _unfolded(gates: pd.DataFrame) -> pd.Series:
    """Return the values with each velocity in the fold that most of its cell has. Without a Nyquist none is moved."""
    value = gates["value"]
    cell = gates["cell"]
    interval = 2 * gates["nyquist"]
    if interval.isna().all():
        return value
    centre = cell.map(_mean_angle(2 * np.pi * value / interval, cell)) * interval / (2 * np.pi)
    folds = np.round((value - centre) / interval)
    usual_folds = np.floor(folds.groupby(cell).transform("median"))
    return value - ((folds - usual_folds) * interval).fillna(0)


def averaged(gates: pd.DataFrame, length: float, coverage: float, tolerance: float) -> pd.DataFrame:
    """Return a row for each cell that enough gates agree in, with their number as 'gates' and their 'scatter'.

    `gates` has the columns range, azimuth, elevation, seconds, nyquist and value, which is NaN in a gate without one.
    The result has the means of them all. A gate within `tolerance` of its cell's median is never wild.
    """
    gates = gates.assign(cell=_cell_numbers(gates, length))
    size = gates.groupby("cell").size()
    gates = gates[gates["value"].notna()]
    fastest = gates["value"].abs().max()
    gates = gates.assign(value=_unfolded(gates))

    deviation = (gates["value"] - gates.groupby("cell")["value"].transform("median")).abs()
    sigma = _MEDIAN_TO_SIGMA * deviation.groupby(gates["cell"]).transform("median")
    agreeing = gates[deviation <= np.maximum(_WILD * sigma, tolerance)]

    by_cell = agreeing.groupby("cell")
    cells = by_cell.mean()
    cells["azimuth"] = np.degrees(_mean_angle(np.radians(agreeing["azimuth"]), agreeing["cell"])) % 360
    cells["gates"] = by_cell.size()
    cells["scatter"] = by_cell["value"].std().fillna(0)
    # A mean that unfolding has taken beyond what the radar can report is folded as the radar would fold it.
    is_beyond = cells["value"].abs() > np.maximum(cells["nyquist"], fastest)
    cells.loc[is_beyond, "value"] -= (2 * cells["nyquist"] * np.sign(cells["value"]))[is_beyond]
    return cells[cells["gates"] >= coverage * size[cells.index]].reset_index(drop=True)
