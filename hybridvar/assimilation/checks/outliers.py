"""This module finds the outliers among innovations d whose covariance S is known.

With z = S⁻¹d, a report is z_i / √(S⁻¹)_ii standard deviations from what the others predict of it. That is its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hybridvar.arrays import Array
from hybridvar.observations.neighbours import tree_of

_NEAREST = 20  # reports whose sizes set the scale at another
_PRIOR_REPORTS = 10  # as so many of those, the scale of the whole group counts. A smaller group sets no scale.
_LEAST_SCALE = 0.5
_MEDIAN_SIZE = 0.6745  # of a standard normal number
# The rounds of the robust check: a factor on the thresholds, and whether the scale is local. Bad neighbours vouch for
# each other, so the first round sets aside all that are in any doubt, and the second hears them one by one.
_ROUNDS = (0.6, False), (1.0, False), (1.0, True), (1.0, True)


@dataclass(frozen=True)
class Peers:
    """Peers are reports of one variable and time, which set the scale of each other's sizes."""

    rows: Array
    telling: Array  # the rows of those whose sizes say something of the scale
    nearest: Array  # (rows, neighbours): for each report, the rows of the nearest of those

    def scale(self, size: Array, is_kept: Array, is_local: bool) -> Array | float:
        """Return the usual size: of the whole group by its median, and locally by the neighbours that are kept."""
        if len(self.telling) < _PRIOR_REPORTS:
            return 1.0
        overall = max(np.median(np.abs(size[self.telling])) / _MEDIAN_SIZE, _LEAST_SCALE)
        if not is_local:
            return overall
        counts = is_kept[self.nearest] & (self.nearest != self.rows[:, None])
        squares = np.sum(size[self.nearest] ** 2, axis=1, where=counts) + _PRIOR_REPORTS * overall**2
        return np.maximum(np.sqrt(squares / (counts.sum(axis=1) + _PRIOR_REPORTS)), _LEAST_SCALE)


def peers_of(places: Array, box: Array | None, group: Array, is_telling: Array) -> list[Peers]:
    """Return the peers of each group that has a number of 0 or more."""
    peers = []
    for number in np.unique(group[group >= 0]):
        rows = np.flatnonzero(group == number)
        telling = rows[is_telling[rows]]
        nearest = np.zeros((len(rows), 0), int)
        if len(telling) > 1:
            _, index = tree_of(places[telling], box).query(places[rows], min(_NEAREST + 1, len(telling)))
            nearest = telling[index]
        peers.append(Peers(rows, telling, nearest))
    return peers


@dataclass(frozen=True)
class Thresholds:
    """Thresholds hold the largest size that each report may have, below and above what the others predict."""

    below: Array
    above: Array
    peers: Sequence[Peers] = ()  # the reports that are judged robustly


class _Jury:
    """A Jury holds the size of every report against those that are kept, as reports leave them and return.

    Its matrix is S swept on the kept reports: −S⁻¹ among those, and the covariance given those among the rest. To move
    one report is one more sweep, which costs the square of their number.
    """

    def __init__(self, covariance: Array, innovation: Array) -> None:
        self.matrix = np.asfortranarray(-scipy.linalg.inv(covariance, check_finite=False), float)
        self.residual = -self.matrix @ innovation
        self.is_kept = np.ones(len(innovation), bool)

    @property
    def size(self) -> Array:
        """Return by how many standard deviations each report exceeds what the kept ones, but for itself, predict."""
        return self.residual / np.sqrt(np.maximum(np.abs(self.matrix.diagonal()), 1e-300))

    def move(self, row: int) -> None:
        """Reject a report that is kept, or take back one that is rejected."""
        column = self.matrix[:, row].copy()
        pivot = column[row]
        residual = self.residual[row]
        self.matrix = scipy.linalg.blas.dger(-1 / pivot, column, column, a=self.matrix, overwrite_a=True)
        self.matrix[row] = self.matrix[:, row] = column / abs(pivot)
        self.matrix[row, row] = -1 / pivot
        self.residual -= column * residual / pivot
        self.residual[row] = residual / abs(pivot)
        self.is_kept[row] = not self.is_kept[row]

    def settle(self, below: Array, above: Array, may_return: Array) -> None:
        """Reject the worst report in turn, so that it takes no neighbour with it, until all that are kept pass.

        Then the best of those that may return does so, if it passes now, and so on. Each returns at most once.
        """
        may_return = may_return.copy()
        while True:
            size = self.size
            excess = np.where(size > 0, size / above, -size / below)
            worst = int(np.where(self.is_kept, excess, 0).argmax())
            returning = np.flatnonzero(may_return & ~self.is_kept & (excess < 1))
            if self.is_kept[worst] and excess[worst] > 1:
                self.move(worst)
            elif len(returning):
                best = returning[excess[returning].argmin()]
                may_return[best] = False
                self.move(best)
            else:
                return


def outliers(covariance: Array, innovation: Array, thresholds: Thresholds) -> Array:
    """Return which of some innovations with this covariance fail."""
    jury = _Jury(covariance, innovation)
    scale = np.ones(len(innovation))
    may_return = np.zeros(len(innovation), bool)
    for factor, is_local in _ROUNDS if thresholds.peers else _ROUNDS[-1:]:
        for peers in thresholds.peers:
            scale[peers.rows] = factor * peers.scale(jury.size, jury.is_kept, is_local)
            may_return[peers.rows] = True
        jury.settle(scale * thresholds.below, scale * thresholds.above, may_return)
    return ~jury.is_kept
