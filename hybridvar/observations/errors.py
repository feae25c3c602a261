"""Hold the covariance of the reports' errors, R = Σ C Σ, which has standard deviations Σ and correlations C.

Every method takes R only through `whiten`, which applies R^−½ = C^−½ Σ⁻¹. C^−½ is the symmetric root, so that a
whitened value still belongs mostly to its own report, and a filter can localise it there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from hybridvar.arrays import Array, Tensor, is_traced
from hybridvar.matrices import symmetric_root
from hybridvar.observations.correlations import CorrelationMatrix, Correlations


def _by_row(sigma: Tensor, values: Tensor) -> Tensor:
    """Shape one number for each report so that it broadcasts against values (p, …)."""
    return sigma.reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True, eq=False)
class ObservationError:
    """An ObservationError is R for errors that are independent. Arrays have one row for each report."""

    sigma: Tensor
    is_correlated: ClassVar[bool] = False

    @property
    def decorrelation(self) -> csr_array | None:
        """Return C^−½, or None if C is the identity."""
        return None

    def whiten(self, values: Tensor) -> Tensor:
        """Return R^−½ `values`."""
        return values / _by_row(self.sigma, values)

    def whiten_adjoint(self, whitened: Tensor) -> Tensor:
        """Return (R^−½)ᵀ `whitened`."""
        return whitened / _by_row(self.sigma, whitened)

    def colour(self, whitened: Array) -> Array:
        """Return R^½ `whitened`, which undoes `whiten`."""
        return whitened * _by_row(self.sigma, whitened)

    def correlation(self, rows: Array) -> Array:
        """Return C among the reports in these rows."""
        return np.eye(len(rows))

    def block(self, rows: Array) -> Array:
        """Return R among the reports in these rows."""
        return self.correlation(rows) * np.outer(self.sigma[rows], self.sigma[rows])

    def weigh(self, values: Tensor) -> Tensor:
        """Return R⁻¹ `values`."""
        return self.whiten_adjoint(self.whiten(values))

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one error for each report."""
        return self.colour(rng.standard_normal(len(self.sigma)))


@dataclass(frozen=True, eq=False)
class CorrelatedError(ObservationError):
    """A CorrelatedError is R for reports whose errors are correlated within groups."""

    correlations: Correlations
    is_correlated = True

    @property
    def decorrelation(self) -> csr_array:
        return self.correlations.inverse_root

    def whiten(self, values: Array) -> Array:
        return self.decorrelation @ super().whiten(np.asarray(values))

    def whiten_adjoint(self, whitened: Array) -> Array:
        return super().whiten_adjoint(self.decorrelation.T @ np.asarray(whitened))

    def colour(self, whitened: Array) -> Array:
        return super().colour(spsolve(self.decorrelation.tocsc(), whitened).reshape(whitened.shape))

    def correlation(self, rows: Array) -> Array:
        return self.correlations[rows].matrix()


@dataclass(frozen=True, eq=False)
class DenseError(ObservationError):
    """A DenseError is R with a whole matrix of correlations, in NumPy or JAX. The building blocks use it."""

    matrix: Tensor
    is_correlated = True

    def _root(self, power: int) -> Tensor:
        """Return C^½ or C^−½, as `power` is 1 or −1."""
        if is_traced(self.matrix):
            return symmetric_root(self.matrix, power)
        values, vectors = np.linalg.eigh(np.asarray(self.matrix, float))
        return vectors * values ** (power / 2) @ vectors.T

    @cached_property
    def _inverse_root(self) -> Tensor:
        """Return C^−½, which is computed once."""
        return self._root(-1)

    @cached_property
    def decorrelation(self) -> csr_array:
        return csr_array(self._inverse_root)

    def whiten(self, values: Tensor) -> Tensor:
        return self._inverse_root @ super().whiten(values)

    def whiten_adjoint(self, whitened: Tensor) -> Tensor:
        return super().whiten_adjoint(self._inverse_root @ whitened)

    def colour(self, whitened: Array) -> Array:
        return super().colour(self._root(1) @ whitened)

    def correlation(self, rows: Array) -> Array:
        return self.matrix[rows][:, rows]


def error_of(sigma: Tensor, correlations: Correlations | CorrelationMatrix | None) -> ObservationError:
    """Return R from the standard deviations of some reports, and any correlations among them."""
    if isinstance(correlations, CorrelationMatrix):
        return DenseError(sigma, correlations.values)
    if correlations is None or not np.any(correlations.group >= 0):
        return ObservationError(sigma)
    return CorrelatedError(sigma, correlations)


def whitening_matrix(error: ObservationError) -> csr_array:
    """Return R^−½ as a sparse matrix."""
    scaling = csr_array(diags_array(1 / np.asarray(error.sigma)))
    return scaling if error.decorrelation is None else csr_array(error.decorrelation @ scaling)
