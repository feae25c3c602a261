"""A report may give one measurement in several forms, and only one of them may count."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.names import Names
from hybridvar.observations import Observations, Status
from hybridvar.quantities import HUMIDITIES, PRESSURE, SEA_LEVEL, TEMPERATURE, VIRTUAL

_FORMS = HUMIDITIES, (TEMPERATURE, VIRTUAL), (PRESSURE, SEA_LEVEL)  # each from the best form to the worst


def repeated_in_another_form(names: Names, reports: Observations) -> Array:
    """The form that counts is one that the state holds, if there is one, and otherwise the best.

    Two temperatures or two pressures that are both analysed both count.
    """
    repeated, kinds = np.zeros(len(reports), bool), names.quantities(np.arange(len(names.targets)))
    usable = (reports.status == Status.USED) & np.isfinite(reports.value + reports.y + reports.x) & (reports.error > 0)
    for forms in _FORMS:
        rank = np.array([*(forms.index(kind) if kind in forms else -1 for kind in kinds), -1])[reports.variable]
        if len(np.unique(rank[rows := np.flatnonzero(usable & (rank >= 0))])) < 2:
            continue
        own, has_levels = reports[rows], np.array([bool(target.pressure) for target in names.targets])
        derived = own.variable >= len(names.space.names)
        ranks = pd.Series(rank[rows] + len(forms) * derived)
        level = np.where(has_levels[own.variable], np.nan_to_num(own.pressure), 0)
        best = ranks.groupby([own.station, own.time, own.y, own.x, level]).transform("min")
        repeated[rows] = (ranks > best).to_numpy() & (derived | (forms is HUMIDITIES))
    return repeated
