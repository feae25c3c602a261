"""Estimate confidence intervals for the mean of a series that is correlated in time, or of independent runs."""

import numpy as np
from scipy.special import stdtrit

from hybridvar.arrays import Array

_FEWEST_COSINES = 3


def _cosine_count(anomaly: Array) -> int:
    """Return how many of the slowest cosines are much longer than the correlation time of a centred series."""
    count = len(anomaly)
    # The cycles are averaged in pairs, so that a network that reports every other cycle does not hide the correlation.
    pairs = anomaly[: count // 2 * 2].reshape(-1, 2).mean(axis=1)
    autocorrelation = np.clip(pairs[1:] @ pairs[:-1] / max(pairs @ pairs, 1e-300), 0, 0.999)
    most = max(0.4 * count ** (2 / 3), _FEWEST_COSINES)
    return int(np.clip(count * (1 - autocorrelation) / 16, _FEWEST_COSINES, most))


def mean_interval(series: Array, confidence: float = 0.95, least: int = 8) -> tuple[float, float]:
    """Return the mean of a series' finite values, and the half-width of its interval, or NaN with fewer than `least`.

    The long-run variance is the mean power of the slowest cosines, which are nearly independent, so Student's t
    holds with their number as degrees of freedom (Lazarus et al. 2018). Only waves much longer than the series'
    own correlation time are used.
    """
    series = series[np.isfinite(series)]
    count = len(series)
    mean = series.mean() if count else np.nan
    if count < least:
        return float(mean), np.nan
    anomaly = series - mean
    if not anomaly.any():
        return float(mean), 0.0
    freedom = _cosine_count(anomaly)
    wavenumbers = np.arange(1, freedom + 1)[:, None]
    cosines = np.cos(np.pi * wavenumbers * (np.arange(count) + 0.5) / count)
    variance_of_mean = 2 * np.mean((cosines @ anomaly) ** 2) / count**2
    t_quantile = stdtrit(freedom, (1 + confidence) / 2)
    return float(mean), float(t_quantile * np.sqrt(variance_of_mean))


def independent_interval(values: Array, confidence: float = 0.95) -> tuple[float, float]:
    """Return the mean of independent values, and the half-width of Student's interval, which is NaN for only one."""
    count = len(values)
    if count < 2:
        return float(values.mean()), np.nan
    t_quantile = stdtrit(count - 1, (1 + confidence) / 2)
    return float(values.mean()), float(t_quantile * values.std(ddof=1) / np.sqrt(count))


def relative_change(series: Array, reference: Array, least: int = 8) -> tuple[float, float]:
    """Return the mean of `series` minus `reference`, and the half-width of its 95 % interval.

    The two series are paired, and both results are in % of the reference's mean. With fewer than `least` pairs the
    half-width is NaN.
    """
    change, half_width = mean_interval(series - reference, least=least)
    reference_mean, _ = mean_interval(reference)
    return 100 * change / reference_mean, 100 * half_width / reference_mean
