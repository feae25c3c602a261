"""Confidence intervals for the mean of a series that is correlated in time."""

import numpy as np
from scipy.special import stdtrit

from hybridvar.arrays import Array


def mean_interval(series: Array, confidence: float = 0.95, least: int = 8) -> tuple[float, float]:
    """The mean and the half-width of its interval; NaN for the latter with fewer values than `least`.

    The long-run variance is the mean power of the slowest cosines, which are nearly independent, so Student's t
    holds with their number as degrees of freedom (Lazarus et al. 2018). Only waves much longer than the series'
    own correlation time are used.
    """
    series = series[np.isfinite(series)]
    count = len(series)
    if count < least:
        return (float(series.mean()) if count else np.nan), np.nan
    anomaly = series - series.mean()
    if not anomaly.any():
        return float(series.mean()), 0.0
    # Pairs of cycles, so that a network that reports every other cycle does not hide the correlation.
    pairs = anomaly[: count // 2 * 2].reshape(-1, 2).mean(axis=1)
    persistence = np.clip(pairs[1:] @ pairs[:-1] / max(pairs @ pairs, 1e-300), 0, 0.999)
    freedom = int(np.clip(count * (1 - persistence) / 16, 3, max(0.4 * count ** (2 / 3), 3)))
    cosines = np.cos(np.pi * np.arange(1, freedom + 1)[:, None] * (np.arange(count) + 0.5) / count)
    variance = 2 * np.mean((cosines @ anomaly) ** 2) / count**2
    return float(series.mean()), float(stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance))


def relative_change(own: Array, reference: Array, least: int = 8) -> tuple[float, float]:
    """In % of the reference's mean, with the half-width of its 95 % interval. The two series are paired."""
    change, half = mean_interval(own - reference, least=least)
    return 100 * change / mean_interval(reference)[0], 100 * half / mean_interval(reference)[0]
