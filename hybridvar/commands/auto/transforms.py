"""Choose the transforms of `static: auto`: those in the table of quantities, unless the reports speak against them."""

from typing import Any

import numpy as np

from hybridvar.arrays import rms
from hybridvar.commands.auto.gathering import ENOUGH, Gathered
from hybridvar.commands.reading.date import Date
from hybridvar.config import Config

_CLEARLY = 1.1  # the ratio of two spreads, in the same units


def usual_transforms(config: Config, date: Date) -> dict[str, Any]:
    """Return, as settings by variable, the table's transforms that `auto` may choose for what is reported.

    A variable whose error is configured gets none, since that error would then be read in other units.
    """
    if not config.static.auto or config.transform is not None:
        return {}
    space = date.space
    names = [variable.name for variable in date.reported_variables]
    rows = {name: space.identity(name).row for name in names if name not in config.observations.errors}
    return {name: {"box_cox": row.box_cox} for name, row in rows.items() if row and row.box_cox is not None}


def suits_reports(gathered: Gathered, name: str) -> bool:
    """Return whether a variable has reports, and their errors are not clearly more alike without its transform.

    This goes by the likelihood of Box and Cox (1964), where both the report and the background are above 0. Too few
    such reports leave it to the table.
    """
    number = gathered.space.index(name)
    transform = gathered.space.variables[number].transform
    assert transform is not None
    groups = [group for group in gathered.groups if group.variable == number]
    pairs = np.hstack([np.zeros((2, 0)), *([group.observed, group.modelled] for group in groups)])
    observed, modelled = pairs[:, np.all(pairs > 0, axis=0)]
    if len(observed) < ENOUGH:
        return gathered.offered[number] > 0
    typical_slope = np.exp(np.mean(np.log(transform.slope(observed))))
    without_transform = rms(transform.inverse(observed) - transform.inverse(modelled))
    return typical_slope * rms(observed - modelled) <= _CLEARLY * without_transform
