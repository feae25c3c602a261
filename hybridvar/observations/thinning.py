"""Thin or average reports by their true distances, for each variable and level apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.observations.batch import CHANNEL, Observations, distinct_rows
from hybridvar.observations.neighbours import in_units_of, nearest, spaced, tree_of
from hybridvar.observations.observables import Observables
from hybridvar.observations.vectors import ranked_alike

SHARED = 0.5  # of the error variance of reports that are averaged: that of representation, which they have in common


@dataclass(frozen=True)
class Thinning:
    """A Thinning says how far apart the reports that are kept must be, and whether they stand for averages."""

    length: float  # no two reports that are kept are closer
    vertical_length: float  # likewise, in ln p
    averages: bool


def _scrambled(*columns: Array) -> Array:
    """Hash each row to a number that depends on nothing but these values, and favours no direction."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        digits = np.round(column * 1e6).astype(np.int64).view(np.uint64)
        mixed = (mixed ^ digits) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


def lots(reports: Observations) -> list[Array]:
    """Return keys for `np.lexsort` that settle a tie between reports as if by lot, whatever the order of the rows.

    The station's name decides. Only between reports that nothing else tells apart does the value's hash, which
    favours neither low values nor high ones.
    """
    place = _scrambled(reports.y, reports.x)
    value_bits = (reports.value.astype(float) + 0.0).view(np.uint64)  # adding 0 turns −0 into 0
    by_value = place ^ value_bits
    for _ in range(3):  # enough rounds for every bit of the value to reach the leading bits
        by_value = (by_value ^ (by_value >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return [by_value, _scrambled(reports.y, reports.x, reports.station)]


def log_pressure(observables: Observables, reports: Observations) -> Array:
    """Return ln p of each report, or 0 if its variable has neither levels nor a nominal one."""
    has_levels = observables.has_levels.copy()
    for number, operator in observables.numbered_operators:
        has_levels[number] |= operator.nominal_pressure is not None
    is_aloft = has_levels[reports.variable] & (reports.pressure > 0)
    return np.log(np.where(is_aloft, reports.pressure, 1))


def by_variable(reports: Observations, order: Array) -> Iterator[Array]:
    """Yield the rows of each variable in each slot, in the given order. Each channel counts as a variable."""
    kind = reports.kind
    groups = (kind + (kind.max() + 1) * reports.slot)[order]
    return (order[groups == group] for group in np.unique(groups))


def _require_comparable(observables: Observables, reports: Observations) -> None:
    """Refuse to average reports whose operator takes numbers that differ among them, as two radars' azimuths do."""
    for name, values in reports.columns.items():
        if name == CHANNEL or values.dtype.kind == "U":
            continue
        is_given = ~np.isnan(values)
        for variable in np.unique(reports.variable[is_given]):
            if np.ptp(values[is_given & (reports.variable == variable)]) > 0:
                raise InputError(
                    f"observations.thinning: reports of '{observables.names[variable]}' differ in '{name}', which "
                    "their operator takes, so they cannot be averaged. Use method: nearest."
                )


def _in_footprints(observables: Observables, reports: Observations) -> Array:
    """Tell which reports are of a variable that has several channels and no levels."""
    if reports.channel is None:
        return np.zeros(len(reports), bool)
    firsts, _ = distinct_rows(reports.channel, reports.variable)
    has_channels = np.bincount(reports.variable[firsts], minlength=len(observables.variables)) > 1
    return (has_channels & ~observables.has_levels)[reports.variable]


def _of_kept_footprints(observables: Observables, reports: Observations, length: float) -> Array:
    """Tell which reports are of the footprints that are kept. Each type and instrument is thinned apart in each slot.

    The footprint with the most channels left wins, and then the nearest in time. The rest is settled by its place.
    """
    labels = [values for values in (reports.type, *reports.columns.values()) if values is not None]
    _, family = distinct_rows(reports.variable, reports.slot, *(texts for texts in labels if texts.dtype.kind == "U"))
    firsts, footprint = distinct_rows(family, reports.y, reports.x, reports.time)
    y = reports.y[firsts]
    x = reports.x[firsts]
    late = np.zeros(len(firsts)) if reports.late is None else reports.late[firsts]
    best_first = np.lexsort([late, _scrambled(y, x), np.abs(late), -np.bincount(footprint)])
    points, box = in_units_of(observables.space.grid, y, x, length, np.zeros(len(firsts)))
    is_kept = np.zeros(len(firsts), bool)
    for number in np.unique(family):
        candidates = best_first[family[firsts][best_first] == number]
        is_kept[candidates[spaced(points[candidates], box)]] = True
    return is_kept[footprint]


def leaders(observables: Observables, reports: Observations, thinning: Thinning) -> Array:
    """Return, for each report, the row of the report that is kept in its place, or −1 if it is dropped.

    Each slot is thinned apart. The nearest in time wins, and then the most precise. The rest is settled by lot.
    The two components of a vector have one rank. The channels of a footprint are kept or dropped together, but
    averaged apart.
    """
    if thinning.averages:
        _require_comparable(observables, reports)
    reports = ranked_alike(reports)
    late = np.zeros(len(reports)) if reports.late is None else reports.late
    level = log_pressure(observables, reports)
    rounded_error = np.round(np.log(reports.error), 1)
    place = _scrambled(reports.y, reports.x, level)
    best_first = np.lexsort([*lots(reports), reports.error, late, place, rounded_error, np.abs(late)])

    grid = observables.space.grid
    points, box = in_units_of(grid, reports.y, reports.x, thinning.length, level / thinning.vertical_length)
    leader = np.arange(len(reports))
    in_footprint = _in_footprints(observables, reports) & (not thinning.averages)
    if in_footprint.any():
        is_kept = _of_kept_footprints(observables, reports[in_footprint], thinning.length)
        leader[np.flatnonzero(in_footprint)[~is_kept]] = -1
    for rows in by_variable(reports, best_first[~in_footprint[best_first]]):
        kept = rows[spaced(points[rows], box)]
        if thinning.averages:
            nearest_kept = nearest(tree_of(points[kept], box), points[rows])
            leader[rows] = np.where(nearest_kept < 0, rows, kept[nearest_kept])
        else:
            leader[rows] = -1
            leader[kept] = kept
    return leader


def averaged(leader: Array, innovation: Array, error: Array) -> tuple[Array, Array]:
    """Return the mean innovation of each report's group, weighted by precision, and the error of that mean.

    For n reports with the error σ, that is σ √(s + (1 − s)/n), where they share the part s of their variance.
    """
    weight = error**-2 / np.bincount(leader, error**-2)[leader]
    mean = np.bincount(leader, weight * innovation)
    variance_if_shared = np.bincount(leader, weight * error) ** 2
    variance_if_independent = np.bincount(leader, (weight * error) ** 2)
    variance = SHARED * variance_if_shared + (1 - SHARED) * variance_if_independent
    return mean[leader], np.sqrt(variance)[leader]
