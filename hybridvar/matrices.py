"""This module takes the square roots of symmetric matrices, and the correlations of covariances."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.linalg

from hybridvar.arrays import Array, Tensor, namespace


def _root_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the square roots of a symmetric matrix's eigenvalues, and its eigenvectors.

    Eigenvalues are first raised to the rounding error of the largest, so that every root is positive.
    """
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    floor = 1e-30 + jnp.finfo(eigenvalues.dtype).eps * eigenvalues[..., -1:]
    return jnp.sqrt(jnp.maximum(eigenvalues, floor)), eigenvectors


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def symmetric_root(matrix: Tensor, power: int = 1) -> Tensor:
    """Return the symmetric square root M^½ of matrices (…, n, n), or its inverse if `power` is −1.

    Unlike that of `eigh`, its derivative holds where eigenvalues are equal.
    """
    roots, eigenvectors = _root_eigenpairs(matrix)
    return (eigenvectors * roots[..., None, :] ** power) @ eigenvectors.mT


@symmetric_root.defjvp
def _root_tangent(power: int, primals: tuple[Tensor], tangents: tuple[Tensor]) -> tuple[Tensor, Tensor]:
    """Return `symmetric_root` and its derivative along a change of the matrix.

    In the basis of eigenvectors, element (i, j) of the change is multiplied by 1 / (rᵢ + rⱼ), where r are the roots
    of the eigenvalues. For the inverse root the factor is −1 / (rᵢ rⱼ (rᵢ + rⱼ)).
    """
    (matrix,) = primals
    (change,) = tangents
    roots, eigenvectors = _root_eigenpairs(matrix)
    row_root = roots[..., :, None]
    column_root = roots[..., None, :]
    numerator = 1 if power == 1 else -1 / (row_root * column_root)
    slopes = numerator / (row_root + column_root)
    root = (eigenvectors * column_root**power) @ eigenvectors.mT
    change_in_eigenbasis = eigenvectors.mT @ change @ eigenvectors
    return root, eigenvectors @ (slopes * change_in_eigenbasis) @ eigenvectors.mT


def standardised(covariance: Array) -> tuple[Array, Array]:
    """Split covariances (…, n, n) into correlations and standard deviations (…, n).

    A correlation is 0 where there is no variance.
    """
    variance = np.einsum("...ii->...i", covariance)
    sigma = np.sqrt(np.maximum(variance, 0))
    divisor = np.where(sigma > 0, sigma, 1)
    return covariance / divisor[..., :, None] / divisor[..., None, :], sigma


def matrix_root(covariance: Array) -> Array:
    """Return a square root U of covariances (…, n, n), such that U Uᵀ is the covariance.

    The root is taken of the correlations, so it is accurate even where fields differ by many orders of magnitude.
    """
    correlation, sigma = standardised(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    scaled_vectors = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
    return sigma[..., :, None] * scaled_vectors @ eigenvectors.swapaxes(-1, -2)


def leading_root(matrix: Array, discard: float, unit_diagonal: bool = False) -> Array:
    """Return a square root (n, modes) of a symmetric matrix, from its eigenvalues above `discard`.

    No element loses more variance than `discard`. With `unit_diagonal`, each row is then scaled to a variance of 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    kept = eigenvalues > discard
    root = eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])
    if unit_diagonal:
        return root / np.linalg.norm(root, axis=1, keepdims=True)
    return root


def whitening(matrix: Tensor) -> Tensor:
    """Return the inverse W of a matrix's Cholesky factor, for which WᵀW = M⁻¹, in NumPy or JAX."""
    linalg = jax.scipy.linalg if isinstance(matrix, jax.Array) else scipy.linalg
    factor = namespace(matrix).linalg.cholesky(matrix)
    return linalg.solve_triangular(factor, np.eye(len(matrix)), lower=True)
