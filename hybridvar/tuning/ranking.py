"""The scores of a sweep's points, paired sample by sample."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.diagnostics.intervals import mean_interval

_BATCHES, _RESAMPLES = 20, 400


@dataclass(frozen=True)
class Ranking:
    errors: Array  # (points, variables)
    score: Array  # their geometric mean, in which no variable's unit matters
    half_width: Array  # of the 95 % interval of each score's difference from the best
    winners: Array  # the best point in each bootstrap resample

    @property
    def best(self) -> int:
        return int(self.score.argmin())


def rank(losses: Array, variable: Array, unit: Array, power: float) -> Ranking:
    """A variable's error is (mean loss)^power, from `losses` (points, samples).

    The samples of one unit, a cycle or a station, go together. Neighbouring units may be correlated.
    """
    count = np.bincount(variable)
    means = np.maximum([np.bincount(variable, row) / count for row in losses], 1e-300)
    score = np.exp(power * np.log(means).mean(axis=1))

    # Each unit's share of the score, to first order. These series have the score as their mean.
    anomaly = (losses / means[:, variable] - 1) * power / (count[variable] * len(count))
    shares = np.stack([np.bincount(unit, row) for row in anomaly])
    series = score[:, None] * (1 + shares * shares.shape[1])
    half_width = np.array([mean_interval(row - series[score.argmin()])[1] for row in series])

    batches = np.stack([part.sum(axis=1) for part in np.array_split(series, min(_BATCHES, series.shape[1]), axis=1)])
    taken = np.random.default_rng(0).multinomial(len(batches), np.full(len(batches), 1 / len(batches)), _RESAMPLES)
    return Ranking(means**power, score, half_width, (taken @ batches).argmin(axis=1))
