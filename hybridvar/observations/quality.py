"""This module finds the reports that are unusable, far from the background, repeated, or there to score."""

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.geometry import Space
from hybridvar.observations.batch import Observations, Status, distinct_rows, reject
from hybridvar.observations.neighbours import in_units_of, spaced
from hybridvar.observations.thinning import lots
from hybridvar.observations.vectors import ranked_alike

_SAME_STATION = 1000.0  # m: a position rounded to 0.01° moves less than this
_SAME_PLACE = 0.01  # of a grid spacing, for reports without a name


def reject_unusable(status: Array, observations: Observations) -> None:
    """Reject, in place, the reports that lack a value or a positive error."""
    reject(status, ~np.isfinite(observations.value), Status.MISSING_VALUE)
    reject(status, ~(np.isfinite(observations.error) & (observations.error > 0)), Status.INVALID_ERROR)


def innovation_size(innovation: Tensor, error: Tensor, static_variance: Tensor, members: Tensor | None) -> Tensor:
    """Return |d| / √(σo² + σb²). σb is the larger of the static σ and the spread, so the weights do not change it."""
    library = namespace(innovation)
    variance = static_variance if members is None else library.maximum(static_variance, members.var(axis=1, ddof=1))
    return abs(innovation) / library.sqrt(error**2 + variance)


def scoring(observations: Observations, innovation: Array) -> Array:
    """Return which reports score the analysis: all that are withheld and that H reaches, whatever our checks say.

    Those that their file has flagged, that the user has excluded, or that are of another time do not.
    """
    is_offered = np.isin(observations.status, [Status.USED, Status.FAR_FROM_GROUND])
    return observations.withheld & is_offered & np.isfinite(innovation)


def repeated(space: Space, observations: Observations) -> Array:
    """Return which reports repeat one that is kept.

    A repeat has the same variable, level, time and place, and the same station or, if unnamed, the same value. It also
    agrees in every column that its operator takes. The one kept is withheld if any is, and then the most precise. The
    rest is settled by place, and then by lot.
    """
    grid = space.grid
    is_named = observations.station >= 0
    level = np.round(np.nan_to_num(observations.pressure))
    identity = [observations.kind, level, observations.time, observations.station, observations.value * ~is_named]
    firsts, group = distinct_rows(*identity, *observations.columns.values())
    if len(firsts) == len(group):
        return np.zeros(len(group), bool)

    close = _SAME_PLACE * grid.spacing[1]
    radius = np.where(is_named, _SAME_STATION if grid.units else close, min(close, _SAME_STATION))
    places = in_units_of(grid, observations.y, observations.x, radius, 2.0 * group)[0]
    ranked = ranked_alike(observations)
    best_first = np.lexsort([*lots(ranked), ranked.x, ranked.y, ranked.error, ~ranked.withheld])
    candidates = best_first[np.bincount(group)[group[best_first]] > 1]
    is_repeat = np.zeros(len(group), bool)
    if len(candidates):
        is_repeat[candidates] = True
        is_repeat[candidates[spaced(places[candidates], None)]] = False
    return is_repeat
