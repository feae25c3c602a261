"""Find the rows of a table that are the two components of one reported wind or current."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.names import Names
from hybridvar.io.observations.cells import texts_of
from hybridvar.observations import Observations, Status
from hybridvar.observations.vectors import partner_rows, rejected_together
from hybridvar.quantities import TABLE

_NO_VECTOR = -1


def _vector_of_each_target(names: Names) -> Array:
    """Return for each target a number that it shares with its other component, or −1. A last −1 is for no target.

    The state says which of its variables are a pair. For any other target, the table of quantities names the partner.
    """
    first_component = {}
    for wind in names.space.winds:
        first_component[wind.u] = first_component[wind.v] = wind.u
    numbers: dict[object, int] = {}
    vectors = []
    for index, target in enumerate(names.targets):
        row = TABLE.get(names.quantity_at(index) or "")
        if names.is_in_state(index) and target.name in first_component:
            vectors.append(numbers.setdefault(first_component[target.name], len(numbers)))
        elif row is not None and row.partner:
            both_quantities = frozenset([row.name, row.partner])
            vectors.append(numbers.setdefault((both_quantities, bool(target.pressure)), len(numbers)))
        else:
            vectors.append(_NO_VECTOR)
    return np.array([*vectors, _NO_VECTOR])


def with_vectors(table: pd.DataFrame, names: Names, reports: Observations) -> Observations:
    """Return the reports with their vectors numbered. If one component is flagged or withheld, so is the other.

    Two components are one vector if they agree in station, type, time, place and level. Where a report has several
    of each, they pair in the order of the table, and the usable ones first.
    """
    kind = _vector_of_each_target(names)[reports.variable]
    rows = np.flatnonzero(kind != _NO_VECTOR)
    if not len(rows):
        return reports
    rows = rows[np.argsort(reports.status[rows] != Status.USED, kind="stable")]
    report_type, _ = pd.factorize(texts_of(table, "type").to_numpy()[rows])
    shared = kind, reports.station, reports.time, reports.y, reports.x, reports.pressure
    components = pd.Series(reports.variable[rows])
    report = components.groupby([report_type, *(column[rows] for column in shared)], dropna=False).ngroup()
    repeat = components.groupby([report, components]).cumcount()
    vector = np.full(len(reports), _NO_VECTOR)
    vector[rows] = components.groupby([report, repeat]).ngroup()

    reports = replace(reports, vector=vector)
    withheld = reports.withheld | reports.withheld[partner_rows(reports)]
    return replace(reports, withheld=withheld, status=rejected_together(reports, reports.status))
