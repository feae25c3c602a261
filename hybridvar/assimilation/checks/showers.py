"""This module tells a shower from an error, so that no check takes the one for the other.

Rain and snow lie in patches, which a forecast misses or misplaces by many times its usual error. So an amount stands,
whatever the background says, if it is in keeping with the nearest gauges. That is judged on the square roots of the
amounts, by their extremes: a median or a quartile of gauges that are mostly dry would be 0.
"""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Screening
from hybridvar.assimilation.checks.sites import nearest_sites
from hybridvar.observations import Observables
from hybridvar.quantities import PRECIPITATION, TABLE, Quantity

_GAUGES = 8  # the nearest, which speak for an amount
_REACH = 100e3  # m: within which they must be,
_REACH_IN_GAPS = 3  # or else within so many times the distance to the nearest
# How far a root may lie beyond the roots of those gauges, in multiples of their range.
_ABOVE = 2.0
_BELOW = 0.5
# A shower may fall on one gauge alone, and is allowed to be the heavier, the further away the next gauge is.
_LONE_SHOWER_PER_METRE = 1e-3  # kg m⁻²
_HEAVIEST_LONE_SHOWER = 50.0  # kg m⁻²


def _quantities(observables: Observables) -> list[Quantity | None]:
    """Return the row of each observable in the table of quantities, if it has one."""
    space = observables.space
    analysed = [space.identity(name).row for name in space.names]
    return analysed + [TABLE.get(derived.quantity or "") for derived in observables.derived]


def fallen_water(observables: Observables) -> Array:
    """Return which observables are amounts of rain or snow."""
    return np.array([bool(quantity and quantity.is_fallen_water) for quantity in _quantities(observables)])


def least_errors(screening: Screening) -> Array:
    """Return the least σ of the background that each observable is checked with. Only one on a secant has any.

    A forecast that lacks a shower is wrong by tens of dB, however sure it is of its dry air.
    """
    observables = screening.scheme.observables
    usual = [(row and row.forecast_error) or 0.0 for row in _quantities(observables)]
    return np.where(observables.has_secant, usual, 0.0)


def _lone_shower(observables: Observables, variable: int, distance: Array) -> Array:
    """Return the amount that may fall on one gauge alone, at these distances from the next, in the field's units."""
    quantity = _quantities(observables)[variable]
    units = observables.variables[variable].units
    if not (quantity and quantity.name == PRECIPITATION and observables.space.grid.units):
        return np.zeros(len(distance))
    scale = quantity.conversion(quantity.units, units)[0] if units and quantity.is_measured_in(units) else 1.0
    return scale * np.minimum(_LONE_SHOWER_PER_METRE * distance, _HEAVIEST_LONE_SHOWER)


def borne_out(screening: Screening) -> Array:
    """Return which reports are amounts of rain or snow that are in keeping with the gauges around them."""
    observables = screening.scheme.observables
    reports = screening.departures.observations
    amount = reports.as_reported
    is_borne_out = np.zeros(len(reports), bool)
    for rows in screening.groups(fallen_water(observables)[reports.variable] & (amount >= 0)):
        gauges, distance = nearest_sites(screening, rows, _GAUGES)
        is_near = np.isfinite(distance) & (distance <= np.maximum(_REACH, _REACH_IN_GAPS * distance[:, :1]))
        roots = np.sqrt(amount[gauges])
        wettest = roots.max(axis=1, where=is_near, initial=0)
        driest = np.minimum(roots.min(axis=1, where=is_near, initial=np.inf), wettest)
        lone_shower = _lone_shower(observables, reports.variable[rows[0]], distance[:, 0])
        highest = wettest + np.maximum(_ABOVE * (wettest - driest), np.sqrt(lone_shower))
        lowest = driest - _BELOW * (wettest - driest)
        root = np.sqrt(amount[rows])
        is_borne_out[rows] = (lowest <= root) & (root <= highest)
    return is_borne_out
