"""The transform of the ETKF (Bishop et al. 2001).

With Z_f = [x′_1 … x′_K] / √(K − 1), V = R^−½ H Z_f and VᵀV = C Γ Cᵀ, the analysis perturbations are Z_f T, where
T = C (Γ + I)^−½ Cᵀ, and the mean moves by Z_f C (Γ + I)⁻¹ Cᵀ Vᵀ R^−½ d.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridvar.arrays import Array, Tensor, is_sound, namespace, symmetric_root
from hybridvar.errors import InputError
from hybridvar.filters.precise import floored_errors
from hybridvar.filters.rescaling import centred

Form = Literal["symmetric", "one_sided"]
_MANY = 1_000  # values in a batch of matrices, beyond which matrix products are quicker than eigenvectors
_WORST_CONDITION = 1e6


def _inverse_root(gram: Array) -> Array | None:
    """(I + G)^−½ for a batch, to rounding, by the coupled Newton-Schulz iteration; None if it is ill-conditioned.

    The eigenvalues of (ZY)^½ lie between `low` and 1, and each step is scaled to lift `low` the most.
    """
    bound = 1 + np.sqrt(np.einsum("...ij,...ij->...", gram, gram))[..., None, None]
    if gram.ndim < 3 or not bound.max() < _WORST_CONDITION:
        return None
    identity, low = np.eye(gram.shape[-1]), float(bound.max()) ** -0.5
    y, z = np.divide(gram + identity, bound, order="C"), None
    step, spare = y.copy(), np.empty_like(y)  # reused, so that all four stay in the cache
    while True:
        factor = math.sqrt(3 / (1 + low + low**2))
        step *= -(factor**3) / 2
        step += 1.5 * factor * identity
        z, spare = (step.copy(), spare) if z is None else (np.matmul(step, z, out=spare), z)
        if 1 - (low := factor * low * (3 - (factor * low) ** 2) / 2) < 1e-14:
            return z / np.sqrt(bound)
        y, spare = np.matmul(y, step, out=spare), y
        np.matmul(z, y, out=step)


@dataclass(frozen=True)
class Transform:
    """How T follows from the eigenvalues."""

    form: Form = "symmetric"
    last_factor: float = 1.0  # on the last eigenvector; the factor is linear in rank, from 1 on the leading one
    subspace_share: float = 1.0  # ρ of Wang et al. (2007), in (ρΓ + I)^−½

    def solve(self, gram: Array, projection: Array) -> tuple[Array, Array]:
        """From VᵀV (…, K, K) and Vᵀ R^−½ d (…, K): the weights (…, K) of Z_f in the mean, and T (…, K, K)."""
        root = None
        if not isinstance(gram, np.ndarray):  # JAX, for which only the plain transform is asked
            root = symmetric_root(gram + np.eye(gram.shape[-1]), -1)
        elif self == Transform() and gram.size > _MANY:
            root = _inverse_root(gram)
        if root is not None:
            return (root @ (root @ projection[..., None]))[..., 0], root
        gamma, vectors = np.linalg.eigh(gram)
        gamma, vectors = np.maximum(gamma[..., ::-1], 0), vectors[..., ::-1]
        inverse = (projection[..., None, :] @ vectors) / (1 + gamma[..., None, :])
        weights = np.sum(vectors * inverse, axis=-1)
        factors = self._by_rank(gamma) / np.sqrt(1 + self.subspace_share * gamma)
        if self.form == "symmetric":
            return weights, (vectors * factors[..., None, :]) @ vectors.swapaxes(-1, -2)
        # An eigenvector's sign is arbitrary. Fix it, so that the members do not depend on the linear algebra library.
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), axis=-2)
        return weights, vectors * np.sign(largest) * factors[..., None, :]

    def weights(self, gram: Tensor, projection: Tensor) -> Tensor:
        """T, with the weights of the x′ in the mean as one more column: (…, K, K + 1)."""
        weights, matrix = self.solve(gram, projection)
        return namespace(weights).concatenate([matrix, weights[..., None] / np.sqrt(gram.shape[-1] - 1)], axis=-1)

    def _by_rank(self, gamma: Array) -> Array | float:
        """Tied eigenvalues share their best rank, so that their arbitrary basis does not matter."""
        if self.last_factor == 1:
            return 1.0
        tie = 1e-9 * gamma[..., :1, None]
        rank = np.sum(gamma[..., None, :] > gamma[..., :, None] + tie, axis=-1)
        return 1 - (1 - self.last_factor) * np.minimum(rank / max(gamma.shape[-1] - 2, 1), 1)


def scaled_perturbations(observed: Array, error: Array) -> Array:
    """V (p, K), from the members' values at the observations (p, K)."""
    return centred(observed, axis=1) / (error[:, None] * np.sqrt(observed.shape[1] - 1))


@cache
def _centred_basis(members: int) -> Array:
    return np.linalg.qr(np.eye(members)[:, :-1] - 1 / members)[0]


def random_rotation(members: int, rng: np.random.Generator) -> Array:
    """A uniformly random orthogonal matrix that keeps the mean, and so the covariance."""
    centred = _centred_basis(members)
    q, r = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    return centred @ (q * np.sign(np.diag(r))) @ centred.T + 1 / members


def etkf_transform(departures: ArrayLike, errors: ArrayLike, transform: Form = "symmetric") -> Array:
    """The ETKF's matrix T (K, K) from first-guess departures alone.

    `departures` is (observations, members): observed minus each member. `errors` holds the observations' standard
    deviations. New perturbation j is Σ_k T[k, j] x′_k.
    """
    try:
        values: Array = np.ma.filled(np.ma.asarray(departures, float), np.nan)
        sigma: Array = np.ma.filled(np.ma.asarray(errors, float), np.nan)
    except (TypeError, ValueError):
        raise InputError("departures and errors must be arrays of numbers, which JAX is not tracing.") from None
    if transform not in ("symmetric", "one_sided"):
        raise InputError(f"transform must be 'symmetric' or 'one_sided', not '{transform}'.")
    if values.ndim != 2 or values.shape[1] < 2 or sigma.shape not in ((), values.shape[:1]):
        raise InputError(
            "departures must be (observations, members) with two members or more, and errors one for each "
            f"observation; the shapes are {values.shape} and {sigma.shape}."
        )
    sigma = np.broadcast_to(sigma, len(values))
    bad = ~(is_sound(values, (1,)) & np.isfinite(sigma) & (sigma > 0))
    if bad.any():
        raise InputError(f"observation {bad.argmax()} has a missing departure, or an error that is not positive.")
    scaled = scaled_perturbations(-values, floored_errors(sigma, values.var(axis=1, ddof=1)))
    return Transform(transform).solve(scaled.T @ scaled, np.zeros(values.shape[1]))[1]
