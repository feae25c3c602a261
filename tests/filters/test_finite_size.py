"""The finite-size filter, against a direct minimisation of its cost function over all the weights."""

import numpy as np
import pytest
from scipy.optimize import minimize

from hybridvar.filters.base import EnsembleDepartures, Prior
from hybridvar.filters.finite_size import FiniteSize, finite_size_inflation
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space, Variable, ring
from hybridvar.observations import Observations
from tests.cases import misfit


def lowest_minimum(observed, innovation, rng):
    members = observed.shape[1]

    def cost(weights):
        prior_term = members * np.log(1 + 1 / members + weights @ weights)
        return (prior_term + np.sum((innovation - observed @ weights) ** 2)) / 2

    starts = [np.zeros(members), np.linalg.lstsq(observed, innovation)[0], *rng.standard_normal((3, members))]
    return min((minimize(cost, start, jac="3-point", tol=1e-10) for start in starts), key=lambda result: result.fun).x


@pytest.mark.parametrize(("reports", "spread", "distance"), [(3, 1, 1), (12, 0.3, 3), (12, 3, 0), (1, 0.05, 9)])
def test_the_mean_is_at_the_lowest_minimum_and_the_spread_is_that_of_the_inflated_kalman_update(
    reports, spread, distance
):
    rng = np.random.default_rng(1)
    perturbations = spread * centred(rng.standard_normal((6, 12)))
    error = rng.uniform(0.8, 1.2, reports)
    innovation = distance * error * np.resize([1, -1, 0.5], reports)
    observed = perturbations[:, :reports].T
    zeros = np.zeros(reports)
    observations = Observations.of(zeros.astype(int), innovation, error, zeros, zeros, zeros)
    departures = EnsembleDepartures(observations, None, observed, innovation)
    prior = Prior(Space(ring(12), [Variable("state")]), perturbations[:, None, None], departures)
    increment, analysed = FiniteSize()(prior)

    weights = lowest_minimum(observed / error[:, None], innovation / error, rng)
    np.testing.assert_allclose(increment.ravel(), weights @ perturbations, rtol=1e-5, atol=1e-6)
    covariance = perturbations.T @ perturbations * (7 / 6 + weights @ weights) / 6
    gain = covariance[:, :reports] @ np.linalg.inv(covariance[:reports, :reports] + np.diag(error**2))
    assert misfit(np.cov(analysed[:, 0, 0].T), covariance - gain @ covariance[:reports]) < 1e-5
    assert prior.reported["inflation"] ** 2 == pytest.approx(5 * (7 / 6 + weights @ weights) / 6, 1e-5)

    factored = FiniteSize().gain(prior, lambda elements: perturbations.T[elements])
    assert misfit(factored.increment(np.arange(12), error), gain @ error) < 1e-5


def test_identical_members_are_hardly_inflated():
    assert finite_size_inflation(np.zeros((4, 10)), np.ones(4)) == pytest.approx(np.sqrt(1 - 1 / 100))
