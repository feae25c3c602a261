"""This module finds the other stations that are nearest to a report, and which may speak for or against it."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Screening
from hybridvar.observations.batch import distinct_rows
from hybridvar.observations.neighbours import in_units_of, tree_of


def nearest_sites(screening: Screening, rows: Array, count: int) -> tuple[Array, Array]:
    """Return, for each of these rows, a row from each of the nearest other sites among them, and its distance.

    Both are (rows, count), nearest first. Where there are too few sites, the distance is infinite. A site is a named
    station or else a place, and counts once however many reports it has. Withheld reports make no site.
    """
    reports = screening.reports[rows]
    is_unnamed = reports.station < 0
    _, site = distinct_rows(reports.station, reports.y * is_unnamed, reports.x * is_unnamed)
    in_order = np.lexsort([reports.x, reports.y, -reports.value])
    in_order = in_order[~reports.withheld[in_order]]
    witnesses = in_order[np.unique(site[in_order], return_index=True)[1]]
    if not len(witnesses):
        return np.full((len(rows), count), rows[0]), np.full((len(rows), count), np.inf)

    places, box = in_units_of(screening.scheme.space.grid, reports.y, reports.x, 1.0)
    distance, index = tree_of(places[witnesses], box).query(places, count + 1)
    neighbour = witnesses[np.minimum(index, len(witnesses) - 1)]
    distance[site[neighbour] == site[:, None]] = np.inf
    others = np.argsort(distance, axis=1, kind="stable")[:, :count]
    return rows[np.take_along_axis(neighbour, others, axis=1)], np.take_along_axis(distance, others, axis=1)
