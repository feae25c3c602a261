"""Rank the points of a sweep by their scores, which are paired sample by sample."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.diagnostics.intervals import mean_interval

_DRAWS = 400
_NORMAL_QUANTILE = 1.96  # of a 95 % interval


@dataclass(frozen=True)
class Ranking:
    """A Ranking holds the score of each point of a sweep, and how sure their order is."""

    errors: Array  # (points, variables)
    score: Array  # their geometric mean, in which no variable's unit matters
    half_width: Array  # of the 95 % interval of each score's difference from the best
    winners: Array  # the best point in each draw of the scores within their intervals

    @property
    def best(self) -> int:
        """Return the number of the point with the least score."""
        return int(self.score.argmin())


def _drawn_winners(differences: Array, half_width: Array) -> Array:
    """Return the best point in each of many draws of the scores, which scatter as widely as their intervals say.

    `differences` are from the best point, (points, units). The draws are correlated between the points as those are.
    Without intervals, nothing is drawn.
    """
    if not np.isfinite(half_width).all():
        return np.zeros(0, int)
    means = differences.mean(axis=1)
    triangle = np.linalg.qr((differences - means[:, None]).T, mode="r")  # a square root of the points' covariance
    lengths = np.linalg.norm(triangle, axis=0)
    root = triangle / np.where(lengths > 0, lengths, 1) * half_width / _NORMAL_QUANTILE
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(root)))
    return (means + noise @ root).argmin(axis=1)


def rank(losses: Array, variable: Array, unit: Array, power: float) -> Ranking:
    """Score each point from its `losses`, (points, samples). A variable's error is (mean loss)^power.

    `variable` and `unit` number those of each sample. The samples of one unit, a cycle or a station, go together.
    Neighbouring units may be correlated.
    """
    count = np.bincount(variable)
    means = np.maximum([np.bincount(variable, of_point) / count for of_point in losses], 1e-300)
    score = np.exp(power * np.log(means).mean(axis=1))

    # Each unit's share of the score, to first order. These series have the score as their mean.
    anomalies = (losses / means[:, variable] - 1) * power / (count[variable] * len(count))
    shares = np.stack([np.bincount(unit, of_point) for of_point in anomalies])
    series = score[:, None] * (1 + shares * shares.shape[1])
    differences = series - series[score.argmin()]
    half_width = np.array([mean_interval(of_point)[1] for of_point in differences])
    return Ranking(
        errors=means**power, score=score, half_width=half_width, winners=_drawn_winners(differences, half_width)
    )
