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

from hybridvar.arrays import Array, Tensor, is_sound, namespace
from hybridvar.errors import InputError
from hybridvar.filters.precise import floored_errors
from hybridvar.filters.rescaling import centred
from hybridvar.matrices import symmetric_root

Form = Literal["symmetric", "one_sided"]
_LARGE_BATCH = 1_000  # values in a batch of matrices, beyond which matrix products are quicker than eigenvectors
_WORST_CONDITION = 1e6  # of a matrix whose root is found by those products
_ROUNDING = 1e-14  # the error at which their iteration ends
_TIE = 1e-9  # the share of the largest eigenvalue, within which two count as equal


def _inverse_root(gram: Array) -> Array | None:
    """Return (I + G)^−½ for a batch of matrices G, to rounding. Return None for one matrix, or an ill-conditioned one.

    This is the coupled Newton-Schulz iteration. From Y = (I + G) / bound and Z = I, it repeats Y ← Y S and Z ← S Z
    with S = (3I − ZY)/2, so that Z tends to the inverse root of the first Y. The eigenvalues of (ZY)^½ lie between
    `lowest` and 1, and each step is scaled to lift `lowest` the most.
    """
    frobenius_norm = np.sqrt(np.einsum("...ij,...ij->...", gram, gram))
    bound = 1 + frobenius_norm[..., None, None]  # on the eigenvalues of I + G
    if gram.ndim < 3 or not bound.max() < _WORST_CONDITION:
        return None
    identity = np.eye(gram.shape[-1])
    lowest = float(bound.max()) ** -0.5

    # These four arrays are reused, so that all of them stay in the cache.
    root = np.divide(gram + identity, bound, order="C")  # Y
    inverse_root = None  # Z, which is I until the first step
    step = root.copy()  # ZY, and then S
    spare = np.empty_like(root)
    while True:
        factor = math.sqrt(3 / (1 + lowest + lowest**2))
        step *= -(factor**3) / 2
        step += 1.5 * factor * identity
        if inverse_root is None:
            inverse_root = step.copy()
        else:
            np.matmul(step, inverse_root, out=spare)
            inverse_root, spare = spare, inverse_root
        lowest = factor * lowest * (3 - (factor * lowest) ** 2) / 2
        if 1 - lowest < _ROUNDING:
            return inverse_root / np.sqrt(bound)
        np.matmul(root, step, out=spare)
        root, spare = spare, root
        np.matmul(inverse_root, root, out=step)


@dataclass(frozen=True)
class Transform:
    """A Transform says how T follows from the eigenvalues of VᵀV. With its defaults it is the plain ETKF's."""

    form: Form = "symmetric"  # C (Γ + I)^−½ Cᵀ, or one-sided without the last Cᵀ
    last_factor: float = 1.0  # on the last eigenvector; the factor is linear in rank, from 1 on the leading one
    subspace_share: float = 1.0  # ρ of Wang et al. (2007), in (ρΓ + I)^−½

    def solve(self, gram: Array, projection: Array) -> tuple[Array, Array]:
        """Return the weights (…, K) of Z_f in the mean and T (…, K, K), from VᵀV (…, K, K) and Vᵀ R^−½ d (…, K)."""
        inverse_root = None
        if not isinstance(gram, np.ndarray):  # JAX, for which only the plain transform is asked
            inverse_root = symmetric_root(gram + np.eye(gram.shape[-1]), -1)
        elif self == Transform() and gram.size > _LARGE_BATCH:
            inverse_root = _inverse_root(gram)
        if inverse_root is None:
            return self._solve_by_eigenvectors(gram, projection)
        mean_weights = inverse_root @ (inverse_root @ projection[..., None])
        return mean_weights[..., 0], inverse_root

    def _solve_by_eigenvectors(self, gram: Array, projection: Array) -> tuple[Array, Array]:
        """Return what `solve` does, in NumPy, for any form of the transform."""
        eigenvalues, vectors = np.linalg.eigh(gram)
        eigenvalues = np.maximum(eigenvalues[..., ::-1], 0)  # the largest first
        vectors = vectors[..., ::-1]
        coefficients = (projection[..., None, :] @ vectors) / (1 + eigenvalues[..., None, :])
        mean_weights = np.sum(vectors * coefficients, axis=-1)
        factors = self._factors_by_rank(eigenvalues) / np.sqrt(1 + self.subspace_share * eigenvalues)
        if self.form == "symmetric":
            return mean_weights, (vectors * factors[..., None, :]) @ vectors.swapaxes(-1, -2)
        # An eigenvector's sign is arbitrary. Fix it, so that the members do not depend on the linear algebra library.
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), axis=-2)
        return mean_weights, vectors * np.sign(largest) * factors[..., None, :]

    def weights(self, gram: Tensor, projection: Tensor) -> Tensor:
        """Return T, with the weights of the x′ in the mean as one more column: (…, K, K + 1)."""
        mean_weights, matrix = self.solve(gram, projection)
        last_column = mean_weights[..., None] / np.sqrt(gram.shape[-1] - 1)
        return namespace(mean_weights).concatenate([matrix, last_column], axis=-1)

    def _factors_by_rank(self, eigenvalues: Array) -> Array | float:
        """Return a factor for each of these descending eigenvalues, falling from 1 to `last_factor`.

        Tied eigenvalues share their best rank, so that their arbitrary basis does not matter.
        """
        if self.last_factor == 1:
            return 1.0
        tie = _TIE * eigenvalues[..., :1, None]
        rank = np.sum(eigenvalues[..., None, :] > eigenvalues[..., :, None] + tie, axis=-1)
        last_rank = max(eigenvalues.shape[-1] - 2, 1)  # K centred members span K − 1 directions
        return 1 - (1 - self.last_factor) * np.minimum(rank / last_rank, 1)


def scaled_perturbations(observed: Array, error: Array) -> Array:
    """Return V (p, K): the members' values at the reports (p, K), centred, over the errors and √(K − 1)."""
    return centred(observed, axis=1) / (error[:, None] * np.sqrt(observed.shape[1] - 1))


@cache
def _centred_basis(members: int) -> Array:
    """Return an orthonormal basis (K, K − 1) of the vectors whose elements sum to zero."""
    return np.linalg.qr(np.eye(members)[:, :-1] - 1 / members)[0]


def random_rotation(members: int, rng: np.random.Generator) -> Array:
    """Return a uniformly random orthogonal matrix (K, K) that keeps the members' mean, and so their covariance."""
    basis = _centred_basis(members)
    orthogonal, triangle = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    uniform = orthogonal * np.sign(np.diag(triangle))
    return basis @ uniform @ basis.T + 1 / members


def etkf_transform(departures: ArrayLike, errors: ArrayLike, transform: Form = "symmetric") -> Array:
    """Return the ETKF's matrix T (K, K) from first-guess departures alone.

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
    is_bad = ~(is_sound(values, axis=(1,)) & np.isfinite(sigma) & (sigma > 0))
    if is_bad.any():
        raise InputError(f"observation {is_bad.argmax()} has a missing departure, or an error that is not positive.")

    scaled = scaled_perturbations(-values, floored_errors(sigma, values.var(axis=1, ddof=1)))
    _, matrix = Transform(transform).solve(scaled.T @ scaled, np.zeros(values.shape[1]))
    return matrix
