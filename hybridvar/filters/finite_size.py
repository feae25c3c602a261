"""The finite-size filter (Bocquet 2011), which allows for the sampling error of its members and needs no inflation.

With Y = R^−½ H x′ and ε = 1 + 1/K, the weights w of the perturbations in the mean minimise

    J(w) = ½ K ln(ε + wᵀw) + ½ |R^−½ d − Y w|²

At the minimum (ζI + YᵀY) w = Yᵀ R^−½ d, with ζ = K/(ε + wᵀw). That is the ETKF of perturbations that are inflated by
√((K − 1)/ζ), so only the one number ζ has to be sought.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from hybridvar.arrays import Array
from hybridvar.filters.base import Prior
from hybridvar.filters.etkf import ETKF, GlobalWeights
from hybridvar.filters.gain import AtElements, FactoredGain

_SHARES_TRIED = np.geomspace(1e-10, 2, 300)  # of the largest ζ, between which the minima of J are bracketed


def finite_size_inflation(scaled: Array, innovation: Array) -> float:
    """Return the inflation √((K − 1)/ζ) at the lowest minimum of J, from V (p, K) and R^−½ d."""
    members = scaled.shape[1]
    epsilon = 1 + 1 / members
    observed = np.sqrt(members - 1) * scaled  # Y
    eigenvalues, vectors = np.linalg.eigh(observed.T @ observed)
    eigenvalues = np.maximum(eigenvalues, 0)
    squared_projections = (innovation @ observed @ vectors) ** 2

    def dual_cost(zeta: float) -> float:
        """Return 2 J, but for a constant, at the w that belongs to a stationary ζ."""
        return epsilon * zeta - members * np.log(zeta) - np.sum(squared_projections / (zeta + eigenvalues))

    def excess(zeta: Array | float) -> Array:
        """Return ζ (ε + wᵀw) − K, which has the sign of the dual cost's slope."""
        squared_weights = squared_projections / np.add.outer(zeta, eigenvalues) ** 2
        return zeta * (epsilon + squared_weights.sum(axis=-1)) - members

    tried = members / epsilon * _SHARES_TRIED
    is_rising = excess(tried) > 0
    brackets = np.flatnonzero(is_rising[1:] & ~is_rising[:-1])
    minima = [brentq(excess, tried[index], tried[index + 1], xtol=1e-300) for index in brackets]
    if is_rising[0]:
        minima.append(tried[0])
    return float(np.sqrt((members - 1) / min(minima, key=dual_cost)))


@dataclass(frozen=True)
class FiniteSize(ETKF):
    """The FiniteSize filter is the ETKF, after an inflation that each analysis takes from its own innovations."""

    name = "enkf_n"

    def _inflated(self, prior: Prior) -> tuple[Prior, float]:
        """Return the prior with its members inflated at the reports, and the factor."""
        assert prior.departures is not None
        inflation = finite_size_inflation(*prior.scaled)
        departures = replace(prior.departures, members=inflation * prior.departures.members)
        return replace(prior, departures=departures), inflation

    def _weights(self, prior: Prior) -> GlobalWeights:
        """Return the ETKF's weights of the inflated perturbations, as weights of the given ones."""
        inflated, inflation = self._inflated(prior)
        prior.reported["inflation"] = inflation
        return GlobalWeights(inflation * super()._weights(inflated).matrix)

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return the ETKF's gain of the inflated perturbations. The inflation counts as given."""
        inflated, inflation = self._inflated(prior)
        return super().gain(inflated, lambda elements: inflation * members_at(elements))
