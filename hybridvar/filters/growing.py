"""Perturbations that follow the dynamics and ignore the observations: bred vectors and singular vectors."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import InputError
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.rescaling import centred
from hybridvar.geometry.energy import energy_weights
from hybridvar.models.dynamics import Dynamics

_TOLERANCE = 1e-3  # of the squared singular values


@jax.jit
def _grown(dynamics: Dynamics, state: Tensor, weights: Tensor, perturbation: Tensor) -> Tensor:
    """Mᵀ E M x′ over one cycle."""
    tangent = jax.linearize(lambda start: dynamics.trajectory(start)[-1], state)[1]
    return jax.linear_transpose(tangent, state)(weights * tangent(perturbation))[0]


def singular_vectors(dynamics: Dynamics, state: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The perturbations whose energy grows most in one cycle, by Lanczos iteration; the fastest comes first."""
    counted = np.flatnonzero(weights)
    if count >= len(counted):
        raise InputError(
            f"{count} pairs of singular vectors are too many for {len(counted)} values. Use fewer members."
        )
    scale = 1 / np.sqrt(weights.ravel()[counted])

    def expanded(vector: Array) -> Array:
        flat = np.zeros(state.size)
        flat[counted] = scale * vector
        return flat.reshape(state.shape)

    def product(vector: Array) -> Array:
        return scale * np.asarray(_grown(dynamics, state, weights, expanded(vector))).ravel()[counted]

    operator = LinearOperator((len(counted),) * 2, product, dtype=float)
    vectors = eigsh(operator, count, v0=rng.standard_normal(len(counted)), tol=_TOLERANCE)[1]
    return np.stack([expanded(vector) for vector in vectors.T[::-1]])


@dataclass(frozen=True, eq=False)
class Breeding(Filter):
    """Each forecast perturbation is scaled to the mean energy of a draw with these variances (Toth and Kalnay 1993)."""

    variance: Array  # by field

    name, needs_observations = "breeding", False

    def _directions(self, prior: Prior, weights: Array) -> Array:
        return prior.perturbations

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        assert prior.analysis is not None
        weights = energy_weights(prior.space, prior.analysis)
        directions, energy = self._directions(prior, weights), weights.sum(axis=(1, 2)) @ self.variance
        own = np.sum(weights * directions**2, axis=(1, 2, 3), keepdims=True)
        return 0 * prior.analysis, centred(directions * np.sqrt(np.divide(energy, own, out=0 * own, where=own > 0)))


class SingularVectors(Breeding):
    """Pairs of opposite sign, scaled in the same way."""

    name = "singular_vectors"

    def _directions(self, prior: Prior, weights: Array) -> Array:
        context, members = prior.context, len(prior.perturbations)
        assert context.dynamics is not None and prior.analysis is not None
        vectors = singular_vectors(
            context.dynamics, prior.analysis, weights, -(-members // 2), context.random("lanczos")
        )
        return np.stack([vectors, -vectors], axis=1).reshape(-1, *prior.space.shape)[:members]
