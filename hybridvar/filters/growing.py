"""Perturbations that follow the dynamics and ignore the observations: bred vectors and singular vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import InputError
from hybridvar.filters.base import Filter, Prior
from hybridvar.filters.etkf import GlobalWeights
from hybridvar.filters.rescaling import centred
from hybridvar.geometry.energy import energy_weights
from hybridvar.models.dynamics import Dynamics

_TOLERANCE = 1e-3  # of the squared singular values


@jax.jit
def _forward_and_back(dynamics: Dynamics, state: Tensor, weights: Tensor, perturbation: Tensor) -> Tensor:
    """Return Mᵀ E M x′, where M is the tangent linear over one cycle from `state`, and E the energy's `weights`."""
    tangent_linear = jax.linearize(lambda start: dynamics.trajectory(start)[-1], state)[1]
    adjoint = jax.linear_transpose(tangent_linear, state)
    return adjoint(weights * tangent_linear(perturbation))[0]


def singular_vectors(dynamics: Dynamics, state: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the `count` perturbations whose energy grows most in one cycle, the fastest first, by Lanczos iteration.

    The energy is Σ weights · x′². Values whose weight is 0 are not perturbed.
    """
    counted = np.flatnonzero(weights)
    size = len(counted)
    if count >= size:
        raise InputError(f"{count} pairs of singular vectors are too many for {size} values. Use fewer members.")
    per_unit_energy = 1 / np.sqrt(weights.ravel()[counted])

    def as_perturbation(vector: Array) -> Array:
        flat = np.zeros(state.size)
        flat[counted] = per_unit_energy * vector
        return flat.reshape(state.shape)

    def growth(vector: Array) -> Array:
        returned = np.asarray(_forward_and_back(dynamics, state, weights, as_perturbation(vector)))
        return per_unit_energy * returned.ravel()[counted]

    operator = LinearOperator((size, size), growth, dtype=float)
    _, vectors = eigsh(operator, count, v0=rng.standard_normal(size), tol=_TOLERANCE)
    return np.stack([as_perturbation(vector) for vector in vectors.T[::-1]])


@dataclass(frozen=True, eq=False)
class Breeding(Filter):
    """Breeding scales each forecast perturbation to one energy (Toth and Kalnay 1993).

    That is the mean energy of a random draw with these variances.
    """

    variance: Array  # by field

    name = "breeding"
    needs_observations = False
    streams = True

    def _directions(self, prior: Prior, weights: Array) -> Array:
        """Return the perturbations that are to be scaled, which are the forecast's."""
        return prior.perturbations

    def _factors(self, weights: Array, energy: Array) -> Array:
        """Return the factor on each perturbation of this energy. One without energy is not scaled up."""
        wanted_energy = weights.sum(axis=(1, 2)) @ self.variance
        return np.sqrt(np.divide(wanted_energy, energy, out=0 * energy, where=energy > 0))

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return no increment, and the scaled perturbations, centred."""
        assert prior.analysis is not None
        weights = energy_weights(prior.space, prior.analysis)
        directions = self._directions(prior, weights)
        energy = np.sum(weights * directions**2, axis=(1, 2, 3), keepdims=True)
        return 0 * prior.analysis, centred(directions * self._factors(weights, energy))

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return the same scaling for every field. The energies take one pass over the fields that count in them."""
        assert prior.analysis is not None and prior.read_field is not None
        weights = energy_weights(prior.space, prior.analysis)
        counted = np.flatnonzero(weights.any(axis=(1, 2))).tolist()
        by_field = [np.sum(weights[field] * prior.read_field(field) ** 2, axis=(1, 2)) for field in counted]
        energy = np.sum(by_field, axis=0)
        scaling = centred(np.diag(self._factors(weights, energy)))
        return [GlobalWeights(np.column_stack([scaling.T, np.zeros(len(scaling))]))] * prior.space.shape[0]


class SingularVectors(Breeding):
    """SingularVectors perturb along the fastest-growing directions, scaled as bred vectors are."""

    name = "singular_vectors"
    streams = False

    def _directions(self, prior: Prior, weights: Array) -> Array:
        """Return one direction for each member: the leading singular vectors, in pairs of opposite sign."""
        context = prior.context
        assert context.dynamics is not None and prior.analysis is not None
        members = len(prior.perturbations)
        pairs = math.ceil(members / 2)
        vectors = singular_vectors(context.dynamics, prior.analysis, weights, pairs, context.random("lanczos"))
        return np.stack([vectors, -vectors], axis=1).reshape(-1, *prior.space.shape)[:members]
