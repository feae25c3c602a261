"""Every kind of R against its own dense matrix."""

import numpy as np
import pytest

from hybridvar.io.observations.correlation_rules.distance import ByDistance
from hybridvar.observations import kernels
from hybridvar.observations.correlations import ByChannel, CorrelationMatrix, Correlations
from hybridvar.observations.errors import error_of

COUNT = 120
RNG = np.random.default_rng(0)
SIGMA, PLACES = RNG.uniform(0.5, 2, COUNT), RNG.uniform(0, 6, (COUNT, 2))
CHANNELS = np.array([[4, 1.2, 0.4], [1.2, 1, 0.3], [0.4, 0.3, 0.25]])


def by_distance():
    group = np.where(np.arange(COUNT) < 100, 0, -1)
    correlations = Correlations((ByDistance("a", np.zeros(2)),), np.zeros(COUNT, int), group, PLACES)
    dense = np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)) * np.outer(group == 0, group == 0)
    return correlations, np.maximum(dense, np.eye(COUNT))


def by_channel():
    footprint, channel = np.divmod(np.sort(np.random.default_rng(1).permutation(150)[:COUNT]), 3)  # some are missing
    kernel = ByChannel("a", ("1", "2", "3"), CHANNELS)
    correlations = Correlations((kernel,), np.zeros(COUNT, int), footprint, channel[:, None])
    sigma = np.sqrt(CHANNELS.diagonal())
    return correlations, (CHANNELS / np.outer(sigma, sigma))[channel][:, channel] * (footprint[:, None] == footprint)


KINDS = {"independent": lambda: (None, np.eye(COUNT)), "by distance": by_distance, "by channel": by_channel}
KINDS["a matrix"] = lambda: (CorrelationMatrix(by_distance()[1]), by_distance()[1])


@pytest.mark.parametrize("kind", KINDS)
def test_whitening_its_adjoint_its_inverse_and_the_blocks_are_those_of_the_matrix(kind):
    correlations, dense = KINDS[kind]()
    error, dense, identity = error_of(SIGMA, correlations), dense * np.outer(SIGMA, SIGMA), np.eye(COUNT)
    root = error.whiten(identity)
    np.testing.assert_allclose(root @ dense @ root.T, identity, atol=1e-9)
    np.testing.assert_allclose(error.whiten_adjoint(identity), root.T, atol=1e-12)
    np.testing.assert_allclose(error.colour(root), identity, atol=1e-9)
    np.testing.assert_allclose(error.weigh(SIGMA), np.linalg.solve(dense, SIGMA), atol=1e-9)
    rows = np.arange(3, COUNT, 2)
    np.testing.assert_allclose(error.block(rows), dense[np.ix_(rows, rows)], atol=1e-12)
    noise = np.random.default_rng(2).standard_normal(COUNT)
    np.testing.assert_allclose(error.whiten(error.draw(np.random.default_rng(2))), noise, atol=1e-9)


def test_a_large_group_is_whitened_by_its_nearest_neighbours(monkeypatch):
    monkeypatch.setattr(kernels, "_EXACT", 50)
    places = np.random.default_rng(3).uniform(0, 12, (600, 2))
    zeros = np.zeros(600, int)
    error = error_of(np.ones(600), Correlations((ByDistance("a", np.zeros(2)),), zeros, zeros, places))
    exact = np.linalg.inv(np.exp(-np.linalg.norm(places[:, None] - places, axis=-1)))
    assert error.decorrelation.nnz <= 41 * 600
    assert np.abs(error.weigh(np.eye(600)) - exact).max() < 1e-3 * exact.max()
