"""Treat the two components of a reported wind or current as the one measurement that they are."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.batch import Observations, Status

# What befalls one component for any of these reasons befalls the other. A repeat, or a component that the user
# excludes or that the fields do not reach, says nothing of its partner.
_SHARED_REASONS = (
    Status.MISSING_VALUE,
    Status.INVALID_ERROR,
    Status.FLAGGED,
    Status.BACKGROUND_CHECK,
    Status.BUDDY_CHECK,
    Status.THINNED,
    Status.OUT_OF_RANGE,
    Status.ISOLATED,
)


def partner_rows(reports: Observations) -> Array:
    """Return the row of each report's other component, or its own row if it has none among these reports."""
    partner = np.arange(len(reports))
    if reports.vector is None:
        return partner
    components = np.flatnonzero(reports.vector >= 0)
    in_order = components[np.argsort(reports.vector[components], kind="stable")]
    is_pair = np.diff(reports.vector[in_order]) == 0
    first = in_order[:-1][is_pair]
    second = in_order[1:][is_pair]
    partner[first] = second
    partner[second] = first
    return partner


def rejected_together(reports: Observations, status: Array) -> Array:
    """Return each report's status, where one that is still in use takes the reason for which its partner is not."""
    of_partner = status[partner_rows(reports)]
    is_standing = np.isin(status, [Status.USED, Status.WITHHELD])
    return np.where(is_standing & np.isin(of_partner, _SHARED_REASONS), of_partner, status)


def ranked_alike(reports: Observations) -> Observations:
    """Return the reports with one value and one error for both components of a vector, by which to rank it.

    A choice among reports that goes by these then keeps both components of one vector, and not one each of two.
    """
    rows = np.arange(len(reports))
    partner = partner_rows(reports)
    first_component = np.where(reports.variable[partner] < reports.variable, partner, rows)
    return replace(reports, value=reports.value[first_component], error=np.fmax(reports.error, reports.error[partner]))
