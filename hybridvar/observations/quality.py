"""Checks of the values, and withholding."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.errors import warn
from hybridvar.geometry import Space
from hybridvar.observations.batch import Observations, Status, reject
from hybridvar.observations.derived import Observables
from hybridvar.observations.neighbours import in_units_of, spaced
from hybridvar.observations.thinning import Thinning

_SAME_STATION = 1000.0  # m: a position rounded to 0.01° moves less than this
_SAME_PLACE = 0.01  # of a grid spacing, for reports without a name


@dataclass(frozen=True)
class QualityControl:
    threshold: float | None = None  # of the background check, in standard deviations of the innovation
    duplicates: bool = False
    thinning: Thinning | None = None
    buddy: float | None = None  # likewise of the buddy check, in standard deviations of the leave-one-out departure


def reject_unusable(status: Array, observations: Observations) -> None:
    reject(status, ~np.isfinite(observations.value), Status.MISSING_VALUE)
    reject(status, ~(np.isfinite(observations.error) & (observations.error > 0)), Status.INVALID_ERROR)


def standardised(innovation: Tensor, error: Tensor, static_variance: Tensor, members: Tensor | None) -> Tensor:
    """|d| / √(σo² + σb²). σb is the larger of the static σ and the spread, so the weights do not change it."""
    library = namespace(innovation)
    variance = static_variance if members is None else library.maximum(static_variance, members.var(axis=1, ddof=1))
    return abs(innovation) / library.sqrt(error**2 + variance)


def screen(
    observables: Observables, observations: Observations, status: Array, size: Array, checks: QualityControl
) -> Array:
    """The status of each row after the checks that take it alone. `size` is its `standardised` innovation."""
    status = status.copy()
    reject_unusable(status, observations)
    for number, name in enumerate(observables.names):
        sizes = size[(observations.variable == number) & (status == Status.USED)]
        if len(sizes) >= 3 and np.mean(sizes > 5) >= 0.8:
            warn(
                f"Nearly all observations of '{name}' are far from the background. Check their units (Celsius read "
                "as kelvin would do this), and give them in a 'units' column."
            )
    if checks.threshold is not None:
        reject(status, size > checks.threshold, Status.BACKGROUND_CHECK)
    if checks.duplicates and (rows := np.flatnonzero(status == Status.USED)).size:
        status[rows[_repeated(observables.space, observations[rows])]] = Status.DUPLICATE
    reject(status, observations.withheld, Status.WITHHELD)
    return status


def _repeated(space: Space, observations: Observations) -> Array:
    """Which repeat a report that is kept: same variable, level, time and place, and same station or, if unnamed, value.

    The one kept is withheld if any is, and then the most precise, whatever the order of the rows.
    """
    named, grid = observations.station >= 0, space.grid
    level = np.round(np.nan_to_num(observations.pressure))
    keys = [observations.variable, level, observations.time, observations.station, observations.value * ~named]
    order = np.lexsort(keys)
    changes = np.any(np.diff(np.stack(keys)[:, order], axis=1) != 0, axis=0)
    group = np.concatenate([[0], np.cumsum(changes)])[np.argsort(order)]

    close = _SAME_PLACE * grid.spacing[1]
    radius = np.where(named, _SAME_STATION if grid.units else close, min(close, _SAME_STATION))
    places = in_units_of(grid, observations.y, observations.x, radius, 2.0 * group)[0]
    best = np.lexsort([observations.x, observations.y, observations.value, observations.error, ~observations.withheld])
    best = best[np.bincount(group)[group[best]] > 1]
    repeated = np.zeros(len(group), bool)
    if len(best):
        repeated[best] = True
        repeated[best[spaced(places[best], None)]] = False
    return repeated
