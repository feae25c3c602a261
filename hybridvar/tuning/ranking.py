"""Rank the points of a sweep by their scores, which are paired sample by sample."""

from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.diagnostics.intervals import mean_interval

_BATCHES = 20  # of neighbouring units, which the bootstrap takes as independent
_RESAMPLES = 400


@dataclass(frozen=True)
class Ranking:
    """A Ranking holds the score of each point of a sweep, and how sure their order is."""

    errors: Array  # (points, variables)
    score: Array  # their geometric mean, in which no variable's unit matters
    half_width: Array  # of the 95 % interval of each score's difference from the best
    winners: Array  # the best point in each bootstrap resample

    @property
    def best(self) -> int:
        """Return the number of the point with the least score."""
        return int(self.score.argmin())


def _bootstrap_winners(series: Array) -> Array:
    """Return the best point in each resample of batches of units. `series` is (points, units)."""
    count = min(_BATCHES, series.shape[1])
    batches = np.stack([batch.sum(axis=1) for batch in np.array_split(series, count, axis=1)])
    times_drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    return (times_drawn @ batches).argmin(axis=1)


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
    half_width = np.array([mean_interval(of_point - series[score.argmin()])[1] for of_point in series])
    return Ranking(errors=means**power, score=score, half_width=half_width, winners=_bootstrap_winners(series))
