import numpy as np
import pytest
from scipy.signal import lfilter

from hybridvar.diagnostics.intervals import mean_interval


@pytest.mark.parametrize(("persistence", "count"), [(0, 100), (0.7, 100), (0.9, 400), (0.95, 400)])
def test_intervals_cover_the_mean_of_a_correlated_series(persistence, count):
    noise = np.random.default_rng(0).standard_normal((1000, count + 200))
    means, halves = np.array([mean_interval(series) for series in lfilter([1], [1, -persistence], noise)[:, 200:]]).T
    assert np.mean(np.abs(means) < halves) == pytest.approx(0.95, abs=0.03)
