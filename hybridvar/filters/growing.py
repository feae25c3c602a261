"""Perturbations that follow the dynamics and ignore the observations: bred vectors and singular vectors."""

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import InputError
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.models.dynamics import Dynamics
from hybridvar.units import DRY_AIR, conversion, geopotential_scale

_HEAT_CAPACITY, _REFERENCE = 1004.0, 280.0  # J kg⁻¹ K⁻¹, and K
_TOLERANCE = 1e-3  # of the squared singular values


def energy_weights(space: Space, state: Array) -> Array:
    """E (fields, ny, nx), such that Σ E x′² is the mean energy of a perturbation, doubled.

    That is u² + v² + g h²/H in shallow water, and u² + v² + c_p T²/T_r + R T_r (ps′/ps)² where there is a temperature.
    Other variables count for nothing, unless the state has no wind: then all count alike.
    """
    weights = np.zeros(space.shape[0]) if space.winds else np.ones(space.shape[0])

    def weigh(name: str, units: str, factor: float) -> None:
        own = space.variable(name)
        weights[space.fields(name)] = factor * conversion(own.units or units, units)[0] ** 2 / own.levels

    def mean(role: str) -> float:
        return float(state[space.fields(space.roles[role])].mean())

    for name in (name for wind in space.winds for name in (wind.u, wind.v)):
        weigh(name, "m/s", 1)
    if space.winds and "t" in space.roles:
        weigh(space.roles["t"], "K", _HEAT_CAPACITY / _REFERENCE)
        if name := space.roles.get("ps", ""):
            weights[space.fields(name)] = DRY_AIR * _REFERENCE / (1 if space.is_logarithmic(name) else mean("ps")) ** 2
    elif space.winds and "z" in space.roles and mean("z") > 0:
        height = space.variable(space.roles["z"])
        weights[space.fields(height.name)] = geopotential_scale(height.units or "m") / mean("z") / height.levels
    return weights[:, None, None] * space.grid.area


def with_energy(perturbations: Array, weights: Array, energy: float) -> Array:
    """Each scaled to this energy, then centred. On forecast perturbations, that is breeding (Toth and Kalnay 1993)."""
    own = np.sum(weights * perturbations**2, axis=(1, 2, 3), keepdims=True)
    return centred(perturbations * np.sqrt(np.divide(energy, own, out=np.zeros_like(own), where=own > 0)))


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
