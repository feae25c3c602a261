"""Thinning and averaging, in true distance, for each variable and level apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.batch import Observations
from hybridvar.observations.derived import Observables
from hybridvar.observations.neighbours import in_units_of, nearest, spaced, tree_of

SHARED = 0.5  # of the error variance of reports that are averaged: that of representation, which they have in common


@dataclass(frozen=True)
class Thinning:
    length: float  # no two reports that are kept are closer
    vertical_length: float  # likewise, in ln p
    averages: bool


def _scrambled(*columns: Array) -> Array:
    """A number that depends on nothing but these values, and favours no direction."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed = (mixed ^ np.round(column * 1e6).astype(np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


def log_pressure(observables: Observables, reports: Observations) -> Array:
    """0 for a variable without levels."""
    has_levels = np.array([len(own.pressure) > 0 for own in observables.variables])[reports.variable]
    return np.log(np.where(has_levels & (reports.pressure > 0), reports.pressure, 1))


def by_variable(reports: Observations, order: Array) -> Iterator[Array]:
    """The rows of each variable in each slot, in this order."""
    groups = (reports.variable + (reports.variable.max() + 1) * reports.slot)[order]
    return (order[groups == group] for group in np.unique(groups))


def leaders(observables: Observables, reports: Observations, thinning: Thinning) -> Array:
    """For each report, the one that is kept in its place; −1 if it is dropped.

    Each slot is thinned apart.
    The nearest in time wins, and then the most precise. The rest is settled by place and value, not by order.
    """
    late, level = np.zeros(len(reports)) if reports.late is None else reports.late, log_pressure(observables, reports)
    precision = np.round(np.log(reports.error), 1)
    order = np.lexsort(
        [reports.error, reports.value, late, _scrambled(reports.y, reports.x, level), precision, np.abs(late)]
    )
    points, box = in_units_of(
        observables.space.grid, reports.y, reports.x, thinning.length, level / thinning.vertical_length
    )
    leader = np.arange(len(reports))
    for rows in by_variable(reports, order):
        kept = rows[spaced(points[rows], box)]
        if thinning.averages:
            leader[rows] = np.where((found := nearest(tree_of(points[kept], box), points[rows])) < 0, rows, kept[found])
        else:
            leader[rows], leader[kept] = -1, kept
    return leader


def averaged(leader: Array, innovation: Array, error: Array) -> tuple[Array, Array]:
    """The mean innovation of each report's group, weighted by precision, and its error.

    For n reports with the error σ, that is σ √(s + (1 − s)/n), where they share the part s of their variance.
    """
    weight = error**-2 / np.bincount(leader, error**-2)[leader]
    common, own = np.bincount(leader, weight * error) ** 2, np.bincount(leader, (weight * error) ** 2)
    return np.bincount(leader, weight * innovation)[leader], np.sqrt(SHARED * common + (1 - SHARED) * own)[leader]
